//! Which files a URL names, and the values in their `column=value` folders.

use std::collections::HashSet;

use arrow_array::{ArrayRef, BooleanArray};
use arrow_schema::Fields;
use futures::{StreamExt, TryStreamExt};
use glob::{MatchOptions, Pattern};
use lakelift_crds::ValueType;
use lakelift_crds::report::Reason;
use lakelift_crds::task;
use object_store::ObjectMeta;

use super::types::{Guess, engine_type, parse};
use super::{Fault, field};
use crate::output::hive;
use crate::storage::{CONCURRENCY, Storage, file_name, folders};
use crate::{Context, Result, internal};

pub(crate) struct Listing {
    /// In the order of their names.
    pub(crate) files: Vec<ObjectMeta>,
    pub(crate) partitions: Partitions,
    /// How much of each file's path the url spells.
    start: usize,
}

pub(crate) struct Partitions {
    pub(crate) fields: Fields,
    /// For each field, each file's value.
    pub(crate) values: Vec<ArrayRef>,
}

impl Listing {
    /// Each file's path below the part of the url that has no wildcard, or else its name.
    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.files.iter().map(|file| {
            match file.location.as_ref()[self.start..].trim_start_matches('/') {
                "" => file.location.filename().unwrap_or_default(),
                below => below,
            }
        })
    }

    pub(super) fn retain(&mut self, is_kept: Vec<bool>) -> Result<()> {
        let kept = BooleanArray::from(is_kept);
        let mut flags = kept.values().iter();
        self.files.retain(|_| flags.next() == Some(true));
        for values in &mut self.partitions.values {
            *values = arrow_select::filter::filter(values, &kept).map_err(internal)?;
        }
        Ok(())
    }

    /// Changes when any file is added, removed or written again.
    pub(super) fn version(&self) -> String {
        let mark = |file: &ObjectMeta| {
            let tag = file.e_tag.clone().unwrap_or_else(|| file.last_modified.to_rfc3339());
            (file.location.to_string(), file.size, tag)
        };
        lakelift_crds::digest(&self.files.iter().map(mark).collect::<Vec<_>>())
    }
}

/// An entry of `files`, once a catalog has said what it knows of it.
pub(crate) struct Located {
    pub(crate) spec: task::Files,
    pub(crate) location: task::Storage,
    /// Of a catalog's table that has partition columns: their names, and its partitions.
    pub(crate) partitions: Option<(Vec<String>, Vec<Partition>)>,
    /// Whether `*` and `?` in the location are wildcards.
    pub(crate) is_url: bool,
}

pub(crate) struct Partition {
    pub(crate) values: Vec<Option<String>>,
    /// From the location.
    pub(crate) folder: String,
}

impl Located {
    /// The storage that the location is in, and the rest of it.
    pub(crate) fn open(&self, context: &Context) -> Result<(Storage, String)> {
        let (mut location, mut rest) = (self.location.clone(), String::new());
        if self.is_url {
            let path = location.store.path_mut();
            (*path, rest) = split(path);
        }
        let storage = Storage::open(&location, context).map_err(|own| {
            let named = format!("files `{}`", self.spec.name);
            own.reason.because(own.message.replace("spec.storage", &named))
        })?;
        Ok((storage, rest))
    }
}

/// It may have no file if `known_folders` says which columns are folders.
pub(super) async fn list(
    located: &Located,
    known_folders: Option<Fields>,
    context: &Context,
) -> Result<(Storage, Listing)> {
    let spec = &located.spec;
    let refuse =
        |fault: Fault| Reason::InputUnreadable.because(format!("files `{}`: {fault}", spec.name));
    let (storage, rest) = located.open(context)?;
    let is_pattern = rest.contains(['*', '?']);
    let named = if is_pattern { "" } else { &rest };
    let start = named.len();
    let mut files = match &located.partitions {
        Some((names, partitions)) => registered(&storage, names, partitions).await?,
        None => {
            let mut files = data_files(&storage, named).await?;
            if is_pattern {
                keep_matches(&mut files, &rest).map_err(refuse)?;
            }
            let in_folders =
                |file: ObjectMeta| (hive::pairs(&file.location.as_ref()[start..]), file);
            files.into_iter().map(in_folders).collect()
        }
    };
    if files.is_empty() {
        let fields = known_folders.ok_or_else(|| {
            refuse(match located.is_url {
                true => format!("there is no file at {}. Mend the url", storage.url(&rest)),
                false => "its table has no file, so its columns are not known".into(),
            })
        })?;
        let values =
            fields.iter().map(|own| arrow_array::new_empty_array(own.data_type())).collect();
        let partitions = Partitions { fields, values };
        return Ok((storage, Listing { files: Vec::new(), partitions, start }));
    }
    files.sort_unstable_by(|a, b| a.1.location.cmp(&b.1.location));
    let (pairs, files): (Vec<_>, Vec<_>) = files.into_iter().unzip();
    let paths: Vec<_> = files.iter().map(|file| &file.location.as_ref()[start..]).collect();
    let partitions = partitions(&paths, &pairs, spec).map_err(refuse)?;
    Ok((storage, Listing { files, partitions, start }))
}

/// A file's partition columns, and their values.
type Pairs = Vec<(String, Option<String>)>;

async fn registered(
    storage: &Storage,
    names: &[String],
    partitions: &[Partition],
) -> Result<Vec<(Pairs, ObjectMeta)>> {
    let list = |Partition { values, folder }: &Partition| {
        let pairs: Pairs = names.iter().cloned().zip(values.iter().cloned()).collect();
        let folder = folder.clone();
        async move {
            let files = data_files(storage, &folder).await?;
            Ok(files.into_iter().map(|file| (pairs.clone(), file)).collect::<Vec<_>>())
        }
    };
    let listings: Vec<_> = partitions.iter().map(list).collect();
    futures::stream::iter(listings).buffered(CONCURRENCY).try_concat().await
}

/// Those under a folder that hold rows, or else the one file of that name.
async fn data_files(storage: &Storage, named: &str) -> Result<Vec<ObjectMeta>> {
    let mut files = storage.under(named).await?;
    // Consoles make empty objects to stand for folders.
    let folders: HashSet<_> =
        files.iter().flat_map(|file| folders(file.location.as_ref())).map(String::from).collect();
    files.retain(|file| {
        let path = file.location.as_ref();
        let (below, name) = (&path[named.len()..], file_name(path));
        let is_hidden = |name: &str| name.starts_with(['_', '.']) && !name.contains('=');
        // The second is a file that `hdfs dfs -put` has not finished.
        let is_temporary = name.starts_with('.') || name.ends_with("._COPYING_");
        !(file.size == 0 && folders.contains(path)
            || below.split('/').any(is_hidden)
            || is_temporary && !below.is_empty())
    });
    Ok(files)
}

fn keep_matches(files: &mut Vec<ObjectMeta>, pattern: &str) -> Result<(), Fault> {
    let pattern = Pattern::new(&pattern.replace('[', "[[]"))
        .map_err(|error| format!("the url is no pattern: {}", error.msg))?;
    let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
    files.retain(|file| {
        let path = file.location.as_ref();
        folders(path).chain([path]).any(|path| pattern.matches_with(path, options))
    });
    Ok(())
}

/// Cuts a path before its first name with a wildcard, or else before its last.
fn split(path: &str) -> (String, String) {
    let path = path.trim_end_matches('/');
    let plain = path.find(['*', '?']).unwrap_or(path.len());
    match path[..plain].rfind('/') {
        _ if path.rsplit('/').next().is_some_and(|last| last == "." || last == "..") => {
            (path.into(), String::new())
        }
        Some(slash) => (path[..slash.max(1)].into(), path[slash + 1..].into()),
        None => (String::new(), path.into()),
    }
}

fn partitions(paths: &[&str], pairs: &[Pairs], spec: &task::Files) -> Result<Partitions, Fault> {
    let names = |file: usize| pairs[file].iter().map(|(name, _)| name);
    if let Some(odd) = (0..paths.len()).find(|&file| !names(file).eq(names(0))) {
        return Err(format!(
            "`{}` and `{}` are not in the same kinds of `column=value` folder. Narrow the url",
            paths[0], paths[odd]
        ));
    }
    let column = |(place, name): (usize, &String)| {
        let texts = || pairs.iter().map(move |pairs| pairs[place].1.as_deref());
        let mut guess = Guess::default();
        texts().flatten().for_each(|text| guess.add(text, Default::default()));
        let value_type = match (spec.column_types.get(name), guess.value_type()) {
            (Some(&given), _) => given,
            (None, plain @ (ValueType::BigInt | ValueType::Date | ValueType::Boolean)) => plain,
            _ => ValueType::String,
        };
        let field = field(name, engine_type(value_type));
        let values = parse(texts(), &field, spec)
            .map_err(|(file, fault)| format!("`{}`: folder `{name}` {fault}", paths[file]))?;
        Ok((field, values))
    };
    let (fields, values): (Vec<_>, _) =
        names(0).enumerate().map(column).collect::<Result<_, Fault>>()?;
    Ok(Partitions { fields: fields.into(), values })
}

//! Which files a URL names, and the values in their `column=value` folders.

use std::collections::HashSet;

use arrow_array::{ArrayRef, BooleanArray};
use arrow_schema::Fields;
use futures::TryStreamExt;
use glob::{MatchOptions, Pattern};
use lakelift_crds::ValueType;
use lakelift_crds::location::Store;
use lakelift_crds::report::Reason;
use lakelift_crds::task;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt};

use super::types::{Guess, engine_type, parse};
use super::{Fault, field};
use crate::output::hive;
use crate::storage::{Storage, folders};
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

/// The storage that an entry's url is in, and the rest of the url.
pub(crate) fn locate(spec: &task::Files, context: &Context) -> Result<(Storage, String)> {
    let mut location = spec.location.clone();
    let (Store::Folder(path) | Store::Bucket { prefix: path, .. }) = &mut location.store;
    let (root, rest) = split(path);
    *path = root;
    Ok((Storage::open(&location, context)?, rest))
}

/// It may have no file if `known_folders` says which columns are folders.
pub(super) async fn list(
    spec: &task::Files,
    known_folders: Option<Fields>,
    context: &Context,
) -> Result<(Storage, Listing)> {
    let refuse =
        |fault: Fault| Reason::InputUnreadable.because(format!("files `{}`: {fault}", spec.name));
    let (storage, rest) = locate(spec, context)?;
    let is_pattern = rest.contains(['*', '?']);
    let pattern = Pattern::new(&rest.replace('[', "[[]"))
        .map_err(|error| refuse(format!("the url is no pattern: {}", error.msg)))?;
    let named = if is_pattern { "" } else { &rest };
    let named = Path::parse(named).map_err(|error| refuse(error.to_string()))?;
    let found = storage.with_objects("list", &rest, async |objects| {
        let under: Vec<_> = objects.list(Some(&named)).try_collect().await?;
        if under.is_empty() && named != Path::default() {
            // A store with a prefix leaves that on the name that `head` gives.
            return Ok(vec![ObjectMeta { location: named.clone(), ..objects.head(&named).await? }]);
        }
        Ok(under)
    });
    let mut files = found.await?.unwrap_or_default();

    // Consoles make empty objects to stand for folders.
    let folders: HashSet<_> =
        files.iter().flat_map(|file| folders(file.location.as_ref())).map(String::from).collect();
    let below = |file: &ObjectMeta| file.location.as_ref()[named.as_ref().len()..].to_string();
    let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
    files.retain(|file| {
        let path = file.location.as_ref();
        let mut candidates = self::folders(path).chain([path]);
        let is_hidden = |name: &str| name.starts_with(['_', '.']) && !name.contains('=');
        let is_no_data = file.size == 0 && folders.contains(path)
            || below(file).split('/').any(is_hidden)
            || file
                .location
                .filename()
                .is_some_and(|name| name.starts_with('.') && !below(file).is_empty());
        !is_no_data && (!is_pattern || candidates.any(|path| pattern.matches_with(path, options)))
    });
    let start = named.as_ref().len();
    if files.is_empty() {
        let fields = known_folders.ok_or_else(|| {
            refuse(format!("there is no file at {}. Mend the url", storage.url(&rest)))
        })?;
        let values =
            fields.iter().map(|own| arrow_array::new_empty_array(own.data_type())).collect();
        return Ok((storage, Listing { files, partitions: Partitions { fields, values }, start }));
    }
    files.sort_unstable_by(|a, b| a.location.cmp(&b.location));
    let paths: Vec<_> = files.iter().map(below).collect();
    let partitions = partitions(&paths, spec).map_err(refuse)?;
    Ok((storage, Listing { files, partitions, start }))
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

fn partitions(paths: &[String], spec: &task::Files) -> Result<Partitions, Fault> {
    let pairs: Vec<_> = paths.iter().map(|path| hive::pairs(path)).collect();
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

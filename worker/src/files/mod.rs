//! Datasets that exist already: finds their files and columns, and reads them from start to end.

mod blocks;
mod csv;
mod json;
mod listing;
mod parquet;
mod quotes;
mod records;
mod seen;
mod spelling;
mod text;
mod types;

use std::collections::BTreeSet;
use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow_schema::{DataType, FieldRef, Fields, SchemaRef};
use lakelift_crds::did_you_mean;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::FileFormat;
use lakelift_crds::task;
use object_store::ObjectMeta;

use crate::engine::ReadWhole;
use crate::engine::sizes::{ColumnSize, Columns};
use crate::sequence::Idl;
use crate::storage::Storage;
use crate::{Context, Result, internal};
use blocks::Blocks;
pub(crate) use listing::{Listing, Located, Partition};
pub(crate) use records::Records;
pub(crate) use seen::Seen;

/// What is wrong inside a file, and the mend. The caller names the file.
type Fault = String;

/// Takes a number of rows, and the chosen columns of them. `false` means that it wants no more.
type Sink<'a> = &'a mut dyn FnMut(usize, Vec<ArrayRef>) -> bool;

/// Text is cut into batches at this size too, however few the rows.
const BATCH_BYTES: usize = 1 << 20;

/// Reads the files of one dataset.
pub(crate) struct Reader {
    spec: task::Files,
    pub(crate) storage: Storage,
    /// The columns inside the files.
    pub(crate) fields: Fields,
    /// Those that an earlier run of an incremental entry has read.
    known: Fields,
    /// A guess at a row's size in a file.
    pub(crate) stored_row_bytes: u64,
    pub(crate) columns: Columns,
    records: Option<Records>,
}

/// What the first files show.
#[derive(Default)]
struct Sample {
    fields: Fields,
    /// The columns of text in which they have no value.
    blank: Vec<String>,
    stored_row_bytes: u64,
    columns: Columns,
}

impl Reader {
    /// Gives the files that are not in `seen`, and adds them to it. The version is of all the files.
    pub(crate) async fn open(
        located: &Located,
        mut seen: Option<&mut Seen>,
        context: &Context,
    ) -> Result<(Self, Listing, String)> {
        let spec = &located.spec;
        let idl =
            spec.thrift.as_ref().map(|own| Idl::load(own, context).map(Arc::new)).transpose()?;
        let (known, folders) = seen.as_ref().map_or(Ok(None), |seen| seen.columns())?.unzip();
        let (storage, mut listing) = listing::list(located, folders, context).await?;
        let (mut version, mut sampled, known) =
            (listing.version(), listing.files.clone(), known.unwrap_or_default());
        if let Some(seen) = &mut seen {
            seen.sift(&mut listing, located, &context.meter)?;
            if !listing.files.is_empty() || !known.is_empty() {
                sampled.clone_from(&listing.files);
            }
            // The newest file has the newest columns.
            sampled.sort_by_key(|file| file.last_modified);
            sampled.reverse();
        }
        let blank = seen.as_ref().map(|seen| seen.blank.clone()).unwrap_or_default();
        let mut records = None;
        version.extend(idl.iter().map(|idl| lakelift_crds::digest(&idl.metadata)));
        // A catalog can give the same files other partitions.
        let registered = located.partitions.iter().flat_map(|(_, all)| all);
        let registered: BTreeSet<_> = registered.map(|own| (&own.folder, &own.values)).collect();
        let names =
            located.partitions.as_ref().map(|(names, _)| (names, &spec.column_types, registered));
        version.extend(names.iter().map(lakelift_crds::digest));
        let sample = match spec.format {
            _ if sampled.is_empty() => {
                let typed = |own: &FieldRef| match spec.column_types.get(own.name()) {
                    Some(&given) => field(own.name(), types::engine_type(given)),
                    None => own.clone(),
                };
                Sample { fields: known.iter().map(typed).collect(), blank, ..Sample::default() }
            }
            FileFormat::Csv | FileFormat::Json => {
                let is_settled = |own: &&FieldRef| {
                    !blank.contains(own.name()) && !spec.column_types.contains_key(own.name())
                };
                // What has had no value is there, and of any type.
                let open = |own: &FieldRef| {
                    if is_settled(&own) { own.clone() } else { field(own.name(), DataType::Null) }
                };
                let (own, storage, known) =
                    (spec.clone(), storage.clone(), known.iter().map(open).collect());
                let sample = move || sample_text(&own, &storage, sampled, &known);
                tokio::task::spawn_blocking(sample).await.map_err(internal)??
            }
            FileFormat::SequenceFile => {
                let first = (sampled[0].location.as_ref(), sampled[0].size);
                let own = records
                    .insert(Records::open(&spec.name, &storage, first, idl, &context.meter).await?);
                // A record may have a partition column too, and then the folder wins.
                let is_inside =
                    |field: &&FieldRef| listing.partitions.fields.find(field.name()).is_none();
                let (fields, columns) =
                    (own.decoder.fields.iter().filter(is_inside).cloned().collect(), own.sizes());
                let stored_row_bytes = columns.values().map(|size| size.bytes).sum::<u64>() / 4;
                Sample { fields, columns, stored_row_bytes, blank }
            }
            _ => parquet::sample(&storage, &sampled, spec, &known).await?,
        };
        let Sample { fields, stored_row_bytes, columns, blank } = sample;
        if let Some(seen) = seen {
            seen.remember(&fields, &listing.partitions.fields);
            seen.blank = blank;
        }
        let typed =
            fields.iter().filter(|_| matches!(spec.format, FileFormat::Csv | FileFormat::Json));
        let typed = typed.chain(&listing.partitions.fields).map(|field| field.name().as_str());
        if let Some(name) = spec.column_types.keys().find(|name| !typed.clone().any(|n| n == *name))
        {
            return Err(Reason::InputUnreadable.because(format!(
                "files `{}`: columnTypes has `{name}`, which is no column of text or folders; {}",
                spec.name,
                did_you_mean(name, typed)
            )));
        }
        if let Some(twice) =
            listing.partitions.fields.iter().find(|p| fields.find(p.name()).is_some())
        {
            return Err(Reason::InputUnreadable.because(format!(
                "files `{}`: `{}` is both a column and a folder. Put the folder in the url",
                spec.name,
                twice.name()
            )));
        }
        let stored_row_bytes = stored_row_bytes.max(1);
        Ok((
            Self { spec: spec.clone(), storage, fields, known, stored_row_bytes, columns, records },
            listing,
            version,
        ))
    }
}

impl ReadWhole for Reader {
    fn name(&self) -> &str {
        &self.spec.name
    }

    /// Large Parquet files are left to the engine, which skips the parts that it does not need.
    fn takes(&self, file: &ObjectMeta) -> bool {
        self.spec.format != FileFormat::Parquet || file.size <= blocks::SIZE
    }

    fn read(
        &self,
        files: &[ObjectMeta],
        schema: &SchemaRef,
        batch_rows: usize,
        sink: &mut dyn FnMut(usize, RecordBatch) -> Result<bool>,
    ) -> Result<()> {
        if let Some(records) = &self.records {
            return records.read(files, schema, batch_rows, sink);
        }
        let (spec, all, chosen) = (&self.spec, &self.fields, schema.fields());
        read_each(&self.storage, files, schema, sink, |bytes, sink| match spec.format {
            FileFormat::Csv => csv::read(bytes, spec, (all, &self.known), chosen, batch_rows, sink),
            FileFormat::Json => json::read(bytes, spec, all, chosen, batch_rows, sink),
            _ => parquet::read(bytes, spec, (all, &self.known), chosen, batch_rows, sink),
        })
    }
}

/// Gives each file's bytes to a parser, and its batches to `sink` with the file's place.
fn read_each(
    storage: &Storage,
    files: &[ObjectMeta],
    schema: &SchemaRef,
    sink: &mut dyn FnMut(usize, RecordBatch) -> Result<bool>,
    parse: impl Fn(&mut dyn Read, Sink) -> Result<(), Fault>,
) -> Result<()> {
    let mut blocks = Blocks::new(storage, files.to_vec())?;
    for (place, file) in files.iter().enumerate() {
        let mut wanted = Ok(true);
        let sink: Sink = &mut |rows, columns| {
            let options = RecordBatchOptions::new().with_row_count(Some(rows));
            let batch = RecordBatch::try_new_with_options(schema.clone(), columns, &options);
            wanted = batch.map_err(internal).and_then(|batch| sink(place, batch));
            wanted == Ok(true)
        };
        with_file(storage, &mut blocks, file, |bytes| parse(bytes, sink))?;
        if !wanted? {
            break;
        }
    }
    Ok(())
}

/// The columns in `known` keep the types that an earlier run guessed, unless those are `Null`.
fn sample_text(
    spec: &task::Files,
    storage: &Storage,
    files: Vec<ObjectMeta>,
    known: &Fields,
) -> Result<Sample> {
    let mut blocks = Blocks::new(storage, files.clone())?;
    let (mut csv, mut json) = (csv::Sampler::default(), json::Sampler(known.clone()));
    let mut seen = text::Seen::default();
    for file in &files {
        with_file(storage, &mut blocks, file, |bytes| match spec.format {
            FileFormat::Csv => csv.add(bytes, spec, known, &mut seen),
            _ => json.add(bytes, spec, &mut seen),
        })?;
        if seen.rows >= spec.sample_rows {
            break;
        }
    }
    let mut blank = if spec.format == FileFormat::Csv { csv.blank(known) } else { json.blank() };
    blank.retain(|name| !spec.column_types.contains_key(name));
    let fields =
        if spec.format == FileFormat::Csv { csv.fields(spec, known) } else { json.fields(spec) };
    let fields = fields.and_then(|fields| match fields.is_empty() {
        true => Err("they are empty, so their columns are not known".into()),
        // A table would keep those columns as text for good.
        false if spec.is_incremental && seen.rows == 0 && known.is_empty() && !blank.is_empty() => {
            Err("they have no row yet, so their types are not known. Give those in columnTypes"
                .into())
        }
        false => Ok(fields),
    });
    let refuse = |fault| Reason::InputUnreadable.because(format!("files `{}`: {fault}", spec.name));
    let rows = seen.rows.max(1);
    let fields = fields.map_err(refuse)?;
    let texts = fields.iter().filter(|field| field.data_type().primitive_width().is_none()).count();
    let size = |field: &FieldRef| {
        let width = field.data_type().primitive_width().map(|width| width as u64);
        let bytes = width.unwrap_or_else(|| seen.bytes / rows / texts as u64 + 4);
        (field.name().clone(), ColumnSize { bytes, distinct: None })
    };
    let columns = fields.iter().map(size).collect();
    Ok(Sample { fields, blank, stored_row_bytes: blocks.consumed / rows, columns })
}

/// Gives the next file's bytes to a parser, and names the file in whatever goes wrong.
fn with_file(
    storage: &Storage,
    blocks: &mut Blocks,
    file: &ObjectMeta,
    parse: impl FnOnce(&mut dyn Read) -> Result<(), Fault>,
) -> Result<()> {
    blocks.start(file.size);
    // The Parquet reader can panic at a damaged page.
    let parsed = catch_unwind(AssertUnwindSafe(|| parse(blocks)));
    if let Some(failure) = blocks.failure.take() {
        return Err(failure);
    }
    let parsed = parsed.unwrap_or_else(|_| Err("it is damaged".into()));
    parsed.map_err(|fault| unreadable(storage, file, &fault))
}

fn unreadable(storage: &Storage, file: &ObjectMeta, fault: &str) -> Failure {
    Reason::InputUnreadable.because(format!("{}: {fault}", storage.url(file.location.as_ref())))
}

/// Which file gives an entry its columns.
fn leading(spec: &task::Files) -> &'static str {
    if spec.is_incremental { "newest" } else { "first" }
}

/// Whether a file may be from before this column was added.
fn may_lack(spec: &task::Files, known: &Fields, name: &str) -> bool {
    spec.is_incremental && known.find(name).is_none()
}

/// For the types of a dataset's columns, which are all nullable.
fn field(name: &str, data_type: DataType) -> FieldRef {
    Arc::new(arrow_schema::Field::new(name, data_type, true))
}

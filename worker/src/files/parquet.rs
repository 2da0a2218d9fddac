//! Parquet that others wrote.

use std::io::Read;
use std::sync::Arc;

use arrow_schema::{DataType, Fields};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use lakelift_crds::report::Failure;
use lakelift_crds::task;
use object_store::ObjectMeta;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::arrow::async_reader::AsyncFileReader;
use parquet::errors::ParquetError;
use parquet::file::metadata::ParquetMetaDataReader;

use super::text::fault;
use super::{Fault, Sample, Sink, blocks, field, may_lack, unreadable};
use crate::engine::sizes;
use crate::output::{StoredFile, with_types};
use crate::storage::{CONCURRENCY, Storage};
use crate::table::schema::{shown_in_full, widens};
use crate::{Result, internal};

/// Takes the columns from the first file. The large files are checked against them here, because
/// the engine would fill in what one lacks.
pub(super) async fn sample(
    storage: &Storage,
    files: &[ObjectMeta],
    spec: &task::Files,
    known: &Fields,
) -> Result<Sample> {
    let footer = async |file: ObjectMeta| {
        let mut stored = StoredFile {
            storage: storage.clone(),
            path: file.location.to_string(),
            size: file.size,
        };
        match stored.get_metadata(None).await.and_then(with_types) {
            Ok(footer) => Ok((file, footer)),
            Err(ParquetError::External(ref cause))
                if let Some(failure) = cause.downcast_ref::<Failure>() =>
            {
                Err(failure.clone())
            }
            Err(error) => Err(unreadable(storage, &file, &damaged(error))),
        }
    };
    let checked =
        files.iter().enumerate().filter(|(place, file)| *place == 0 || file.size > blocks::SIZE);
    let checked: Vec<_> = checked.map(|(_, file)| file.clone()).collect();
    let mut footers = futures::stream::iter(checked).map(footer).buffered(CONCURRENCY / 2);
    let mut sample: Option<Sample> = None;
    while let Some((file, footer)) = footers.try_next().await? {
        let own = footer.schema().fields();
        let rows = footer.metadata().file_metadata().num_rows().max(1) as u64;
        let sample = sample.get_or_insert_with(|| Sample {
            fields: own.iter().map(|own| field(own.name(), own.data_type().clone())).collect(),
            stored_row_bytes: u64::MAX,
            ..Sample::default()
        });
        agree(own, &sample.fields, spec, known)
            .map_err(|fault| unreadable(storage, &file, &fault))?;
        sample.stored_row_bytes = sample.stored_row_bytes.min(file.size / rows);
        for (name, size) in sizes::of_footer(footer.metadata()) {
            let known = sample.columns.entry(name).or_insert(size);
            known.bytes = known.bytes.max(size.bytes);
            known.distinct = known.distinct.zip(size.distinct).map(|(a, b)| a.max(b));
        }
    }
    sample.ok_or_else(|| internal("a dataset has no file"))
}

fn damaged(error: impl std::fmt::Display) -> Fault {
    format!("it is damaged or no Parquet ({error}). Replace it, narrow the url, or set `format`")
}

/// An incremental entry's older files may lack columns, or have narrower ones.
fn agree(own: &Fields, all: &Fields, spec: &task::Files, known: &Fields) -> Result<(), Fault> {
    let differs = |name: &&String| match (own.find(name), all.find(name)) {
        (None, Some(_)) => !may_lack(spec, known, name),
        (Some((_, own)), Some((_, last)))
            if spec.is_incremental && widens(own.data_type(), last.data_type()) =>
        {
            false
        }
        (Some((_, own)), Some((_, first))) => {
            !own.data_type().equals_datatype(first.data_type())
                || own.data_type().is_nested() && names(own.data_type()) != names(first.data_type())
        }
        _ => true,
    };
    let Some(name) = own.iter().chain(all).map(|field| field.name()).find(differs) else {
        return Ok(());
    };
    let types = |show: fn(&DataType) -> String| {
        [own, all]
            .map(|fields| fields.find(name).map_or("missing".into(), |own| show(own.1.data_type())))
    };
    // The manifest's names do not tell a time's unit, for one.
    let [here, there] = match types(shown_in_full) {
        [here, there] if here == there => types(DataType::to_string),
        unlike => unlike,
    };
    Err(format!(
        "column `{name}` is {here} here, and {there} in the {} file. Read them as two datasets, and join those with UNION ALL",
        super::leading(spec)
    ))
}

/// The names in a type's records. Those of a list's items differ from writer to writer.
fn names(data_type: &arrow_schema::DataType) -> Vec<&str> {
    match data_type {
        DataType::List(item) => names(item.data_type()),
        DataType::Struct(fields) => fields
            .iter()
            .flat_map(|own| names(own.data_type()).into_iter().chain([own.name().as_str()]))
            .collect(),
        _ => Vec::new(),
    }
}

/// Reads a small file from memory.
pub(super) fn read(
    file: &mut dyn Read,
    spec: &task::Files,
    (all, known): (&Fields, &Fields),
    chosen: &Fields,
    batch_rows: usize,
    sink: Sink,
) -> Result<(), Fault> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).map_err(fault)?;
    let bytes = Bytes::from(bytes);
    let footer = ParquetMetaDataReader::new().parse_and_finish(&bytes);
    let footer = footer.map(Arc::new).and_then(with_types).map_err(damaged)?;
    agree(footer.schema().fields(), all, spec, known)?;
    let places = chosen.iter().filter_map(|field| footer.schema().index_of(field.name()).ok());
    let mask = ProjectionMask::roots(footer.parquet_schema(), places);
    let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(bytes, footer);
    for batch in
        builder.with_projection(mask).with_batch_size(batch_rows).build().map_err(damaged)?
    {
        let batch = batch.map_err(damaged)?;
        let column = |field: &arrow_schema::FieldRef| match batch.column_by_name(field.name()) {
            Some(column) => arrow_cast::cast(column, field.data_type()),
            None => Ok(arrow_array::new_null_array(field.data_type(), batch.num_rows())),
        };
        if !sink(
            batch.num_rows(),
            chosen.iter().map(column).collect::<Result<_, _>>().map_err(fault)?,
        ) {
            break;
        }
    }
    Ok(())
}

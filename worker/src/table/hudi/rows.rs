//! Hudi's files: their names, the five columns that lead each row, and the blocks of a log.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use apache_avro::types::Value;
use arrow_array::builder::StringBuilder;
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch, StringArray};
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::{DataType, Field, Fields, Schema, SchemaRef};
use bytes::Bytes;
use hudi_core::file_group::log_file::writer::write_log_block;
use hudi_core::file_group::log_file::{BlockMetadataKey, BlockType};
use hudi_core::schema::delete::avro_schema_for_delete_record_list;
use hudi_core::schema::prepend_meta_fields_to_avro_schema_str;
use lakelift_crds::report::Reason;
use lakelift_crds::spec::{Compression, TableType};

use super::avro;
use crate::ledger::{Names, Shape};
use crate::output::Format;
use crate::storage::file_name;
use crate::table::{Part, Place, Style, schema};
use crate::{Result, internal};

const LEADING: [&str; 5] = [
    "_hoodie_commit_time",
    "_hoodie_commit_seqno",
    "_hoodie_record_key",
    "_hoodie_partition_path",
    "_hoodie_file_name",
];
/// Those of them that a row keeps.
const CARRIED: usize = 3;
/// Hudi's word for a key of empty text.
const EMPTY: &str = "__empty__";
const DELETE_BLOCK_VERSION: u32 = 3;

/// The file group of a base file or a log.
pub(super) fn group(path: &str) -> &str {
    file_name(path).trim_start_matches('.').split('_').next().unwrap_or_default()
}

pub(super) fn partition<'a>(place: &Place, path: &'a str) -> &'a str {
    place.inner(path).rsplit_once('/').map_or("", |(folder, _)| folder)
}

pub(super) struct Stamper {
    place: Place,
    instant: String,
    names: Names,
    fields: Fields,
    shape: Shape,
    schema: SchemaRef,
    avro: String,
    /// How many rows have been numbered. Each try at the instant numbers them under its own name.
    numbered: (u32, AtomicU64),
}

fn texts(names: &[&str]) -> Fields {
    names.iter().map(|name| Field::new(*name, DataType::Utf8, true)).collect()
}

impl Stamper {
    pub(super) fn new(place: Place, shape: &Shape, version: u64, names: Names) -> Result<Self> {
        let fields = schema::from_text(&shape.columns)?;
        let avro = prepend_meta_fields_to_avro_schema_str(&avro::schema(&place.folder, &fields)?);
        Ok(Self {
            schema: Arc::new(Schema::new([&texts(&LEADING)[..], &fields].concat())),
            avro: avro.map_err(internal)?,
            instant: version.to_string(),
            shape: shape.clone(),
            numbered: (fastrand::u32(..1 << 20), 0.into()),
            place,
            names,
            fields,
        })
    }

    /// `file` is the value of `_hoodie_file_name`.
    fn stamped(&self, rows: &RecordBatch, path: &str, file: &str) -> Result<Vec<ArrayRef>> {
        let (count, (data, carried)) =
            (rows.num_rows(), rows.columns().split_at(self.fields.len()));
        let first = self.numbered.1.fetch_add(count as u64, Ordering::Relaxed);
        let prefix = format!("{}_{}_", self.instant, self.numbered.0);
        let numbered = |row: usize, text: &mut String| {
            write!(text, "{prefix}{}", first + row as u64).map_err(internal)
        };
        let times = filled(&carried[0], |_, text| text.write_str(&self.instant).map_err(internal))?;
        let keys = match self.shape.key.is_empty() {
            true => filled(&carried[2], numbered)?,
            false => self.keys(rows, &carried[2])?,
        };
        let same = |text: &str| Arc::new(StringArray::new_repeated(text, count)) as ArrayRef;
        let (numbers, folder) = (filled(&carried[1], numbered)?, partition(&self.place, path));
        Ok([&[times, numbers, keys, same(folder), same(file)], data].concat())
    }

    /// As Hudi's key generators spell them: the value, or `a:1,b:2`.
    fn keys(&self, rows: &RecordBatch, carried: &ArrayRef) -> Result<ArrayRef> {
        let Shape { key, partition_by, .. } = &self.shape;
        let is_named = key.len() > 1 || partition_by.len() > 1;
        let column = |name: &String| match rows.column_by_name(name) {
            Some(times) if matches!(times.data_type(), DataType::Timestamp(..)) => {
                arrow_cast::cast(times, &DataType::Int64).map_err(internal)
            }
            column => column.cloned().ok_or_else(|| internal("a key is no column")),
        };
        let (columns, options) =
            (key.iter().map(column).collect::<Result<Vec<_>>>()?, FormatOptions::new());
        let spellings = columns.iter().map(|column| ArrayFormatter::try_new(column, &options));
        let spellings = spellings.collect::<Result<Vec<_>, _>>().map_err(internal)?;
        let marks: Vec<_> = key.iter().map(|name| format!(",{name}:")).collect();
        filled(carried, |row, text| {
            for (place, (column, spelling)) in columns.iter().zip(&spellings).enumerate() {
                if is_named {
                    text.push_str(&marks[place][usize::from(place == 0)..]);
                }
                let start = text.len();
                spelling.value(row).write(text).map_err(internal)?;
                let value = &text[start..];
                let is_mistakable = *column.data_type() == DataType::Utf8
                    && (value == EMPTY || is_named && marks.iter().any(|own| value.contains(own)));
                if column.is_null(row) || is_mistakable {
                    let value = if is_mistakable { value } else { "NULL" };
                    return Err(Reason::RowRefused.because(format!(
                        "{}: key column `{}` holds {value}, which no Hudi key can. Nothing was \
                         changed. Mend the row, or choose another key",
                        self.place.url(),
                        key[place]
                    )));
                }
                text.push_str(if value.is_empty() { EMPTY } else { "" });
            }
            Ok(())
        })
    }

    fn block(&self, kind: BlockType, content: &[u8]) -> Bytes {
        let header = [
            (BlockMetadataKey::InstantTime, self.instant.clone()),
            (BlockMetadataKey::Schema, self.avro.clone()),
        ];
        write_log_block(kind, HashMap::from(header), content).into()
    }

    fn updates(&self, rows: &RecordBatch, path: &str) -> Result<Bytes> {
        let columns = self.stamped(rows, path, group(path))?;
        Ok(self.block(BlockType::ParquetData, &self.format(Compression::Snappy)?.encode(columns)?))
    }

    fn deletes(&self, rows: &RecordBatch, path: &str) -> Result<Bytes> {
        let keys = self.keys(rows, rows.column(self.fields.len() + CARRIED - 1))?;
        let some = |choice, value| Value::Union(choice, Box::new(value));
        // An `int` 0 is Hudi's way to say that commit order decides.
        let order = some(2, Value::Record(vec![("value".into(), Value::Int(0))]));
        let record = |key: &str| {
            Value::Record(vec![
                ("recordKey".into(), some(1, key.into())),
                ("partitionPath".into(), some(1, partition(&self.place, path).into())),
                ("orderingVal".into(), order.clone()),
            ])
        };
        let records = Value::Array(keys.as_string::<i32>().iter().flatten().map(record).collect());
        let list = Value::Record(vec![("deleteRecordList".into(), records)]);
        let schema = avro_schema_for_delete_record_list().map_err(internal)?;
        let list = apache_avro::to_avro_datum(schema, list).map_err(internal)?;
        let header = [DELETE_BLOCK_VERSION, list.len() as u32].map(u32::to_be_bytes);
        Ok(self.block(BlockType::Delete, &[header.as_flattened(), &list].concat()))
    }
}

/// A column of text, with what `spell` writes for each row in which it is NULL.
fn filled(
    column: &ArrayRef,
    mut spell: impl FnMut(usize, &mut String) -> Result<()>,
) -> Result<ArrayRef> {
    if column.null_count() == 0 {
        return Ok(column.clone());
    }
    let (mut all, mut text) =
        (StringBuilder::with_capacity(column.len(), column.len() * 24), String::new());
    for (row, known) in column.as_string::<i32>().iter().enumerate() {
        if known.is_none() {
            text.clear();
            spell(row, &mut text)?;
        }
        all.append_value(known.unwrap_or(&text));
    }
    Ok(Arc::new(all.finish()))
}

impl Style for Stamper {
    fn carried(&self) -> Fields {
        texts(&LEADING[..CARRIED])
    }

    fn format(&self, compression: Compression) -> Result<Format> {
        Ok(Format::new(self.schema.clone(), compression)?.with_fixed_decimals(avro::decimal_bytes))
    }

    fn has_groups(&self) -> bool {
        true
    }

    fn name(&self, succeeds: Option<&Part>) -> String {
        let new = || format!("{}-0", uuid::Uuid::new_v4());
        let group = succeeds.map_or_else(new, |part| group(&part.path).into());
        format!("{group}_{}_{}.parquet", self.names.token(), self.instant)
    }

    fn columns(&self, rows: &RecordBatch, path: &str) -> Result<Vec<ArrayRef>> {
        self.stamped(rows, path, file_name(path))
    }

    fn log_name(&self, part: &Part) -> Option<String> {
        let name =
            || format!(".{}_{}.log.1_{}", group(&part.path), self.instant, self.names.token());
        (self.shape.table_type == TableType::MergeOnRead).then(name)
    }

    fn log_blocks(
        &self,
        updated: &RecordBatch,
        deleted: &RecordBatch,
        path: &str,
    ) -> Result<Vec<Bytes>> {
        let updates = (updated.num_rows() > 0).then(|| self.updates(updated, path));
        let deletes = (deleted.num_rows() > 0).then(|| self.deletes(deleted, path));
        updates.into_iter().chain(deletes).collect()
    }
}

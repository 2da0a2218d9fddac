//! Guesses at sizes, from which plans are chosen. None of them bears on an answer.

use std::collections::HashMap;

use arrow_schema::Schema;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use parquet::file::statistics::Statistics;

/// The share of rows that pass a filter.
pub(super) const FILTER_KEEPS: f64 = 0.2;
/// For text and lists that a query computes.
const UNKNOWN_BYTES: u64 = 32;

/// One column, by name, for each of a dataset's.
pub(crate) type Columns = HashMap<String, ColumnSize>;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ColumnSize {
    /// Of one value in memory.
    pub(crate) bytes: u64,
    /// How many values there are, if they are few.
    pub(crate) distinct: Option<u64>,
}

/// What one file's footer says of a dataset. A width is that in the row group where it is greatest.
pub(crate) fn of_footer(footer: &ParquetMetaData) -> Columns {
    let (schema, rows) =
        (footer.file_metadata().schema_descr(), footer.file_metadata().num_rows().max(1) as u64);
    let mut columns = Columns::new();
    for leaf in 0..schema.num_columns() {
        let chunks: Vec<_> =
            footer.row_groups().iter().filter_map(|group| group.columns().get(leaf)).collect();
        let root = schema.get_column_root(leaf);
        let column = columns.entry(root.name().into()).or_default();
        let widths = (chunks.iter().zip(footer.row_groups()))
            .map(|(chunk, group)| decoded_bytes(chunk).div_ceil(group.num_rows().max(1) as u64));
        column.bytes = column.bytes.saturating_add(widths.max().unwrap_or(0));
        column.distinct =
            distinct(&chunks).filter(|count| root.is_primitive() && *count < rows / 2);
    }
    columns
}

/// A dictionary makes a chunk far smaller than its values, even before compression.
fn decoded_bytes(chunk: &ColumnChunkMetaData) -> u64 {
    let values = chunk.num_values().max(0) as u64;
    let typical = chunk.statistics().and_then(Statistics::max_bytes_opt).map_or(4, <[u8]>::len);
    let bytes = match chunk.unencoded_byte_array_data_bytes() {
        Some(bytes) => bytes.max(0) as u64,
        None => values.saturating_mul(typical as u64).max(chunk.uncompressed_size().max(0) as u64),
    };
    bytes.saturating_add(values.saturating_mul(4))
}

/// At most the span of integers, or what the dictionaries of other values have room for.
fn distinct(chunks: &[&ColumnChunkMetaData]) -> Option<u64> {
    let bounds = |chunk: &&ColumnChunkMetaData| match chunk.statistics()? {
        Statistics::Int32(own) => Some((i64::from(*own.min_opt()?), i64::from(*own.max_opt()?))),
        Statistics::Int64(own) => Some((*own.min_opt()?, *own.max_opt()?)),
        _ => None,
    };
    let span = chunks.iter().filter_map(bounds).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    let dictionary = |chunk: &&ColumnChunkMetaData| {
        let bytes = chunk.data_page_offset().abs_diff(chunk.dictionary_page_offset()?);
        (bytes < 64 << 10).then_some(bytes / 4 + 1)
    };
    let listed = chunks.iter().map(dictionary).sum::<Option<u64>>();
    span.map(|(least, most)| most.abs_diff(least).saturating_add(1)).or(listed)
}

/// The size of a value in each column of a step's inputs, by the column's name.
#[derive(Clone, Debug, Default)]
pub(crate) struct Widths(HashMap<String, u64>);

impl Widths {
    pub(super) fn add(&mut self, columns: &Columns) {
        for (name, column) in columns {
            let width = self.0.entry(name.clone()).or_default();
            *width = column.bytes.max(*width);
        }
    }

    /// The size of a row.
    pub(crate) fn of(&self, schema: &Schema) -> u64 {
        let widths =
            schema.fields().iter().map(|field| match field.data_type().primitive_width() {
                Some(width) => width as u64,
                None => self.0.get(field.name()).copied().unwrap_or(UNKNOWN_BYTES),
            });
        widths.fold(0, u64::saturating_add).max(1)
    }
}

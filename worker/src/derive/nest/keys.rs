//! An input's keys as bytes that compare as the keys do, and alike for every input.

use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_cast::display::array_value_to_string;
use arrow_cast::{CastOptions, cast_with_options};
use arrow_row::{RowConverter, Rows, SortField};
use arrow_schema::{ArrowError, DataType, Schema, SortOptions};

use crate::engine::Ordering;

const ASCENDING: SortOptions = SortOptions { descending: false, nulls_first: false };

pub(super) struct Keys {
    /// The columns, each with its order.
    pub(super) order: Ordering,
    /// The types in which they compare.
    types: Vec<DataType>,
    converter: RowConverter,
}

impl Keys {
    /// The columns at these places, in types that hold their values.
    pub(super) fn new(places: &[usize], types: &[DataType]) -> Result<Self, ArrowError> {
        Self::with(places.iter().map(|&place| (place, ASCENDING)).collect(), types.into())
    }

    fn with(order: Ordering, types: Vec<DataType>) -> Result<Self, ArrowError> {
        let fields = order.iter().zip(&types);
        let fields = fields.map(|((_, how), own)| SortField::new_with_options(own.clone(), *how));
        Ok(Self { converter: RowConverter::new(fields.collect())?, order, types })
    }

    /// With more columns, which order the rows of one key.
    pub(super) fn then(&self, more: &Ordering, schema: &Schema) -> Result<Self, ArrowError> {
        let types = more.iter().map(|(place, _)| schema.field(*place).data_type());
        Self::with(
            [&self.order[..], more].concat(),
            self.types.iter().chain(types).cloned().collect(),
        )
    }

    pub(super) fn columns<'a>(&self, batch: &'a RecordBatch) -> impl Iterator<Item = &'a ArrayRef> {
        self.order.iter().map(|(place, _)| batch.column(*place))
    }

    pub(super) fn of(&self, batch: &RecordBatch) -> Result<Rows, ArrowError> {
        self.of_columns(self.columns(batch))
    }

    pub(super) fn of_columns<'a>(
        &self,
        columns: impl Iterator<Item = &'a ArrayRef>,
    ) -> Result<Rows, ArrowError> {
        let strict = CastOptions { safe: false, ..CastOptions::default() };
        let columns =
            columns.zip(&self.types).map(|(column, own)| cast_with_options(column, own, &strict));
        self.converter.convert_columns(&columns.collect::<Result<Vec<_>, _>>()?)
    }

    /// As in `id=7`.
    pub(super) fn show(&self, names: &[String], batch: &RecordBatch, row: usize) -> String {
        let pair = |(name, column): (&String, &ArrayRef)| match column.is_null(row) {
            true => format!("{name}=NULL"),
            false => format!("{name}={}", array_value_to_string(column, row).unwrap_or_default()),
        };
        names.iter().zip(self.columns(batch)).map(pair).collect::<Vec<_>>().join(", ")
    }
}

/// The start of a key as a number, which settles most comparisons in one step.
pub(super) fn prefix(key: &[u8]) -> u128 {
    match key.first_chunk() {
        Some(bytes) => u128::from_be_bytes(*bytes),
        None => {
            let mut bytes = [0; 16];
            bytes[..key.len()].copy_from_slice(key);
            u128::from_be_bytes(bytes)
        }
    }
}

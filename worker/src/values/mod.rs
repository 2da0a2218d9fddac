//! Columns of exact values, built straight in Arrow's buffers from whatever a source sends.

mod builder;
pub(crate) mod cell;
pub(crate) mod text;

use std::fmt;
use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_schema::{DataType, Field, TimeUnit};
use lakelift_crds::ValueType;
use tokio::sync::OwnedSemaphorePermit;

pub(crate) use builder::{Builder, Builders};

/// A column's type in the lake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ColumnType {
    Value(ValueType),
    List(ValueType),
}

impl ColumnType {
    pub(crate) fn item(self) -> ValueType {
        let (Self::Value(item) | Self::List(item)) = self;
        item
    }

    pub(crate) fn arrow(self) -> DataType {
        match self {
            Self::Value(value) => arrow_type(value),
            Self::List(item) => DataType::List(list_item(item)),
        }
    }
}

impl fmt::Display for ColumnType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Value(value) => value.fmt(f),
            Self::List(item) => write!(f, "list<{item}>"),
        }
    }
}

/// The most digits that 64 bits hold. Narrower decimals are half the work to build and encode.
const DIGITS_IN_64_BITS: u8 = 18;

fn arrow_type(value: ValueType) -> DataType {
    match value {
        ValueType::Boolean => DataType::Boolean,
        ValueType::SmallInt => DataType::Int16,
        ValueType::Int => DataType::Int32,
        ValueType::BigInt => DataType::Int64,
        ValueType::Float => DataType::Float32,
        ValueType::Double => DataType::Float64,
        ValueType::Decimal { precision, scale } if precision <= DIGITS_IN_64_BITS => {
            DataType::Decimal64(precision, scale as i8)
        }
        ValueType::Decimal { precision, scale } => DataType::Decimal128(precision, scale as i8),
        ValueType::String => DataType::Utf8,
        ValueType::Binary => DataType::Binary,
        ValueType::Date => DataType::Date32,
        ValueType::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
        ValueType::TimestampTz => DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into())),
    }
}

fn list_item(item: ValueType) -> Arc<Field> {
    Arc::new(Field::new("element", arrow_type(item), true))
}

/// Why a value did not go into its column.
#[derive(Debug, PartialEq)]
pub(crate) enum Unfit {
    /// The value is sound, but the column's type cannot hold it. This describes the value.
    Value(String),
    /// The bytes are not what the source promised. No policy may hide that.
    Malformed,
}

impl Unfit {
    #[cold]
    pub(crate) fn value(description: impl fmt::Display) -> Self {
        Self::Value(description.to_string())
    }

    /// Quotes the start of a value's text.
    #[cold]
    pub(crate) fn text(text: &[u8]) -> Self {
        const SHOWN: usize = 60;
        let start = String::from_utf8_lossy(&text[..text.len().min(SHOWN)]);
        let rest = if text.len() > SHOWN { "…" } else { "" };
        Self::Value(format!("`{}{rest}`", start.escape_debug()))
    }
}

/// A value that did not fit. The batch holds NULL in its place.
#[derive(Debug, PartialEq)]
pub(crate) struct Fault {
    pub(crate) row: usize,
    pub(crate) column: usize,
    pub(crate) unfit: Unfit,
}

/// Some rows of a table.
pub(crate) struct Batch {
    pub(crate) rows: usize,
    /// How much the source sent for them.
    pub(crate) bytes: usize,
    pub(crate) columns: Vec<ArrayRef>,
    pub(crate) faults: Vec<Fault>,
    /// Set when the batch holds a row so large that memory had to be reserved for it.
    pub(crate) reservation: Option<OwnedSemaphorePermit>,
}

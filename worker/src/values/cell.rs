//! Single values of a column, for the outputs that are written a row at a time.

use std::collections::HashSet;
use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, ArrayRef};
use arrow_cast::display::ArrayFormatter;
use arrow_schema::{DataType, Fields};
use lakelift_crds::report::{Failure, Reason};

use crate::table::schema::conform;
use crate::{Result, internal};

pub(crate) enum Cell<'a> {
    Null,
    Boolean(bool),
    Integer(i64),
    Float(f32),
    Double(f64),
    /// Its digits, and how many of them are after the point.
    Decimal(i128, i8),
    Text(&'a str),
    Binary(&'a [u8]),
    /// Days and microseconds since 1970.
    Date(i32),
    Timestamp(i64),
    /// The places of its items in an array.
    List(&'a dyn Array, Range<usize>),
    Map(&'a dyn Array, &'a dyn Array, Range<usize>),
    /// Its fields are in these arrays, at the cell's own place.
    Record(&'a [ArrayRef]),
}

impl<'a> Cell<'a> {
    /// Of a column that `held` gave.
    pub(crate) fn of(column: &'a dyn Array, row: usize) -> Result<Self> {
        fn value<T: ArrowPrimitiveType>(column: &dyn Array, row: usize) -> T::Native {
            column.as_primitive::<T>().value(row)
        }
        let span = |offsets: &[i32]| offsets[row] as usize..offsets[row + 1] as usize;
        Ok(match column.data_type() {
            _ if column.is_null(row) => Self::Null,
            DataType::Boolean => Self::Boolean(column.as_boolean().value(row)),
            DataType::Int16 => Self::Integer(value::<Int16Type>(column, row).into()),
            DataType::Int32 => Self::Integer(value::<Int32Type>(column, row).into()),
            DataType::Int64 => Self::Integer(value::<Int64Type>(column, row)),
            DataType::Float32 => Self::Float(value::<Float32Type>(column, row)),
            DataType::Float64 => Self::Double(value::<Float64Type>(column, row)),
            &DataType::Decimal128(_, scale) => {
                Self::Decimal(value::<Decimal128Type>(column, row), scale)
            }
            DataType::Utf8 => Self::Text(column.as_string::<i32>().value(row)),
            DataType::Binary => Self::Binary(column.as_binary::<i32>().value(row)),
            DataType::Date32 => Self::Date(value::<Date32Type>(column, row)),
            DataType::Timestamp(..) => {
                Self::Timestamp(value::<TimestampMicrosecondType>(column, row))
            }
            DataType::List(_) => {
                let list = column.as_list::<i32>();
                Self::List(list.values(), span(list.offsets()))
            }
            DataType::Map(..) => {
                let map = column.as_map();
                Self::Map(map.keys(), map.values(), span(map.offsets()))
            }
            DataType::Struct(_) => Self::Record(column.as_struct().columns()),
            other => return Err(internal(format!("a column is of type {other}"))),
        })
    }

    /// The whole number that it stands for, if that fits `T`.
    pub(crate) fn integer<T: TryFrom<i128>>(&self, kind: &str) -> Result<T> {
        let number = match *self {
            Self::Integer(number) | Self::Timestamp(number) => number.into(),
            Self::Date(days) => days.into(),
            Self::Decimal(digits, 0) => digits,
            _ => return Err(internal("a value is no integer")),
        };
        T::try_from(number).map_err(|_| unfit(format!("holds {number}, which does not fit {kind}")))
    }
}

/// Whether `Cell::integer` takes values of this type.
pub(crate) fn is_integer(data_type: &DataType) -> bool {
    data_type.is_integer() || matches!(data_type, DataType::Decimal128(_, 0))
}

/// Whether `text` gives the exact value in a form that people expect.
pub(crate) fn is_spelt(data_type: &DataType) -> bool {
    use DataType::*;
    matches!(data_type, Utf8 | Decimal128(..) | Date32 | Timestamp(..))
}

/// Takes columns, and the fields that `schema::held` makes of theirs.
pub(crate) fn held(columns: &[ArrayRef], fields: &Fields) -> Result<Vec<ArrayRef>> {
    columns.iter().zip(fields).map(|(column, field)| conform(column, field, field)).collect()
}

/// Dates and times are in ISO 8601.
pub(crate) fn text(column: &dyn Array, row: usize) -> Result<String> {
    let text = ArrayFormatter::try_new(column, &Default::default())
        .and_then(|own| own.value(row).try_to_string());
    text.map_err(|_| unfit("holds a date beyond the year 262142, which has no text".into()))
}

/// Refuses items that no collection can hold.
pub(crate) fn check_items(items: &dyn Array, mut places: Range<usize>) -> Result<()> {
    if items.null_count() > 0 && places.any(|place| items.is_null(place)) {
        return Err(Reason::RowRefused.because("has NULL among its items. Filter those out"));
    }
    Ok(())
}

/// Refuses a set's items, or a map's keys, if `encode` makes two of them the same.
pub(crate) fn check_distinct(
    items: &dyn Array,
    places: Range<usize>,
    encode: impl Fn(usize, &mut Vec<u8>) -> Result<()>,
) -> Result<()> {
    check_items(items, places.clone())?;
    let mut seen = HashSet::new();
    for place in places.clone().filter(|_| places.len() > 1) {
        let mut bytes = Vec::new();
        encode(place, &mut bytes)?;
        if !seen.insert(bytes) {
            let twice = text(items, place)?;
            let message = format!("has the item `{twice}` twice, and only one could be kept");
            return Err(Reason::RowRefused.because(message));
        }
    }
    Ok(())
}

pub(crate) fn unfit(what: String) -> Failure {
    Reason::Unrepresentable.because(what)
}

/// Puts a field's name before what is wrong with its value, or before the path to that.
pub(crate) fn within(name: &str, failure: Failure) -> Failure {
    failure.reason.because(match failure.message.strip_prefix('`') {
        Some(path) => format!("`{name}.{path}"),
        None => format!("`{name}` {failure}"),
    })
}

/// As `id=7, line=2`.
pub(crate) fn key(fields: &Fields, columns: &[ArrayRef], places: &[usize], row: usize) -> String {
    const SHOWN: usize = 100;
    let pair = |&place: &usize| {
        let value = columns[place].is_valid(row).then(|| text(&columns[place], row).ok()).flatten();
        let value = value.unwrap_or_else(|| "NULL".into());
        let rest = if value.len() > SHOWN { "…" } else { "" };
        format!("{}={}{rest}", fields[place].name(), &value[..value.floor_char_boundary(SHOWN)])
    };
    places.iter().map(pair).collect::<Vec<_>>().join(", ")
}

/// The one of `names` that is `name`, or else the only one that is but for case and `_`.
pub(crate) fn matching<'a>(
    name: &str,
    names: impl Iterator<Item = &'a str> + Clone,
) -> Option<usize> {
    let folded = |name: &str| name.to_lowercase().replace('_', "");
    let mut alike = names.clone().enumerate().filter(|(_, own)| folded(own) == folded(name));
    let only = alike.next().filter(|_| alike.next().is_none()).map(|(place, _)| place);
    names.into_iter().position(|own| own == name).or(only)
}

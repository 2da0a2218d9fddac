//! One form for a value, whether it comes as the server's text or from Parquet.
//!
//! Nothing here uses the parsers that a dump uses, so that a fault in those shows as a difference.

use std::io::Write;

use arrow_array::ArrayRef;
use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_schema::SchemaRef;
use jiff::civil::{self, DateTime};
use lakelift_crds::ValueType;
use lakelift_crds::spec::OnUnrepresentable;
use twox_hash::XxHash3_64;

use crate::source::{Reading, Table};
use crate::values::{Batch, ColumnType};

/// The hash of NULL, and of a value that no column of the type could hold.
const NULL: u64 = 0;
const UNFIT: u64 = 1;
const MICROS_PER_DAY: i128 = 86_400_000_000;
/// The calendar repeats itself every 400 years.
const DAYS_PER_CYCLE: i128 = 146_097;

/// A table whose every value is selected as the server's text, or as its bytes.
pub(super) fn as_text(table: &Table) -> Table {
    let mut table = Table { witness: None, ..table.clone() };
    for column in &mut table.columns {
        let (sql, value_type) = match column.column_type {
            ColumnType::Value(ValueType::Binary) => (column.reading.sql.clone(), ValueType::Binary),
            ColumnType::Value(_) => (column.source.text.clone(), ValueType::String),
            ColumnType::List(_) => {
                (column.source.items.clone().unwrap_or_default(), ValueType::String)
            }
        };
        (column.reading, column.column_type) = (Reading::text(sql), ColumnType::Value(value_type));
    }
    table
}

/// What both sides need to know of a table.
pub(super) struct Shape {
    pub(super) schema: SchemaRef,
    /// Each column's type, and whether the manifest chose it.
    types: Vec<(ColumnType, bool)>,
    pub(super) key: Vec<usize>,
    /// What the lake holds in place of a value that does not fit.
    unfit: u64,
}

/// Some rows, and for each column the hash of each value.
pub(super) struct Hashed<'a> {
    pub(super) columns: &'a [ArrayRef],
    pub(super) hashes: Vec<Vec<u64>>,
}

impl Shape {
    pub(super) fn of(table: &Table, policy: OnUnrepresentable) -> Self {
        Self {
            schema: table.schema(),
            types: table
                .columns
                .iter()
                .map(|c| (c.column_type, c.column_type != c.source.natural))
                .collect(),
            key: table.key.clone(),
            unfit: if policy == OnUnrepresentable::SetNull { NULL } else { UNFIT },
        }
    }

    pub(super) fn database_rows<'a>(&self, batch: &'a Batch) -> Hashed<'a> {
        let mut scratch = Vec::new();
        let mut column =
            |(array, &(column_type, chosen)): (&ArrayRef, &(ColumnType, bool))| -> Vec<u64> {
                let mut hash = |text: &str| match column_type {
                    ColumnType::Value(value_type) => {
                        from_text(text, value_type, chosen, &mut scratch)
                    }
                    ColumnType::List(item) => from_items(text, item, &mut scratch),
                };
                match array.as_string_opt::<i32>() {
                    Some(texts) => texts
                        .iter()
                        .map(|text| text.map_or(NULL, |text| hash(text).unwrap_or(self.unfit)))
                        .collect(),
                    None => from_array(array, ColumnType::Value(ValueType::Binary)),
                }
            };
        let mut hashes: Vec<_> = batch.columns.iter().zip(&self.types).map(&mut column).collect();
        batch.faults.iter().for_each(|fault| hashes[fault.column][fault.row] = self.unfit);
        Hashed { columns: &batch.columns, hashes }
    }

    /// Takes columns of the table's own Arrow types.
    pub(super) fn lake_rows<'a>(&self, columns: &'a [ArrayRef]) -> Hashed<'a> {
        let hashes = columns
            .iter()
            .zip(&self.types)
            .map(|(array, (column_type, _))| from_array(array, *column_type));
        Hashed { columns, hashes: hashes.collect() }
    }
}

fn of_bytes(bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot(bytes)
}

fn of_integer(value: impl Into<i128>) -> u64 {
    of_bytes(&value.into().to_le_bytes())
}

/// Text does not tell one NaN from another, and not every server prints the sign of zero.
fn of_float(value: impl Into<f64>) -> u64 {
    let value = value.into();
    of_integer(if value.is_nan() { u64::MAX } else { (value + 0.0).to_bits() })
}

fn of_list(items: &[u64]) -> u64 {
    items.iter().fold(of_integer(items.len() as u64), |hash, item| {
        of_integer(i128::from(hash) << 64 | i128::from(*item))
    })
}

fn from_array(array: &ArrayRef, column_type: ColumnType) -> Vec<u64> {
    fn each<T>(values: impl IntoIterator<Item = Option<T>>, hash: impl Fn(T) -> u64) -> Vec<u64> {
        values.into_iter().map(|value| value.map_or(NULL, &hash)).collect()
    }
    if let ColumnType::List(item) = column_type {
        return each(array.as_list::<i32>().iter(), |items| {
            of_list(&from_array(&items, ColumnType::Value(item)))
        });
    }
    match column_type.item() {
        ValueType::Boolean => each(array.as_boolean(), of_integer),
        ValueType::SmallInt => each(array.as_primitive::<Int16Type>(), of_integer),
        ValueType::Int => each(array.as_primitive::<Int32Type>(), of_integer),
        ValueType::BigInt => each(array.as_primitive::<Int64Type>(), of_integer),
        ValueType::Float => each(array.as_primitive::<Float32Type>(), of_float),
        ValueType::Double => each(array.as_primitive::<Float64Type>(), of_float),
        ValueType::Decimal { .. } => match array.as_primitive_opt::<Decimal64Type>() {
            Some(narrow) => each(narrow, of_integer),
            None => each(array.as_primitive::<Decimal128Type>(), of_integer),
        },
        ValueType::String => each(array.as_string::<i32>(), |text| of_bytes(text.as_bytes())),
        ValueType::Binary => each(array.as_binary::<i32>(), of_bytes),
        ValueType::Date => each(array.as_primitive::<Date32Type>(), of_integer),
        ValueType::Timestamp | ValueType::TimestampTz => {
            each(array.as_primitive::<TimestampMicrosecondType>(), of_integer)
        }
    }
}

/// Takes a JSON array of texts. Bytes in it are spelt in hex, after `\x`.
fn from_items(json: &str, item: ValueType, scratch: &mut Vec<u8>) -> Option<u64> {
    let hash = |text: Option<String>| match (text, item) {
        (None, _) => Some(NULL),
        (Some(text), ValueType::Binary) => {
            let pairs = text.strip_prefix("\\x")?.as_bytes().chunks(2);
            let bytes: Option<Vec<_>> =
                pairs.map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()).collect();
            Some(of_bytes(&bytes?))
        }
        // Only `setNull` can have published such an item, and then as NULL.
        (Some(text), _) => from_text(&text, item, false, scratch).or(Some(NULL)),
    };
    let items: Vec<Option<String>> = serde_json::from_str(json).ok()?;
    Some(of_list(&items.into_iter().map(hash).collect::<Option<Vec<_>>>()?))
}

/// `None` if the type cannot hold the value.
fn from_text(
    text: &str,
    value_type: ValueType,
    chosen: bool,
    scratch: &mut Vec<u8>,
) -> Option<u64> {
    let mut whole = |bits: u32| {
        scaled(text, 0, scratch).filter(|value| (-1 << (bits - 1)..1 << (bits - 1)).contains(value))
    };
    match value_type {
        ValueType::Boolean => {
            let is = |words: [&str; 3]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
            (is(["1", "t", "true"]) || is(["0", "f", "false"]))
                .then(|| of_integer(is(["1", "t", "true"])))
        }
        ValueType::SmallInt => whole(16).map(of_integer),
        ValueType::Int => whole(32).map(of_integer),
        ValueType::BigInt => whole(64).map(of_integer),
        ValueType::Float => text
            .parse::<f32>()
            .ok()
            .filter(|value| !chosen || prints_as(*value, text))
            .map(of_float),
        ValueType::Double => text
            .parse::<f64>()
            .ok()
            .filter(|value| !chosen || prints_as(*value, text))
            .map(of_float),
        ValueType::Decimal { precision, scale } => scaled(text, scale.into(), scratch)
            .filter(|value| value.unsigned_abs() < 10u128.pow(precision.into()))
            .map(of_integer),
        ValueType::String | ValueType::Binary => Some(of_bytes(text.as_bytes())),
        ValueType::Date => moment(text, false)
            .filter(|micros| micros % MICROS_PER_DAY == 0)
            .map(|micros| of_integer(micros / MICROS_PER_DAY)),
        ValueType::Timestamp | ValueType::TimestampTz => {
            moment(text, value_type == ValueType::TimestampTz)
                .filter(|micros| i64::try_from(*micros).is_ok())
                .map(of_integer)
        }
    }
}

/// A number times ten to the `scale`, if that is whole. The point is moved in the text itself.
fn scaled(text: &str, scale: i64, digits: &mut Vec<u8>) -> Option<i128> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let shift =
        exponent.parse::<i64>().ok()?.clamp(-200_000, 200_000) + scale - fraction.len() as i64;
    digits.clear();
    let _ = write!(digits, "{whole}{fraction}");
    if digits.iter().all(|digit| b"+-0".contains(digit)) {
        return str::from_utf8(digits).ok()?.parse().ok();
    }
    let length = usize::try_from(digits.len() as i64 + shift).ok()?;
    if digits.iter().skip(length).any(|&digit| digit != b'0') {
        return None;
    }
    digits.resize(length, b'0');
    str::from_utf8(digits).ok()?.parse().ok()
}

/// Whether a float has every digit of a number's text.
fn prints_as(value: impl std::fmt::LowerExp, text: &str) -> bool {
    let significant = |text: &str| {
        let mantissa = text.split(['e', 'E']).next().unwrap_or_default();
        mantissa.replace(|c: char| !c.is_ascii_digit(), "").trim_matches('0').to_owned()
    };
    let digits = significant(text);
    let places = digits.len().saturating_sub(1).min(60);
    digits == significant(&format!("{value:e}"))
        || digits == significant(&format!("{value:.places$e}"))
}

/// Microseconds since 1970. The year may lie outside the calendar library's range, so it is
/// brought inside by whole cycles.
fn moment(text: &str, zoned: bool) -> Option<i128> {
    let (text, before_christ) = text.strip_suffix(" BC").map_or((text, false), |text| (text, true));
    let (year, rest) = text.split_once('-').filter(|(year, _)| (4..=7).contains(&year.len()))?;
    let year = year.parse::<i128>().ok().filter(|&year| year > 0)?;
    let year = if before_christ { 1 - year } else { year };
    let (cycles, near) = (
        year.div_euclid(400) - 5,
        format!("{}-{}", 2000 + year.rem_euclid(400), rest.replace(" +", "+").replace(" -", "-")),
    );
    let pieces = jiff::fmt::temporal::Pieces::parse(&near).ok()?;
    let offset = pieces.to_numeric_offset().map_or(0, |offset| offset.seconds());
    let local = DateTime::from_parts(pieces.date(), pieces.time().unwrap_or_default());
    let nanos = local.duration_since(civil::date(1970, 1, 1).into()).as_nanos()
        - i128::from(offset) * 1_000_000_000;
    (nanos % 1000 == 0 && (zoned || offset == 0))
        .then_some(nanos / 1000 + cycles * DAYS_PER_CYCLE * MICROS_PER_DAY)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::values::Builders;

    /// The two readings of text were written apart, so each checks the other.
    #[test]
    fn seeded_text_means_the_same_here_as_to_a_dump() {
        let mut random = fastrand::Rng::with_seed(11);
        let numbers: [&[&str]; 4] = [
            &["", "-", "+"],
            &["0", "7", "32768", "120", "9007199254740993", ""],
            &["", ".", ".5", ".250", ".0001"],
            &["", "", "e2", "E-1", "e40"],
        ];
        let times: [&[&str]; 5] = [
            &["0001", "1900", "2024", "9999", "20000", "294276", "0000"],
            &["-02-29", "-12-31", "-00-10", "-01-01"],
            &["", " 00:00:00", "T23:59:59.999999", " 12:00", " 01:02:03.1234567"],
            &["", "", "+00", "-08:00"],
            &["", "", " BC"],
        ];
        let names = [
            "smallint",
            "bigint",
            "float",
            "double",
            "decimal(5,2)",
            "decimal(38,3)",
            "date",
            "timestamp",
            "timestamptz",
        ];
        for name in names {
            let (value_type, pieces) = (
                name.parse().unwrap(),
                if name.contains("date") || name.contains("time") {
                    &times[..]
                } else {
                    &numbers[..]
                },
            );
            let mut fitted = 0;
            for _ in 0..2000 {
                let text: String =
                    pieces.iter().map(|choices| *random.choice(*choices).unwrap()).collect();
                let mut builders = Builders::new([ColumnType::Value(value_type)]);
                builders.columns[0].extend_parsed([Some(text.as_bytes())]);
                let dumped = from_array(
                    &builders.finish().unwrap().columns[0],
                    ColumnType::Value(value_type),
                )[0];
                assert_eq!(
                    from_text(&text, value_type, true, &mut Vec::new()).unwrap_or(NULL),
                    dumped,
                    "{name} {text}"
                );
                fitted += usize::from(dumped != NULL);
            }
            assert!(fitted > 20, "{name}");
        }
    }
}

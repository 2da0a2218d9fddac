//! Oracle's values, as its driver gives them. A number never passes through a float.

use std::fmt::Write;

use oracledb::{Connection, DbType, OracleNumber, OracleTimestamp, Row};

use super::connect::failure;
use crate::Result;
use crate::source::blocking::Sink;
use crate::values::text::{MICROS_PER_DAY, civil_days};
use crate::values::{Builder, Unfit};

/// Rows in one round trip. The driver holds them all, large objects included.
const ROWS: u32 = 5000;
const ROWS_WITH_LARGE_OBJECTS: u32 = 4;

pub(super) enum Value<'a> {
    Number(OracleNumber),
    Time(OracleTimestamp),
    Float(f32),
    Double(f64),
    Boolean(bool),
    Bytes(&'a [u8]),
}

pub(super) fn read(connection: &Connection, sql: &str, sink: &mut Sink) -> Result<()> {
    let open = || {
        let mut described = connection.statement(sql)?.exclude_from_cache().fetch_lobs().build()?;
        described.ensure_fully_parsed()?;
        let types = described.out_metadata().iter().map(|column| column.db_type().name());
        let rows = match types.clone().any(|name| name.contains("LOB") || name.contains("LONG")) {
            true => ROWS_WITH_LARGE_OBJECTS,
            false => (ROWS * 16 / types.len().max(16) as u32).max(16),
        };
        connection.statement(sql)?.exclude_from_cache().fetch_array_size(rows).build()?.query(&[])
    };
    let mut scratch = String::new();
    for row in open().map_err(failure)? {
        let row = row.map_err(failure)?;
        let values = row
            .columns()
            .iter()
            .enumerate()
            .map(|(index, column)| value(&row, index, column.db_type()));
        let values = values.collect::<Result<Vec<_>, _>>().map_err(failure)?;
        let size = |value: &Option<Value<'_>>| {
            if let Some(Value::Bytes(bytes)) = value { bytes.len() } else { 8 }
        };
        sink.row(values.iter().map(size).sum(), |index, builder| {
            push(builder, values.get(index).and_then(Option::as_ref), &mut scratch);
            Ok(())
        })?;
    }
    Ok(())
}

fn value<'a>(
    row: &'a Row,
    index: usize,
    db_type: &'static DbType,
) -> Result<Option<Value<'a>>, oracledb::Error> {
    Ok(match db_type {
        _ if db_type == oracledb::DB_TYPE_NUMBER => row.get::<Option<_>>(index)?.map(Value::Number),
        _ if db_type == oracledb::DB_TYPE_BINARY_FLOAT => {
            row.get::<Option<_>>(index)?.map(Value::Float)
        }
        _ if db_type == oracledb::DB_TYPE_BINARY_DOUBLE => {
            row.get::<Option<_>>(index)?.map(Value::Double)
        }
        _ if db_type == oracledb::DB_TYPE_BOOLEAN => {
            row.get::<Option<_>>(index)?.map(Value::Boolean)
        }
        _ if db_type.is_date_type() => row.get::<Option<_>>(index)?.map(Value::Time),
        _ if db_type.is_binary_type() => row.get::<Option<&[u8]>>(index)?.map(Value::Bytes),
        _ => row.get::<Option<&str>>(index)?.map(|text| Value::Bytes(text.as_bytes())),
    })
}

pub(super) fn push(builder: &mut Builder, value: Option<&Value<'_>>, scratch: &mut String) {
    use lakelift_crds::ValueType::{Boolean, Double, Float, Timestamp, TimestampTz};
    match (value, builder.column_type().item()) {
        (None, _) => builder.extend_parsed([None]),
        (Some(Value::Bytes(bytes)), _) => builder.extend_parsed([Some(*bytes)]),
        (Some(Value::Number(number)), _) => {
            scratch.clear();
            let _ = write!(scratch, "{number}");
            builder.extend_parsed([Some(scratch.as_bytes())]);
        }
        (Some(Value::Time(time)), Timestamp | TimestampTz) => builder.extend([Some(time)], micros),
        (Some(Value::Float(number)), Float) => builder.extend([Some(*number)], Ok),
        (Some(Value::Double(number)), Double) => builder.extend([Some(*number)], Ok),
        (Some(Value::Boolean(truth)), Boolean) => builder.extend([Some(u8::from(*truth))], Ok),
        _ => builder.push_null(Some(Unfit::Malformed)),
    }
}

/// A day keeps its year, month and day, also before 1582, when Oracle's calendar is Julian.
fn micros(time: &OracleTimestamp) -> Result<i64, Unfit> {
    // Oracle's year -1 is 1 BC, which is our 0.
    let year = Some(i64::from(time.year()))
        .filter(|&year| year != 0)
        .map(|year| year + i64::from(year < 0));
    let days = year.and_then(|year| civil_days(year, time.month().into(), time.day().into()));
    let days = days
        .filter(|_| time.nanoseconds().is_multiple_of(1000))
        .ok_or_else(|| Unfit::value(format!("`{time}`")))?;
    let seconds =
        (i64::from(time.hour()) * 60 + i64::from(time.minute())) * 60 + i64::from(time.second());
    Ok(days * MICROS_PER_DAY + seconds * 1_000_000 + i64::from(time.nanoseconds() / 1000))
}

//! Oracle's values, as its driver gives them. A number never passes through a float.

use std::fmt::Write;
use std::io::Read;

use oracledb::{Connection, DbType, Lob, OracleNumber, OracleTimestamp, Row};

use super::connect::failure;
use crate::Result;
use crate::source::blocking::Sink;
use crate::source::pipe::lost;
use crate::values::text::{MICROS_PER_DAY, civil_days};
use crate::values::{Builder, Unfit};

const LOB_PIECE: usize = 255 << 10;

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
        // As locators, because the driver would give an empty object as NULL.
        let statement = || {
            Ok::<_, oracledb::Error>(connection.statement(sql)?.exclude_from_cache().fetch_lobs())
        };
        let mut described = statement()?.build()?;
        described.ensure_fully_parsed()?;
        let width = described
            .out_metadata()
            .iter()
            .map(|column| u64::from(column.buffer_size()).max(8))
            .sum();
        statement()?
            .fetch_array_size(rows_per_fetch(width, connection.version()?.0))
            .build()?
            .query(&[])
    };
    let mut scratch = String::new();
    for row in open().map_err(failure)? {
        let mut row = row.map_err(failure)?;
        let objects = (0..row.columns().len())
            .map(|index| large_object(&mut row, index))
            .collect::<Result<Vec<_>>>()?;
        let values = objects.iter().enumerate().map(|(index, object)| match object {
            Some(bytes) => Ok(Some(Value::Bytes(bytes))),
            None => value(&row, index, row.columns()[index].db_type()),
        });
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

/// Before release 23, the driver parses an answer from its start after every packet, so answers
/// must be short. Rows are mostly far below their greatest `width`.
fn rows_per_fetch(width: u64, release: usize) -> u32 {
    let bytes = if release >= 23 { 8 << 20 } else { 512 << 10 };
    (bytes / width.max(1)).clamp(1, 5000) as u32
}

/// The whole of a column's LOB, if it has one.
fn large_object(row: &mut Row, index: usize) -> Result<Option<Vec<u8>>> {
    let types = [oracledb::DB_TYPE_BLOB, oracledb::DB_TYPE_CLOB, oracledb::DB_TYPE_NCLOB];
    if !types.contains(&row.columns()[index].db_type()) {
        return Ok(None);
    }
    let Some(mut object) = row.take::<Option<Lob>>(index).map_err(failure)? else {
        return Ok(None);
    };
    let size = object.get_size().map_err(failure)?;
    let (mut bytes, mut piece) = (Vec::with_capacity(size), vec![0; (size * 3 + 8).min(LOB_PIECE)]);
    loop {
        // A piece of text can end inside a surrogate pair, and then one a character shorter does not.
        match object
            .read(&mut piece)
            .or_else(|_| object.read(&mut piece[3..]).inspect(|_| piece.rotate_left(3)))
        {
            Ok(0) => return Ok(Some(bytes)),
            Ok(length) => bytes.extend_from_slice(&piece[..length]),
            Err(error) => return Err(lost(error)),
        }
    }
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

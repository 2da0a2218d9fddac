//! SQLite's values. Any column can hold any kind of value, so each one is checked.

use std::fmt::Write;

use lakelift_crds::ValueType;
use rusqlite::Connection;
use rusqlite::types::ValueRef;

use super::session::failure;
use crate::Result;
use crate::source::blocking::Sink;
use crate::values::{Builder, Unfit};

pub(super) fn read(connection: &Connection, sql: &str, sink: &mut Sink) -> Result<()> {
    let mut statement = connection.prepare(sql).map_err(failure)?;
    let (mut scratch, columns) = (String::new(), statement.column_count());
    let mut rows = statement.query([]).map_err(failure)?;
    while let Some(row) = rows.next().map_err(failure)? {
        let size =
            |index| row.get_ref(index).ok().and_then(|value| Some(value.as_bytes().ok()?.len()));
        sink.row((0..columns).map(|index| size(index).unwrap_or(8)).sum(), |index, builder| {
            row.get_ref(index).map(|value| push(builder, value, &mut scratch)).map_err(failure)
        })?;
    }
    Ok(())
}

fn push(builder: &mut Builder, value: ValueRef<'_>, scratch: &mut String) {
    scratch.clear();
    let text = match (value, builder.column_type().item()) {
        (ValueRef::Null, _) => return builder.extend_parsed([None]),
        (ValueRef::Integer(number), ValueType::BigInt) => {
            return builder.extend([Some(number)], Ok);
        }
        (ValueRef::Real(number), ValueType::Double) => return builder.extend([Some(number)], Ok),
        (ValueRef::Blob(bytes), ValueType::Binary) | (ValueRef::Text(bytes), _) => bytes,
        (ValueRef::Blob(_), _) => return builder.push_null(Some(Unfit::value("a blob"))),
        (ValueRef::Integer(number), _) => {
            let _ = write!(scratch, "{number}");
            scratch.as_bytes()
        }
        // The shortest text that reads back as the same float, which is what was once typed.
        (ValueRef::Real(number), _) => {
            let _ = write!(scratch, "{number:?}");
            scratch.as_bytes()
        }
    };
    builder.extend_parsed([Some(text)]);
}

//! SQLite's values. Any column can hold any kind of value, so each one is checked.

use std::fmt::Write;

use lakelift_crds::ValueType;
use rusqlite::Connection;
use rusqlite::types::ValueRef;
use tokio::runtime::Handle;
use tokio::sync::mpsc::Sender;

use super::session::failure;
use crate::source::{BatchLimits, Pulse};
use crate::values::{Batch, Builder, Builders, Unfit};
use crate::{Result, internal};

/// Reads one query on a blocking thread.
pub(super) struct Reader {
    pub(super) builders: Builders,
    pub(super) limits: BatchLimits,
    pub(super) pulse: Pulse,
    pub(super) sender: Sender<Batch>,
}

impl Reader {
    pub(super) fn read(mut self, connection: &Connection, sql: &str) -> Result<()> {
        let mut statement = connection.prepare(sql).map_err(failure)?;
        let mut rows = statement.query([]).map_err(failure)?;
        let (mut scratch, columns) = (String::new(), self.builders.columns.len());
        while let Some(row) = rows.next().map_err(failure)? {
            self.pulse.beat();
            let size = |index| {
                row.get_ref(index).ok().and_then(|value| Some(value.as_bytes().ok()?.len()))
            };
            let bytes = (0..columns).map(|index| size(index).unwrap_or(8)).sum();
            if self.limits.gate.is_large(bytes) {
                self.send()?;
                let turn = self.limits.gate.admit(bytes, &self.pulse);
                self.builders.reservation = Some(Handle::current().block_on(turn)?);
            }
            for (index, builder) in self.builders.columns.iter_mut().enumerate() {
                push(builder, row.get_ref(index).map_err(failure)?, &mut scratch);
            }
            self.builders.rows += 1;
            self.builders.bytes += bytes;
            if self.limits.reached_by(&self.builders) {
                self.send()?;
            }
        }
        self.send()
    }

    fn send(&mut self) -> Result<()> {
        if self.builders.rows == 0 {
            return Ok(());
        }
        // This fails only when the scan was dropped, and then nobody sees the error.
        self.sender.blocking_send(self.builders.finish()?).map_err(internal)
    }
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

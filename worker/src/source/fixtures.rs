//! What the decoders' tests need in place of a server.

use super::pipe::Pipe;
use super::{BatchLimits, Column, Dialect, Gate, Reading, SourceColumn, Table, Wire};
use crate::values::ColumnType;

/// A server that sends these bytes, and hangs up.
pub(super) fn pipe(answer: &[u8]) -> Pipe {
    let socket = tokio::io::join(std::io::Cursor::new(answer.to_vec()), tokio::io::sink());
    Pipe::new(Box::new(socket), Default::default())
}

pub(super) fn limits() -> BatchLimits {
    BatchLimits { rows: 100, bytes: 1 << 20, gate: Gate::new(1 << 10, 1 << 20, 1 << 21) }
}

struct Plain;

impl Dialect for Plain {
    fn literal(&self, text: &str) -> String {
        text.into()
    }
}

pub(super) fn table(columns: impl IntoIterator<Item = (ColumnType, Wire)>) -> Table {
    let column = |(column_type, wire)| {
        let reading = Reading { wire, ..Reading::text(String::new()) };
        let (name, type_name, text, items, bytes, bound, stamp) = Default::default();
        let source = SourceColumn {
            name,
            type_name,
            nullable: true,
            readable: true,
            natural: column_type,
            reading: reading.clone(),
            text,
            items,
            bytes,
            bound,
            stamp,
        };
        Column { source, column_type, reading }
    };
    let (name, folder, witness, key, filter, parts) = Default::default();
    let columns = columns.into_iter().map(column).collect();
    Table {
        name,
        folder,
        dialect: &Plain,
        columns,
        witness,
        key,
        filter,
        allow_row_security: false,
        parts,
        rows: 0,
        row_bytes: 1,
    }
}

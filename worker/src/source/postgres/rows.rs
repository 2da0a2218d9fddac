//! Reads a range as the rows of one `SELECT`, a socket buffer at a time.

use bytes::Buf;
use futures::Stream;
use lakelift_crds::report::{Failure, Reason};

use super::decode::{comes_as_text, decode};
use super::session::{PostgresSession, check_rewritten};
use super::wire::Statement::{Run, Streamed};
use super::wire::{Answer, DATA_ROW, HEADER, Wire};
use crate::Result;
use crate::source::{BatchLimits, Scan, Table};
use crate::values::{Batch, Builders};

pub(super) fn scan<'a>(
    session: &'a mut PostgresSession,
    scan: Scan<'a>,
) -> impl Stream<Item = Result<Batch>> + 'a {
    async_stream::try_stream! {
        let mut reader = Reader::start(session, &scan).await?;
        while let Some(batch) = reader.next_batch(&mut session.wire).await? {
            yield batch;
        }
        reader.finish(&mut session.wire).await?;
    }
}

struct Reader<'a> {
    table: &'a Table,
    limits: &'a BatchLimits,
    builders: Builders,
    /// For each row of the block in hand: where its next field starts, and where it ends.
    cursors: Vec<(usize, usize)>,
    rows: u64,
}

impl<'a> Reader<'a> {
    async fn start(session: &mut PostgresSession, scan: &'a Scan<'_>) -> Result<Self> {
        let table = scan.table;
        let select = table.scan_sql(scan.range)?;
        let builders = table.builders();
        let formats: Vec<_> = (builders.columns.iter().zip(table.readings()))
            .map(|(builder, reading)| {
                i16::from(!comes_as_text(builder.column_type(), reading.wire))
            })
            .collect();
        let rewritten = format!("SELECT {}", session.rewritten_sql(table.part(scan.range)?));
        let statements =
            session.wrap(table.allow_row_security, &[Streamed(&select, &formats), Run(&rewritten)]);
        let described = session.wire.run(&statements).await?.pop().unwrap_or_default();
        // These are the types that the rows will have.
        for (field, column) in described.fields.iter().zip(&table.columns) {
            if column.reading.type_id.is_some_and(|planned| planned != field.type_id) {
                return Err(column.retyped());
            }
        }
        Ok(Self { table, limits: &scan.limits, builders, cursors: Vec::new(), rows: 0 })
    }

    async fn next_batch(&mut self, wire: &mut Wire) -> Result<Option<Batch>> {
        while !self.limits.reached_by(&self.builders) {
            match wire.peek()? {
                None => wire.pipe.fill_with_rows(0).await?,
                Some((DATA_ROW, length)) if self.limits.gate.is_large(length) => {
                    if self.builders.rows > 0 {
                        break;
                    }
                    self.builders.reservation =
                        Some(self.limits.gate.admit(Some(length), &wire.pipe.pulse).await?);
                    while wire.pipe.inbox.len() < length {
                        wire.pipe.fill(length).await?;
                    }
                    self.decode_block(wire)?;
                    wire.pipe.shrink();
                }
                Some((DATA_ROW, length)) if length > wire.pipe.inbox.len() => {
                    wire.pipe.fill_with_rows(length).await?
                }
                Some((DATA_ROW, _)) => self.decode_block(wire)?,
                // A notice or a setting may come between rows.
                Some((b'N' | b'S', length)) if length > wire.pipe.inbox.len() => {
                    wire.pipe.fill(length).await?
                }
                Some((b'N' | b'S', length)) => wire.pipe.inbox.advance(length),
                Some(_) => break,
            }
        }
        self.rows += self.builders.rows as u64;
        (self.builders.rows > 0).then(|| self.builders.finish()).transpose()
    }

    /// Decodes the whole rows at the start of the buffer, a column at a time.
    fn decode_block(&mut self, wire: &mut Wire) -> Result<()> {
        let block = &wire.pipe.inbox[..];
        let field_count = (self.builders.columns.len() as u16).to_be_bytes();
        let (mut at, most_rows) = (0, self.limits.rows - self.builders.rows);
        self.cursors.clear();
        while let Some(&[DATA_ROW, a, b, c, d]) = block[at..].first_chunk() {
            let end = at + 1 + u32::from_be_bytes([a, b, c, d]) as usize;
            if end > block.len() {
                break;
            }
            let fields = block.get(at + HEADER..end).and_then(|row| row.strip_prefix(&field_count));
            self.cursors.push((end - fields.ok_or_else(malformed)?.len(), end));
            at = end;
            if self.cursors.len() >= most_rows || self.builders.bytes + at >= self.limits.bytes {
                break;
            }
        }
        for (builder, reading) in self.builders.columns.iter_mut().zip(self.table.readings()) {
            let fields = self.cursors.iter_mut().map(|(cursor, _)| next_field(block, cursor));
            decode(builder, reading.wire, fields);
        }
        if self.cursors.iter().any(|(cursor, end)| cursor != end) {
            return Err(malformed());
        }
        self.builders.rows += self.cursors.len();
        self.builders.bytes += at;
        wire.pipe.inbox.advance(at);
        Ok(())
    }

    /// Only the server's own count of the rows ends a range well.
    async fn finish(self, wire: &mut Wire) -> Result<()> {
        match &wire.answers().await?[..] {
            [Answer { tag, .. }, Answer { rows, .. }, ..]
                if *tag == format!("SELECT {}", self.rows) =>
            {
                check_rewritten(rows.iter().flatten().flatten().next())
            }
            _ => Err(malformed()),
        }
    }
}

/// Takes a length and that many bytes. A field that runs off the end moves the cursor out of reach.
#[inline]
pub(super) fn next_field<'a>(block: &'a [u8], cursor: &mut usize) -> Option<&'a [u8]> {
    let start = *cursor;
    *cursor = usize::MAX;
    let (length, rest) = block.get(start..)?.split_first_chunk()?;
    match i32::from_be_bytes(*length) {
        -1 => {
            *cursor = start + 4;
            None
        }
        length => {
            let field = rest.get(..length as usize)?;
            *cursor = start + 4 + field.len();
            Some(field)
        }
    }
}

#[cold]
fn malformed() -> Failure {
    Reason::SourceUnavailable.because("the server sent rows that are not well formed")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::Wire::{Native, Text, Uuid};
    use crate::source::fixtures::{limits, pipe, table};
    use crate::values::ColumnType::{List, Value};

    fn message(tag: u8, body: &[u8]) -> Vec<u8> {
        [&[tag], &(body.len() as u32 + 4).to_be_bytes()[..], body].concat()
    }

    #[test]
    fn fuzzed_answers_never_panic() {
        let array = [1_i32, 0, 23, 2, 1, 4, 7, -1].map(i32::to_be_bytes).concat();
        // Only an array's numerics come in their binary form. This one holds 9.50.
        let numerics = [1_i32, 0, 1700, 1, 1, 12, 2 << 16, 2, (9 << 16) | 5000];
        let numerics = numerics.map(i32::to_be_bytes).concat();
        let fields: [(&str, _, &[u8]); 11] = [
            ("boolean", Native, &[1]),
            ("bigint", Native, &[0; 8]),
            ("decimal(15,2)", Native, b"9.50"),
            ("decimal(38,9)", Text, b"-12345678901234567890.5e3"),
            ("string", Native, "é".as_bytes()),
            ("date", Native, &[0; 4]),
            ("timestamptz", Text, b"2026-12-01 02:00:00.5+09:30 BC"),
            ("double", Text, b"1.5e-3"),
            ("string", Uuid, &[7; 16]),
            ("int[]", Native, &array),
            ("decimal(15,2)[]", Native, &numerics),
        ];
        let kind = |name: &str| match name.strip_suffix("[]") {
            Some(item) => List(item.parse().unwrap()),
            None => Value(name.parse().unwrap()),
        };
        let (table, limits) = (table(fields.map(|(name, wire, _)| (kind(name), wire))), limits());
        let values =
            fields.map(|(.., value)| [&(value.len() as u32).to_be_bytes(), value].concat());
        let row = [&(fields.len() as u16).to_be_bytes()[..], &values.concat()].concat();
        let answer = [
            message(b'T', &[b"\0\x01id\0", &[0; 18][..]].concat()),
            message(DATA_ROW, &row),
            message(b'N', b"Mnote\0\0"),
            message(DATA_ROW, &row),
            message(b'C', b"SELECT 2\0"),
            message(b'D', &[0, 1, 255, 255, 255, 255]),
            message(b'C', b"SELECT 1\0"),
            message(b'Z', b"T"),
        ];
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        lakelift_fuzz::fuzz(&[answer.concat()], |answer| {
            let read = async {
                let (mut wire, builders) = (Wire::new(pipe(answer), false), table.builders());
                wire.run(&[Streamed("", &[])]).await?;
                let mut reader = Reader {
                    table: &table,
                    limits: &limits,
                    builders,
                    cursors: Vec::new(),
                    rows: 0,
                };
                while reader.next_batch(&mut wire).await?.is_some() {}
                reader.finish(&mut wire).await
            };
            runtime.block_on(read).is_ok()
        });
    }
}

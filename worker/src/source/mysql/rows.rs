//! Reads a range as binary rows, a socket buffer at a time.

use bytes::Buf;
use futures::Stream;
use lakelift_crds::report::Reason;

use super::decode::{Decoder, Row};
use super::session::MysqlSession;
use super::wire::{FULL, HEADER, Wire, malformed};
use crate::Result;
use crate::source::{BatchLimits, Scan};
use crate::values::{Batch, Builders};

/// The warning with which a function gives NULL for a result over `max_allowed_packet`.
const TRUNCATED: &str = "1301";

pub(super) fn scan<'a>(
    session: &'a mut MysqlSession,
    scan: Scan<'a>,
) -> impl Stream<Item = Result<Batch>> + 'a {
    async_stream::try_stream! {
        let mut reading = Reading::start(session, &scan).await?;
        while let Some(batch) = reading.next_batch(&mut session.wire).await? {
            yield batch;
        }
        check_warnings(&mut session.wire).await?;
    }
}

struct Reading<'a> {
    limits: &'a BatchLimits,
    builders: Builders,
    decoders: Vec<Decoder>,
    /// The rows of the block in hand.
    rows: Vec<Row>,
}

impl<'a> Reading<'a> {
    async fn start(session: &mut MysqlSession, scan: &'a Scan<'_>) -> Result<Self> {
        session.turn_to(Some(&scan.table.folder)).await?;
        session.wire.prepare(&scan.table.scan_sql(scan.range)?).await?;
        let sent = session.wire.execute().await?;
        if sent.len() != scan.table.columns.len() {
            return Err(malformed());
        }
        let decoders = sent.iter().zip(&scan.table.columns).map(|(sent, column)| {
            Decoder::new(sent, column.column_type.item()).ok_or_else(|| column.retyped())
        });
        Ok(Self {
            limits: &scan.limits,
            builders: scan.table.builders(),
            decoders: decoders.collect::<Result<_>>()?,
            rows: Vec::new(),
        })
    }

    async fn next_batch(&mut self, wire: &mut Wire) -> Result<Option<Batch>> {
        while wire.is_busy() && !self.limits.reached_by(&self.builders) {
            match wire.peek() {
                Some(length) if self.limits.gate.is_large(length) => {
                    if self.builders.rows > 0 {
                        break;
                    }
                    self.large_row(wire, length).await?;
                }
                Some(length) if HEADER + length <= wire.pipe.inbox.len() => {
                    let used = self.decode_block(&wire.pipe.inbox)?;
                    wire.pipe.inbox.advance(used);
                    // What is not a row is the end or an error. Only the end closes a range well.
                    if used == 0 && wire.row().await?.is_some() {
                        return Err(malformed());
                    }
                }
                length => wire.pipe.fill_with_rows(HEADER + length.unwrap_or(0)).await?,
            }
        }
        (self.builders.rows > 0).then(|| self.builders.finish()).transpose()
    }

    /// A row of 16 MiB or more comes in parts, and its size is known only after the last.
    async fn large_row(&mut self, wire: &mut Wire, length: usize) -> Result<()> {
        let gate = &self.limits.gate;
        self.builders.reservation =
            Some(gate.admit((length < FULL).then_some(length), &wire.pipe.pulse).await?);
        let row = loop {
            match wire.part().await? {
                Some(row) => break row,
                None => gate.check(wire.partial.len())?,
            }
        };
        gate.check(row.len())?;
        wire.pipe.shrink();
        self.rows = vec![self.row(0, row.len())];
        self.decode(&row, row.len())
    }

    /// Decodes the whole rows at the start of a block, and says how many bytes they took.
    fn decode_block(&mut self, block: &[u8]) -> Result<usize> {
        let (mut at, most_rows) = (0, self.limits.rows - self.builders.rows);
        self.rows.clear();
        while let Some(&[a, b, c, _, 0x00]) = block[at..].first_chunk() {
            let end = at + HEADER + u32::from_le_bytes([a, b, c, 0]) as usize;
            if end > block.len() || self.limits.gate.is_large(end - at - HEADER) {
                break;
            }
            self.rows.push(self.row(at + HEADER, end));
            at = end;
            if self.rows.len() >= most_rows || self.builders.bytes + at >= self.limits.bytes {
                break;
            }
        }
        self.decode(block, at).map(|()| at)
    }

    /// A row is a zero, a bit for each column's NULL after two spare bits, and the other values.
    #[inline]
    fn row(&self, start: usize, end: usize) -> Row {
        Row { nulls: start + 1, cursor: start + 1 + (self.decoders.len() + 2).div_ceil(8), end }
    }

    fn decode(&mut self, block: &[u8], bytes: usize) -> Result<()> {
        for (index, (builder, decoder)) in
            self.builders.columns.iter_mut().zip(&self.decoders).enumerate()
        {
            decoder.decode(builder, block, &mut self.rows, index);
        }
        if self.rows.iter().any(|row| row.cursor != row.end) {
            return Err(malformed());
        }
        self.builders.rows += self.rows.len();
        self.builders.bytes += bytes;
        Ok(())
    }
}

async fn check_warnings(wire: &mut Wire) -> Result<()> {
    if wire.warnings == 0 {
        return Ok(());
    }
    let warnings = wire.query("SHOW WARNINGS").await?;
    match warnings
        .iter()
        .find(|warning| warning.get(1).is_some_and(|code| code.as_deref() == Some(TRUNCATED)))
    {
        None => Ok(()),
        Some(warning) => Err(Reason::SourceRefused.because(format!(
            "the server dropped a value: {}. Raise its max_allowed_packet",
            warning.last().cloned().flatten().unwrap_or_default()
        ))),
    }
}

#[cfg(test)]
mod tests {
    use mysql_common::constants::ColumnType::*;

    use super::*;
    use crate::source::fixtures::{limits, pipe};
    use crate::values::ColumnType::Value;

    #[test]
    fn fuzzed_answers_never_panic() {
        let fields: [(&str, _, &[u8]); 7] = [
            ("smallint", MYSQL_TYPE_TINY, &[200]),
            ("decimal(20,0)", MYSQL_TYPE_LONGLONG, &[0x7f; 8]),
            ("double", MYSQL_TYPE_DOUBLE, &[0; 8]),
            ("decimal(9,2)", MYSQL_TYPE_NEWDECIMAL, b"\x05-1.25"),
            ("string", MYSQL_TYPE_VAR_STRING, b"\xfc\x02\0ab"),
            ("date", MYSQL_TYPE_DATE, &[4, 0xea, 7, 12, 1]),
            ("timestamp", MYSQL_TYPE_DATETIME, &[11, 0xea, 7, 12, 1, 2, 0, 0, 5, 0, 0, 0]),
        ];
        let definitions = fields.map(|(_, kind, _)| {
            [b"\x03def\0\0\0\x01c\0\x0c\x2d\0\x10\0\0\0", &[kind as u8, 0, 0, 0, 0, 0][..]].concat()
        });
        let (row, end) = (
            [&[0; 3], &fields.map(|own| own.2).concat()[..]].concat(),
            vec![0xfe, 0, 0, 2, 0, 0, 0],
        );
        let packets = [
            &[vec![0, 1, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0]][..],
            &definitions,
            &[vec![7]],
            &definitions,
            &[row.clone(), row, end],
        ];
        let framed = |body: Vec<u8>| [&(body.len() as u32).to_le_bytes()[..], &body].concat();
        let answer = packets.concat().into_iter().flat_map(framed).collect();
        let (types, limits) = (fields.map(|own| own.0.parse().unwrap()), limits());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        lakelift_fuzz::fuzz(&[answer], |answer| {
            let read = async {
                let mut wire = Wire::new(pipe(answer));
                wire.prepare("").await.ok()?;
                let sent = wire.execute().await.ok().filter(|sent| sent.len() == types.len())?;
                let decoders = sent
                    .iter()
                    .zip(types)
                    .map(|(sent, own)| Decoder::new(sent, own))
                    .collect::<Option<_>>()?;
                let builders = Builders::new(types.map(Value));
                let mut reading = Reading { limits: &limits, builders, decoders, rows: Vec::new() };
                while reading.next_batch(&mut wire).await.ok()?.is_some() {}
                Some(())
            };
            runtime.block_on(read).is_some()
        });
    }
}

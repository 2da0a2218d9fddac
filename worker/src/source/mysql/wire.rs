//! MySQL's packets on one socket.

use std::io;

use bytes::{Buf, BufMut, BytesMut};
use lakelift_crds::report::{Failure, Reason};
use mysql_common::io::ParseBuf;
use mysql_common::packets::Column;

use crate::Result;
use crate::source::Rows;
use crate::source::pipe::{Pipe, lost};
use crate::source::relation::shaped;

/// A length of three bytes, and a sequence number.
pub(super) const HEADER: usize = 4;
/// A packet of this length goes on in the next.
pub(super) const FULL: usize = 0xFF_FFFF;

const QUIT: u8 = 0x01;
const QUERY: u8 = 0x03;
const PREPARE: u8 = 0x16;
const EXECUTE: u8 = 0x17;
const CLOSE: u8 = 0x19;
const OK: u8 = 0x00;
const END: u8 = 0xFE;
const ERROR: u8 = 0xFF;

/// What the next packet is. Knowing this, any answer can be read to its end from any point.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Expect {
    Nothing,
    Result,
    Prepared,
    Definitions { left: u64, then_rows: bool },
    Rows,
}

/// A session as the server lists it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Identity {
    pub(super) id: u64,
    /// The server's name, and the client's address and port.
    ends: String,
}

pub(super) struct Wire {
    pub(super) pipe: Pipe,
    pub(super) identity: Identity,
    pub(super) is_mariadb: bool,
    sequence: u8,
    expect: Expect,
    /// The parts so far of a packet that comes in several.
    pub(super) partial: BytesMut,
    /// Whether more parts follow. They count even after `partial` is thrown away.
    continued: bool,
    /// The prepared statement, which is closed with the next command.
    statement: Option<u32>,
    /// How many warnings the last result ended with.
    pub(super) warnings: u16,
}

impl Wire {
    pub(super) fn new(pipe: Pipe) -> Self {
        let (partial, expect) = (BytesMut::new(), Expect::Nothing);
        Self {
            pipe,
            identity: Identity::default(),
            is_mariadb: false,
            sequence: 0,
            expect,
            partial,
            continued: false,
            statement: None,
            warnings: 0,
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.expect != Expect::Nothing
    }

    /// Sends the next packet of a conversation.
    pub(super) async fn send(&mut self, payload: &[u8]) -> Result<()> {
        self.put(payload);
        self.pipe.flush().await
    }

    pub(super) fn put(&mut self, mut payload: &[u8]) {
        self.sequence = mysql_common::proto::codec::packet_to_chunks(
            self.sequence,
            &mut payload,
            &mut self.pipe.outbox,
        );
    }

    /// Goes on with a conversation that began on the bare socket.
    pub(super) fn follow(&mut self, sequence: u8) {
        self.sequence = sequence;
    }

    fn command(&mut self, code: u8, body: &[u8], expect: Expect) {
        if let Some(id) = self.statement.take_if(|_| code != EXECUTE) {
            self.command(CLOSE, &id.to_le_bytes(), Expect::Nothing);
        }
        (self.sequence, self.expect, self.warnings) = (0, expect, 0);
        self.put(&[&[code], body].concat());
    }

    /// The comment names us in the server's list of sessions.
    async fn submit(&mut self, code: u8, sql: &str, expect: Expect) -> Result<()> {
        self.command(code, format!("/* lakelift */ {sql}").as_bytes(), expect);
        self.pipe.flush().await
    }

    /// Runs one statement with few rows. The server is not asked to accept several at once.
    pub(super) async fn query(&mut self, sql: &str) -> Result<Rows> {
        Ok(self.query_with_columns(sql).await?.1)
    }

    pub(super) async fn query_with_columns(&mut self, sql: &str) -> Result<(Vec<Column>, Rows)> {
        self.submit(QUERY, sql, Expect::Result).await?;
        let (columns, mut rows) = (self.columns().await?, Rows::new());
        while let Some(row) = self.row().await? {
            let mut cursor = 0;
            let mut field = |_| match row.get(cursor) {
                Some(0xFB) => {
                    cursor += 1;
                    None
                }
                _ => counted(&row, &mut cursor)
                    .map(|text| String::from_utf8_lossy(text).into_owned()),
            };
            rows.push((0..columns.len()).map(&mut field).collect());
        }
        Ok((columns, rows))
    }

    /// The session with the number that some SQL gives, if there is one.
    pub(super) async fn identify(&mut self, id: &str) -> Result<Option<Identity>> {
        let sql = format!(
            "SELECT id, CONCAT_WS(' ', @@hostname, host) FROM information_schema.processlist WHERE id = {id}"
        );
        let row = shaped(self.query(&sql).await?)?.pop();
        Ok(row.and_then(|[id, ends]| Some(Identity { id: id.parse().ok()?, ends })))
    }

    /// Parses a query, and gives its columns.
    pub(super) async fn prepare(&mut self, sql: &str) -> Result<Vec<Column>> {
        self.submit(PREPARE, sql, Expect::Prepared).await?;
        let reply = self.packet().await?;
        let Some(&[_, a, b, c, d, _, _, p1, p2]) = reply.first_chunk() else {
            return Err(malformed());
        };
        self.statement = Some(u32::from_le_bytes([a, b, c, d]));
        let columns = self.definitions().await?;
        match [p1, p2] {
            [0, 0] => Ok(columns),
            _ => Err(Reason::SourceMismatch.because("the SQL has a `?` outside quotes")),
        }
    }

    /// Runs the prepared query, up to its first row.
    pub(super) async fn execute(&mut self) -> Result<Vec<Column>> {
        let mut body = self.statement.unwrap_or_default().to_le_bytes().to_vec();
        // No cursor, and one iteration.
        body.put_slice(&[0, 1, 0, 0, 0]);
        self.command(EXECUTE, &body, Expect::Result);
        self.pipe.flush().await?;
        self.columns().await
    }

    async fn columns(&mut self) -> Result<Vec<Column>> {
        self.packet().await?;
        self.definitions().await
    }

    async fn definitions(&mut self) -> Result<Vec<Column>> {
        let mut columns = Vec::new();
        while matches!(self.expect, Expect::Definitions { .. }) {
            columns.push(ParseBuf(&self.packet().await?).parse(()).map_err(lost)?);
        }
        Ok(columns)
    }

    pub(super) async fn row(&mut self) -> Result<Option<BytesMut>> {
        if self.expect != Expect::Rows {
            return Ok(None);
        }
        let packet = self.packet().await?;
        Ok(self.is_busy().then_some(packet))
    }

    /// Discards the rest of an answer, and any error that it ends in.
    pub(super) async fn drain(&mut self) -> Result<()> {
        self.pipe.flush().await?;
        while self.is_busy() {
            // Only a row is long enough to come in parts.
            let in_long_row = self.continued;
            self.partial = BytesMut::new();
            if let Some(packet) = self.part().await?.filter(|_| !in_long_row) {
                let _ = self.advance(&packet);
            }
        }
        Ok(())
    }

    pub(super) async fn quit(&mut self) {
        self.command(QUIT, &[], Expect::Nothing);
        self.pipe.part().await;
    }

    /// The next whole packet. The server's error is a failure.
    pub(super) async fn packet(&mut self) -> Result<BytesMut> {
        loop {
            if let Some(packet) = self.part().await? {
                return self.advance(&packet).map(|()| packet);
            }
        }
    }

    /// Reads one part, and gives the packet if that was its last.
    pub(super) async fn part(&mut self) -> Result<Option<BytesMut>> {
        let length = loop {
            match self.peek() {
                Some(length) if HEADER + length <= self.pipe.inbox.len() => break length,
                length => self.pipe.fill(HEADER + length.unwrap_or(0)).await?,
            }
        };
        self.sequence = self.pipe.inbox[3].wrapping_add(1);
        let continues = std::mem::replace(&mut self.continued, length == FULL);
        self.partial.extend_from_slice(&self.pipe.inbox[HEADER..][..length]);
        self.pipe.inbox.advance(HEADER + length);
        if continues && !self.continued {
            self.pipe.shrink();
        }
        Ok((!self.continued).then(|| std::mem::take(&mut self.partial)))
    }

    /// The length of the next part, once its header is here.
    pub(super) fn peek(&self) -> Option<usize> {
        self.pipe.inbox.first_chunk().map(|&[a, b, c, _]| u32::from_le_bytes([a, b, c, 0]) as usize)
    }

    fn advance(&mut self, packet: &[u8]) -> Result<()> {
        let word = |at: usize| {
            packet.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |w| u16::from_le_bytes(*w))
        };
        let definitions = |left, then_rows| match (left, then_rows) {
            (0, true) => Expect::Rows,
            (0, false) => Expect::Nothing,
            _ => Expect::Definitions { left, then_rows },
        };
        self.expect = match (self.expect, packet.first().copied()) {
            (_, Some(ERROR)) => {
                self.expect = Expect::Nothing;
                return Err(server_error(word(1), packet.get(3..).unwrap_or_default()));
            }
            (Expect::Nothing, _) | (Expect::Result, Some(OK)) => Expect::Nothing,
            (Expect::Result, _) => definitions(number(packet, &mut 0).ok_or_else(malformed)?, true),
            (Expect::Prepared, _) => definitions(u64::from(word(5)) + u64::from(word(7)), false),
            (Expect::Definitions { left, then_rows }, _) => definitions(left - 1, then_rows),
            (Expect::Rows, Some(END)) if packet.len() < FULL => {
                // After two counts and the session's status.
                let mut at = 1;
                number(packet, &mut at)
                    .and_then(|_| number(packet, &mut at))
                    .ok_or_else(malformed)?;
                self.warnings = word(at + 2);
                Expect::Nothing
            }
            (Expect::Rows, _) => Expect::Rows,
        };
        Ok(())
    }
}

/// Takes a number of one, three, four or nine bytes.
#[inline]
fn number(block: &[u8], cursor: &mut usize) -> Option<u64> {
    let (first, rest) = block.get(*cursor..)?.split_first()?;
    let width = match first {
        0..=0xFA => {
            *cursor += 1;
            return Some((*first).into());
        }
        0xFC => 2,
        0xFD => 3,
        0xFE => 8,
        _ => return None,
    };
    let mut bytes = [0; 8];
    bytes[..width].copy_from_slice(rest.get(..width)?);
    *cursor += 1 + width;
    Some(u64::from_le_bytes(bytes))
}

/// Takes a length and that many bytes. A field that runs off the end moves the cursor out of reach.
#[inline]
pub(super) fn counted<'a>(block: &'a [u8], cursor: &mut usize) -> Option<&'a [u8]> {
    let length = number(block, cursor).map_or(usize::MAX, |length| length as usize);
    fixed(block, cursor, length)
}

#[inline]
pub(super) fn fixed<'a>(block: &'a [u8], cursor: &mut usize, length: usize) -> Option<&'a [u8]> {
    let start = std::mem::replace(cursor, cursor.saturating_add(length));
    block.get(start..*cursor)
}

#[cold]
pub(super) fn malformed() -> Failure {
    lost(io::Error::other("the server sent a packet that is not well formed"))
}

/// The server's own words, sorted by its error's number into what is worth another try.
fn server_error(code: u16, body: &[u8]) -> Failure {
    // A `#` and five characters of SQLSTATE come first, except before the login.
    let words = body.strip_prefix(b"#").and_then(|rest| rest.get(5..)).unwrap_or(body);
    let reason = match code {
        // Too many sessions, a shutdown, a broken socket, a lock, a kill or a time limit.
        1040
        | 1041
        | 1053
        | 1152
        | 1158..=1161
        | 1203
        | 1205
        | 1226
        | 1317
        | 1927
        | 1969
        | 3024
        | 3169
        | 4031 => Reason::SourceUnavailable,
        // The table was rebuilt after the snapshot, or a deadlock ended the transaction.
        1213 | 1412 => Reason::SnapshotUnavailable,
        1044 | 1045 | 1130 | 1142 | 1143 | 1227 | 1792 | 3159 => Reason::SourceRefused,
        _ => Reason::SourceMismatch,
    };
    reason.because(format!("{} (error {code})", String::from_utf8_lossy(words)))
}

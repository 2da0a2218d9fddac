//! PostgreSQL's messages on one socket. A table's rows stay in the buffer that they arrived in.

use std::io;

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use lakelift_crds::report::{Failure, Reason};
use postgres_protocol::IsNull;
use postgres_protocol::message::backend::{ErrorResponseBody, Header, Message};
use postgres_protocol::message::frontend;

use crate::Result;
use crate::source::Rows;
use crate::source::pipe::{Pipe, lost};

/// The tag and the length that start every message.
pub(super) const HEADER: usize = 5;
pub(super) const DATA_ROW: u8 = b'D';

pub(super) struct Wire {
    pub(super) pipe: Pipe,
    pub(super) encrypted: bool,
    /// The process id and secret that cancel a query.
    pub(super) key: (i32, i32),
    /// Bytes still to come of a row that nobody wants.
    skipping: usize,
    /// Whether statements were sent whose last answer has not been read.
    busy: bool,
    /// Whether the next description is of rows that the caller reads.
    streaming: bool,
}

/// Statements go one to a message, so a user's SQL cannot smuggle in a second.
#[derive(Clone, Copy)]
pub(super) enum Statement<'a> {
    Run(&'a str),
    Describe(&'a str),
    /// With a format for each column: 0 for text, 1 for binary. It is described, and its rows are left in the pipe.
    Streamed(&'a str, &'a [i16]),
}

impl<'a> Statement<'a> {
    fn sql(self) -> &'a str {
        let (Self::Run(sql) | Self::Describe(sql) | Self::Streamed(sql, _)) = self;
        sql
    }

    fn write(self, out: &mut BytesMut) -> io::Result<()> {
        let bind = |formats: &[i16], out: &mut BytesMut| {
            frontend::bind(
                "",
                "",
                [],
                [(); 0],
                |(), _| Ok(IsNull::Yes),
                formats.iter().copied(),
                out,
            )
            .map_err(|_| io::Error::other("it cannot be bound"))
        };
        frontend::parse("", self.sql(), [], out)?;
        match self {
            Self::Describe(_) => return frontend::describe(b'S', "", out),
            Self::Run(_) => bind(&[], out)?,
            Self::Streamed(_, formats) => {
                bind(formats, out)?;
                frontend::describe(b'P', "", out)?;
            }
        }
        frontend::execute("", 0, out)
    }
}

/// A column of a described query.
pub(super) struct Field {
    pub(super) name: String,
    pub(super) type_id: u32,
    pub(super) modifier: i32,
}

/// The answer to one statement.
#[derive(Default)]
pub(super) struct Answer {
    pub(super) rows: Rows,
    pub(super) fields: Vec<Field>,
    /// As in `SELECT 12`.
    pub(super) tag: String,
}

impl Wire {
    pub(super) fn new(pipe: Pipe, encrypted: bool) -> Self {
        Self { pipe, encrypted, key: (0, 0), skipping: 0, busy: false, streaming: false }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.busy
    }

    pub(super) async fn send(
        &mut self,
        write: impl FnOnce(&mut BytesMut) -> io::Result<()>,
    ) -> Result<()> {
        let mut message = BytesMut::new();
        write(&mut message).map_err(unsendable)?;
        self.pipe.outbox.unsplit(message);
        self.pipe.flush().await
    }

    /// Sends statements in one round trip. After one fails, the server skips the rest.
    pub(super) async fn submit(&mut self, statements: &[Statement<'_>]) -> Result<()> {
        if statements.iter().any(|statement| statement.sql().contains('\0')) {
            return Err(unsendable(io::Error::other("it holds a NUL character")));
        }
        self.busy = true;
        self.streaming = statements.iter().any(|own| matches!(own, Statement::Streamed(..)));
        self.send(|out| {
            statements.iter().try_for_each(|statement| statement.write(out))?;
            frontend::sync(out);
            Ok(())
        })
        .await
    }

    pub(super) async fn run(&mut self, statements: &[Statement<'_>]) -> Result<Vec<Answer>> {
        self.submit(statements).await?;
        self.answers().await
    }

    /// Reads answers until the server is ready again, or has described rows that are streamed.
    pub(super) async fn answers(&mut self) -> Result<Vec<Answer>> {
        let (mut answers, mut rows) = (Vec::new(), Rows::new());
        loop {
            match self.receive().await? {
                Message::DataRow(body) => {
                    let text = |range| String::from_utf8_lossy(&body.buffer()[range]).into_owned();
                    rows.push(
                        body.ranges().map(|range| Ok(range.map(text))).collect().map_err(lost)?,
                    );
                }
                Message::CommandComplete(body) => {
                    let (rows, tag) = (std::mem::take(&mut rows), body.tag().map_err(lost)?.into());
                    answers.push(Answer { rows, tag, ..Answer::default() });
                }
                Message::RowDescription(body) => {
                    let fields = body.fields().map(|field| {
                        let (type_id, modifier) = (field.type_oid(), field.type_modifier());
                        Ok(Field { name: field.name().into(), type_id, modifier })
                    });
                    answers.push(Answer {
                        fields: fields.collect().map_err(lost)?,
                        ..Answer::default()
                    });
                    if std::mem::take(&mut self.streaming) {
                        return Ok(answers);
                    }
                }
                Message::NoData | Message::EmptyQueryResponse => answers.push(Answer::default()),
                Message::ErrorResponse(body) => {
                    // The server has stopped by itself, so there is nothing left to cancel. If it
                    // has hung up as well, the next call finds that out.
                    let _ = self.drain().await;
                    return Err(server_error(&body));
                }
                Message::ReadyForQuery(_) => return Ok(answers),
                _ => {}
            }
        }
    }

    /// Discards answers until the server is ready again.
    pub(super) async fn drain(&mut self) -> Result<()> {
        self.pipe.flush().await?;
        while self.busy {
            let skipped = self.skipping.min(self.pipe.inbox.len());
            bytes::Buf::advance(&mut self.pipe.inbox, skipped);
            self.skipping -= skipped;
            match self.peek()? {
                Some((DATA_ROW, length)) => self.skipping = length,
                Some(_) => drop(self.receive().await?),
                None => self.pipe.fill(0).await?,
            }
        }
        Ok(())
    }

    /// Ends the session, and waits until the server's process is gone.
    pub(super) async fn terminate(&mut self) {
        frontend::terminate(&mut self.pipe.outbox);
        self.pipe.part().await;
    }

    pub(super) async fn receive(&mut self) -> Result<Message> {
        loop {
            // Our reads size the buffer, so that a peer that is not PostgreSQL cannot.
            if self.peek()?.is_none_or(|(_, length)| length > self.pipe.inbox.len()) {
                self.pipe.fill(0).await?;
                continue;
            }
            match Message::parse(&mut self.pipe.inbox).map_err(lost)? {
                None | Some(Message::NoticeResponse(_) | Message::ParameterStatus(_)) => {}
                Some(message) => {
                    self.busy &= !matches!(message, Message::ReadyForQuery(_));
                    return Ok(message);
                }
            }
        }
    }

    /// The tag and whole length of the next message, once its header is here.
    pub(super) fn peek(&self) -> Result<Option<(u8, usize)>> {
        let header = Header::parse(&self.pipe.inbox).map_err(lost)?;
        Ok(header.map(|header| (header.tag(), header.len() as usize + 1)))
    }
}

fn unsendable(error: io::Error) -> Failure {
    Reason::InvalidSpec.because(format!("the text cannot be sent to PostgreSQL: {error}"))
}

/// The server's own words, sorted by SQLSTATE into what is worth another try and what is not.
pub(super) fn server_error(body: &ErrorResponseBody) -> Failure {
    let field = |tag: u8| {
        let found = body.fields().find(|field| Ok(field.type_() == tag)).ok().flatten();
        found.map(|field| String::from_utf8_lossy(field.value_bytes()).into_owned())
    };
    let code = field(b'C').unwrap_or_default();
    let mut message = format!("{} (SQLSTATE {code})", field(b'M').unwrap_or_default());
    for more in [field(b'D'), field(b'H')].into_iter().flatten() {
        message = format!("{message}. {}", more.trim_end_matches('.'));
    }
    let reason = match (code.get(..2).unwrap_or(""), code.as_str()) {
        // A standby's conflict with recovery, and a snapshot that is too old, spoil the snapshot.
        (_, "40001" | "72000") => Reason::SnapshotUnavailable,
        ("08" | "40" | "53" | "57" | "58", _) | (_, "25P03" | "25P04" | "55P03") => {
            Reason::SourceUnavailable
        }
        (_, "42501") if field(b'R').as_deref() == Some("check_enable_rls") => {
            message += ". To copy only the rows that this user sees, set allowRowSecurity: true";
            Reason::SourceRefused
        }
        ("28" | "3D", _) | (_, "42501" | "25006") => Reason::SourceRefused,
        (_, "22P05" | "22021") => {
            message +=
                ". To keep the stored bytes, give the column the type `binary` in columnTypes";
            Reason::Unrepresentable
        }
        _ => Reason::SourceMismatch,
    };
    reason.because(message)
}

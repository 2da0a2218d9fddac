//! A socket to a database with its buffers. Rows are decoded where they arrive.
//!
//! All state lives in the struct, so a call that is dropped part-way loses nothing.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use futures::FutureExt;
use lakelift_crds::location::Server;
use lakelift_crds::report::{Failure, Reason};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::Pulse;
use super::endpoint::connect_timeout;
use crate::Result;

const READ_SIZE: usize = 256 << 10;

/// A socket, with TLS or without.
pub(super) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub(super) struct Pipe {
    pub(super) socket: Box<dyn Socket>,
    pub(super) pulse: Pulse,
    pub(super) inbox: BytesMut,
    pub(super) outbox: BytesMut,
    /// Whether the last read of rows found few.
    ahead: bool,
}

impl Pipe {
    pub(super) fn new(socket: Box<dyn Socket>, pulse: Pulse) -> Self {
        Self { socket, pulse, inbox: BytesMut::new(), outbox: BytesMut::new(), ahead: false }
    }

    pub(super) async fn flush(&mut self) -> Result<()> {
        self.ahead = false;
        self.socket.write_all_buf(&mut self.outbox).await.map_err(lost)?;
        self.socket.flush().await.map_err(lost)
    }

    /// Reads once, with room for a message of `length` bytes.
    pub(super) async fn fill(&mut self, length: usize) -> Result<()> {
        let (held, capacity) = (self.inbox.len(), self.inbox.capacity());
        // A large message has its room already, and must not be moved for the sake of a little more.
        if length > capacity || length <= READ_SIZE && capacity - held < READ_SIZE / 4 {
            self.inbox.reserve(length.saturating_sub(held).max(READ_SIZE));
        }
        if self.socket.read_buf(&mut self.inbox).await.map_err(lost)? == 0 {
            return Err(lost(io::Error::other("the server closed it")));
        }
        self.pulse.beat();
        Ok(())
    }

    /// Reads all that has come of a stream of rows.
    ///
    /// Servers send a few kilobytes at a time. Waking for each costs both sides more than the rows
    /// do, so when we are ahead of the server we let a millisecond's worth gather.
    pub(super) async fn fill_with_rows(&mut self, length: usize) -> Result<()> {
        if std::mem::take(&mut self.ahead) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        let before = self.inbox.len();
        self.fill(length).await?;
        // An error here comes again on the next read, after the rows that preceded it.
        while self.has_room()
            && matches!(self.socket.read_buf(&mut self.inbox).now_or_never(), Some(Ok(1..)))
        {
        }
        self.ahead = self.has_room() && self.inbox.len() - before < READ_SIZE / 2;
        Ok(())
    }

    fn has_room(&self) -> bool {
        self.inbox.len() < self.inbox.capacity()
    }

    /// Gives back the memory that a large row took.
    pub(super) fn shrink(&mut self) {
        self.inbox = BytesMut::from(&self.inbox[..]);
    }

    /// Sends a goodbye that is in the outbox, and waits for the server to hang up.
    pub(super) async fn part(&mut self) {
        let mut open = self.flush().await;
        while open.is_ok() {
            self.inbox.clear();
            open = self.fill(0).await;
        }
    }
}

pub(super) async fn dial(server: &Server) -> Result<TcpStream> {
    let socket =
        TcpStream::connect((server.host.as_str(), server.port)).await.map_err(unreachable)?;
    socket.set_nodelay(true).map_err(lost)?;
    let keepalive = socket2::TcpKeepalive::new().with_time(Duration::from_secs(30));
    socket2::SockRef::from(&socket).set_tcp_keepalive(&keepalive).map_err(lost)?;
    Ok(socket)
}

/// Gives a login its time limit, and its failure the server's name.
pub(super) async fn log_in<T>(
    scheme: &str,
    server: &Server,
    login: impl Future<Output = Result<T>>,
) -> Result<T> {
    let limit = connect_timeout(server);
    let timed = tokio::time::timeout(limit, login).await;
    let logged_in =
        timed.unwrap_or_else(|_| Err(unreachable(format!("no answer in {} s", limit.as_secs()))));
    logged_in.map_err(|Failure { reason, message }| {
        let (address, database) = (server.address(), &server.database);
        reason.because(format!("cannot connect to {scheme}://{address}/{database}: {message}"))
    })
}

pub(super) fn lost(error: io::Error) -> Failure {
    Reason::SourceUnavailable.because(format!("the connection broke: {error}"))
}

pub(super) fn unreachable(cause: impl std::fmt::Display) -> Failure {
    Reason::SourceUnavailable
        .because(format!("{cause}. Check the host and port, and that the server is up"))
}

pub(super) fn refused(message: &str) -> Failure {
    Reason::SourceRefused.because(message)
}

/// Says of a server's final word on a login where to look.
pub(super) fn login_refused(failure: &Failure) -> Failure {
    refused(&format!("{failure}. Check the connection's url and Secret"))
}

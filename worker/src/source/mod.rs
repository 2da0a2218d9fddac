//! Databases. Each is a folder behind [`Source`] and [`Session`], which make one attempt at
//! whatever they are asked. Retries, stalls and rate limits are the caller's business.
//!
//! A failure's reason tells the caller what to do. `SourceUnavailable` is worth another try,
//! `SnapshotUnavailable` needs a new snapshot, and the rest are final.

mod blocking;
mod cut;
mod endpoint;
#[cfg(test)]
mod fixtures;
mod mysql;
mod oracle;
mod pipe;
mod postgres;
mod range;
mod relation;
mod signals;
mod sqlite;
mod table;
mod tls;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use lakelift_crds::location::Database;
use lakelift_crds::report::Reason;
use lakelift_crds::spec::Consistency;

use crate::values::{Batch, Builders};
use crate::{Meter, Result};
pub(crate) use endpoint::{Endpoint, connect_timeout};
pub(crate) use range::{Range, Tally};
pub(crate) use relation::{Address, Kind, Listing, Reading, Relation, Segment, SourceColumn, Wire};
pub(crate) use signals::{Gate, Pulse};
pub(crate) use table::{Column, Dialect, KeyColumn, Part, Table, enclose};
pub(crate) use tls::client_config;

/// The rows of a small answer, as text.
pub(crate) type Rows = Vec<Vec<Option<String>>>;

/// How a source is to be read.
#[derive(Clone)]
pub(crate) struct Setup {
    pub(crate) consistency: Consistency,
    /// How many sessions will be asked for.
    pub(crate) sessions: usize,
    pub(crate) stall_timeout: Duration,
    /// The snapshot of finished work, for a source that can go back to it.
    pub(crate) earlier: Option<String>,
    /// To join the snapshot of another process, what its `Source::ticket` gave.
    pub(crate) ticket: Ticket,
    pub(crate) meter: Meter,
}

/// Names a snapshot in a source's own terms. Empty if there is none to join.
pub(crate) type Ticket = Vec<String>;

/// A source whose sessions all see one instant, unless `consistency` is `perChunk`.
pub(crate) fn open(endpoint: &Endpoint, setup: Setup) -> Result<Arc<dyn Source>> {
    Ok(match &endpoint.database {
        Database::Postgres(server) => Arc::new(postgres::Postgres::new(server, endpoint, setup)?),
        Database::Mysql(server) => Arc::new(mysql::Mysql::new(server, endpoint, setup)?),
        Database::Oracle(server) => Arc::new(oracle::Oracle::new(server, endpoint, setup)?),
        Database::Cassandra(_) => {
            return Err(Reason::InvalidSpec.because("Cassandra can be loaded, but not dumped"));
        }
        Database::Sqlite(path) => {
            Arc::new(sqlite::Sqlite::new(endpoint.folder.join(path), setup.consistency))
        }
    })
}

#[async_trait]
pub(crate) trait Source: Send + Sync {
    fn dialect(&self) -> &'static dyn Dialect;

    /// The first session takes the snapshot, and must be open before the others are asked for.
    /// They join it, or fail with `SnapshotUnavailable`.
    async fn connect(&self, pulse: Pulse) -> Result<Box<dyn Session>>;

    /// Lets other processes join the snapshot, if they can, while a session of ours is in it.
    fn ticket(&self) -> Option<Ticket> {
        None
    }

    /// Whether a new snapshot would be lost in the same way as this one, given that failure's words.
    fn would_lose_again(&self, _lost: &str) -> bool {
        false
    }

    /// Ends any session that the source opened ahead and was never asked for.
    async fn close(&self) {}
}

/// One read-only session. Any call may be dropped part-way, if `recover` or `close` comes next.
#[async_trait]
pub(crate) trait Session: Send {
    /// Names the snapshot. Two that have the same name show the same rows.
    fn instant(&self) -> Option<String>;

    async fn list(&mut self) -> Result<Vec<Listing>>;

    /// Describes the `wanted` tables, in order. A table takes in the rows of those that inherit
    /// from it, unless they are in `apart`.
    async fn describe(&mut self, wanted: &[Listing], apart: &[Listing]) -> Result<Vec<Relation>>;

    /// A row for each column of each foreign key, in order: the table's id, the key's name, the
    /// column, the parent's id and the parent's column.
    async fn foreign_keys(&mut self) -> Result<Vec<[String; 5]>>;

    /// The columns of a query, which is parsed but not run.
    async fn describe_query(&mut self, sql: &str) -> Result<Vec<SourceColumn>>;

    /// Runs a query over a table that gives few rows.
    async fn query(&mut self, table: &Table, sql: &str) -> Result<Rows>;

    /// How the server would run a query, in its own words.
    async fn explain(&mut self, table: &Table, sql: &str) -> Result<String>;

    /// How many rows the server's planner expects a query to give, if its plan says.
    async fn estimate(&mut self, table: &Table, sql: &str) -> Result<Option<u64>> {
        let plan = self.explain(table, sql).await?;
        Ok(plan
            .split_once(" rows=")
            .and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok()))
    }

    /// A key strictly inside the range, about `rows` rows from its start, if it has that many.
    async fn cut(
        &mut self,
        table: &Table,
        range: &Range,
        rows: u64,
    ) -> Result<Option<Vec<String>>> {
        cut::by_key(self, table, range, rows).await
    }

    /// Reads a range. A stream that ends without an error has delivered every row.
    fn scan<'a>(&'a mut self, scan: Scan<'a>) -> BoxStream<'a, Result<Batch>>;

    /// Whether a range has just the rows that it had in the snapshot `since`, if that can be known.
    async fn still_holds(
        &mut self,
        _: &Table,
        _: &Range,
        _since: &str,
        _: Tally,
    ) -> Result<Option<bool>> {
        Ok(None)
    }

    /// Shows that the session lives, to us and to the server.
    async fn ping(&mut self) -> Result<()>;

    /// After an error or a dropped call: stops what is running, and keeps the snapshot.
    async fn recover(&mut self) -> Result<()>;

    /// Stops what is running, and returns when the server has ended the session.
    async fn close(&mut self);
}

/// A range to read, and the shape of the batches to give.
#[derive(Clone)]
pub(crate) struct Scan<'a> {
    pub(crate) table: &'a Table,
    pub(crate) range: &'a Range,
    pub(crate) limits: BatchLimits,
}

#[derive(Clone)]
pub(crate) struct BatchLimits {
    pub(crate) rows: usize,
    pub(crate) bytes: usize,
    pub(crate) gate: Gate,
}

impl BatchLimits {
    fn reached_by(&self, builders: &Builders) -> bool {
        builders.rows >= self.rows || builders.bytes >= self.bytes || builders.reservation.is_some()
    }
}

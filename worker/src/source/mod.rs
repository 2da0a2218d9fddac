//! Databases. Each is a folder behind [`Source`] and [`Session`], which make one attempt at
//! whatever they are asked. Retries, stalls and rate limits are the caller's business.
//!
//! A failure's reason tells the caller what to do. `SourceUnavailable` is worth another try,
//! `SnapshotUnavailable` needs a new snapshot, and the rest are final.

mod endpoint;
mod postgres;
mod range;
mod relation;
mod signals;
mod sqlite;
mod table;
mod tls;

use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;
use lakelift_crds::location::Database;
use lakelift_crds::spec::Consistency;

use crate::Result;
use crate::values::{Batch, Builders};
pub(crate) use endpoint::Endpoint;
pub(crate) use range::{Range, Tally};
pub(crate) use relation::{Address, Kind, Listing, Reading, Relation, Segment, SourceColumn, Wire};
pub(crate) use signals::{Gate, Pulse};
pub(crate) use table::{Column, Dialect, KeyColumn, Part, Table, enclose};

/// The rows of a small answer, as text.
pub(crate) type Rows = Vec<Vec<Option<String>>>;

/// A source whose sessions all see one instant, unless `consistency` is `perChunk`.
pub(crate) fn open(endpoint: &Endpoint, consistency: Consistency) -> Result<Arc<dyn Source>> {
    Ok(match &endpoint.database {
        Database::Postgres(server) => {
            Arc::new(postgres::Postgres::new(server, endpoint, consistency)?)
        }
        Database::Sqlite(path) => {
            Arc::new(sqlite::Sqlite::new(endpoint.folder.join(path), consistency))
        }
    })
}

#[async_trait]
pub(crate) trait Source: Send + Sync {
    fn dialect(&self) -> &'static dyn Dialect;

    /// How many sessions can share one snapshot.
    fn most_sessions(&self) -> usize {
        usize::MAX
    }

    /// The first session takes the snapshot, and must be open before the others are asked for.
    /// They join it, or fail with `SnapshotUnavailable`.
    async fn connect(&self, pulse: Pulse) -> Result<Box<dyn Session>>;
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

    /// The columns of a query, which is parsed but not run.
    async fn describe_query(&mut self, sql: &str) -> Result<Vec<SourceColumn>>;

    /// Runs a query over a table that gives few rows.
    async fn query(&mut self, table: &Table, sql: &str) -> Result<Rows>;

    async fn explain(&mut self, table: &Table, sql: &str) -> Result<Plan>;

    /// A key strictly inside the range, about `rows` rows from its start, if it has that many.
    async fn cut(
        &mut self,
        table: &Table,
        range: &Range,
        rows: u64,
    ) -> Result<Option<Vec<String>>> {
        cut_by_walking(self, table, range, rows).await
    }

    /// Reads a range. A stream that ends without an error has delivered every row.
    fn scan<'a>(&'a mut self, scan: Scan<'a>) -> BoxStream<'a, Result<Batch>>;

    /// Counts a range, if it can be shown that none of its rows was written after `since`.
    async fn recount(&mut self, _: &Table, _: &Range, _since: &str) -> Result<Option<Tally>> {
        Ok(None)
    }

    /// Shows that the session lives, to us and to the server.
    async fn ping(&mut self) -> Result<()>;

    /// After an error or a dropped call: stops what is running, and keeps the snapshot.
    async fn recover(&mut self) -> Result<()>;

    /// Stops what is running, and returns when the server has ended the session.
    async fn close(&mut self);
}

/// Walks the key's index, so that only the server ever orders or compares keys.
async fn cut_by_walking<S: Session + ?Sized>(
    session: &mut S,
    table: &Table,
    range: &Range,
    rows: u64,
) -> Result<Option<Vec<String>>> {
    let Some(sql) = table.cut_sql(range, rows)? else { return Ok(None) };
    let row = session.query(table, &sql).await?.pop();
    Ok(row.and_then(|values| values.into_iter().collect()))
}

/// How the server would run a query.
pub(crate) struct Plan {
    pub(crate) text: String,
    pub(crate) rows: Option<u64>,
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

//! One MySQL session.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::StreamExt;
use futures::stream::BoxStream;
use lakelift_crds::report::Reason;
use tokio::time::{sleep, timeout};

use super::connect::Connector;
use super::snapshot::ROLLBACK_TO_SAVEPOINT;
use super::wire::{Identity, Wire};
use super::{catalog, rows, types};
use crate::source::pipe::Pipe;
use crate::source::relation::shaped;
use crate::source::{Listing, Relation, Rows, Scan, Session, SourceColumn, Table};
use crate::values::Batch;
use crate::{Meter, Result, lock};

/// How long an idle session may take to come round and kill a query for another.
const PEER: Duration = Duration::from_millis(1200);

pub(super) struct MysqlSession {
    pub(super) connector: Arc<Connector>,
    pub(super) wire: Wire,
    pub(super) instant: Option<String>,
    pub(super) meter: Meter,
    /// The table whose definition the transaction has locked.
    pub(super) locked: Option<String>,
}

impl MysqlSession {
    /// Comes before every statement. A transaction would keep the lock of each table that it has
    /// read until the end of the dump, so it lets go of one when it moves on.
    pub(super) async fn turn_to(&mut self, table: Option<&str>) -> Result<()> {
        let stuck = std::mem::take(&mut *lock(&self.connector.stuck));
        for session in &stuck {
            kill(&mut self.wire, "QUERY", session).await?;
        }
        if self.instant.is_some() && self.locked.is_some() && self.locked.as_deref() != table {
            self.wire.query(ROLLBACK_TO_SAVEPOINT).await?;
        }
        self.locked = table.map(Into::into);
        Ok(())
    }

    /// Only another session can stop a query. One of ours does if it is free, and otherwise one
    /// more is opened for that moment.
    async fn stop_query(&mut self) -> Result<()> {
        lock(&self.connector.stuck).push(self.wire.identity.clone());
        let drained = timeout(PEER, self.wire.drain()).await;
        lock(&self.connector.stuck).retain(|session| *session != self.wire.identity);
        if drained.is_err() {
            self.kill_from_outside("QUERY").await?;
        }
        self.wire.drain().await
    }

    async fn kill_from_outside(&mut self, what: &str) -> Result<()> {
        let _alone = self.connector.killing.lock().await;
        let mut other = self.connector.connect(&self.wire.pipe.pulse).await?;
        kill(&mut other, what, &self.wire.identity).await?;
        while what == "CONNECTION" && is_listed(&mut other, &self.wire.identity).await? {
            sleep(Duration::from_millis(20)).await;
        }
        other.quit().await;
        Ok(())
    }
}

/// After a failover, or behind a balancer, the same number can be someone else's session.
async fn is_listed(wire: &mut Wire, session: &Identity) -> Result<bool> {
    Ok(wire.identify(&session.id.to_string()).await?.as_ref() == Some(session))
}

/// A session that is gone already is no failure.
async fn kill(wire: &mut Wire, what: &str, session: &Identity) -> Result<()> {
    if !is_listed(wire, session).await? {
        return Ok(());
    }
    match wire.query(&format!("KILL {what} {}", session.id)).await {
        Err(failure) if failure.reason == Reason::SourceUnavailable => Err(failure),
        _ => Ok(()),
    }
}

#[async_trait]
impl Session for MysqlSession {
    fn instant(&self) -> Option<String> {
        self.instant.clone()
    }

    async fn list(&mut self) -> Result<Vec<Listing>> {
        catalog::list(&mut self.wire).await
    }

    async fn describe(&mut self, wanted: &[Listing], _: &[Listing]) -> Result<Vec<Relation>> {
        catalog::describe(&mut self.wire, wanted, self.instant.is_some(), &self.meter).await
    }

    async fn foreign_keys(&mut self) -> Result<Vec<[String; 5]>> {
        shaped(self.wire.query(catalog::FOREIGN_KEYS).await?)
    }

    async fn describe_query(&mut self, sql: &str) -> Result<Vec<SourceColumn>> {
        self.turn_to(Some(sql)).await?;
        Ok(self.wire.prepare(sql).await?.iter().map(types::of_result).collect())
    }

    async fn query(&mut self, table: &Table, sql: &str) -> Result<Rows> {
        self.turn_to(Some(&table.folder)).await?;
        self.wire.query(sql).await
    }

    async fn explain(&mut self, table: &Table, sql: &str) -> Result<String> {
        self.turn_to(Some(&table.folder)).await?;
        let (columns, rows) = self.wire.query_with_columns(&format!("EXPLAIN {sql}")).await?;
        let line = |row: Vec<Option<String>>| {
            let known = columns
                .iter()
                .zip(row)
                .filter_map(|(column, value)| Some(format!("{}={}", column.name_str(), value?)));
            known.collect::<Vec<_>>().join(" ")
        };
        Ok(rows.into_iter().map(line).collect::<Vec<_>>().join("\n"))
    }

    fn scan<'a>(&'a mut self, scan: Scan<'a>) -> BoxStream<'a, Result<Batch>> {
        rows::scan(self, scan).boxed()
    }

    async fn ping(&mut self) -> Result<()> {
        self.turn_to(None).await?;
        self.wire.query("DO 1").await.map(drop)
    }

    async fn recover(&mut self) -> Result<()> {
        if self.wire.is_busy() {
            self.stop_query().await?;
        }
        self.wire.pipe.shrink();
        // This fails if the error took the transaction, and the snapshot, with it.
        self.wire
            .query(if self.instant.is_some() { ROLLBACK_TO_SAVEPOINT } else { "DO 1" })
            .await
            .map(drop)
    }

    async fn close(&mut self) {
        if matches!(timeout(Duration::from_millis(200), self.wire.drain()).await, Ok(Ok(()))) {
            return self.wire.quit().await;
        }
        // A query that is sending rows ends as soon as we hang up, which frees its place. From
        // there we make sure of it.
        self.wire.pipe = Pipe::new(Box::new(tokio::io::empty()), self.wire.pipe.pulse.clone());
        sleep(Duration::from_millis(200)).await;
        let _ = self.kill_from_outside("CONNECTION").await;
    }
}

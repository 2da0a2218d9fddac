//! One PostgreSQL session.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::StreamExt;
use futures::stream::BoxStream;
use lakelift_crds::report::Reason;

use super::connect::Connector;
use super::snapshot::{BEGIN, ROLLBACK_TO_SAVEPOINT, SETTINGS, written_since};
use super::wire::Statement::{self, Describe, Run};
use super::wire::{Answer, Wire};
use super::{catalog, literal, rows};
use crate::source::relation::shaped;
use crate::source::{
    Address, Listing, Part, Range, Relation, Rows, Scan, Session, SourceColumn, Table, Tally, cut,
};
use crate::values::Batch;
use crate::{Result, internal, lock};

pub(super) struct PostgresSession {
    pub(super) connector: Arc<Connector>,
    pub(super) wire: Wire,
    pub(super) instant: Option<String>,
}

impl PostgresSession {
    /// Wraps statements so that they leave no lock behind, and with `perChunk` no transaction.
    /// The last answer is the wrapping's.
    pub(super) fn wrap<'a>(
        &self,
        row_security: bool,
        body: &[Statement<'a>],
    ) -> Vec<Statement<'a>> {
        let mut statements = Vec::new();
        if self.instant.is_none() {
            statements.extend([Run(BEGIN), Run(SETTINGS)]);
        }
        if row_security {
            statements.push(Run("SET LOCAL row_security = on"));
        }
        statements.extend(body);
        statements.push(self.rollback());
        statements
    }

    fn rollback(&self) -> Statement<'static> {
        Run(if self.instant.is_some() { ROLLBACK_TO_SAVEPOINT } else { "ROLLBACK" })
    }

    pub(super) async fn ask(
        &mut self,
        row_security: bool,
        statement: Statement<'_>,
    ) -> Result<Answer> {
        let statements = self.wrap(row_security, &[statement]);
        let answers = self.wire.run(&statements).await?;
        answers.into_iter().nth_back(1).ok_or_else(|| internal("the server gave too few answers"))
    }

    /// SQL for the name of a table, among those just read, that the snapshot no longer covers.
    ///
    /// `TRUNCATE` and a rewriting `ALTER TABLE` empty a table even for older snapshots, and
    /// `VACUUM FULL` moves its rows. We hold no lock between ranges, so we look after each. The
    /// catalog is read in the snapshot, and `pg_relation_filenode` in the present.
    pub(super) fn rewritten_sql(&self, part: &Part) -> String {
        match (&part.file, &self.instant) {
            (_, None) => "NULL".into(),
            (Some((name, file)), _) => {
                let (name, file) = (literal(name), literal(file));
                format!("CASE WHEN pg_catalog.pg_relation_filenode({name}::regclass) <> {file} THEN {name} END")
            }
            // Behind a view, a query or a parent, only our own locks tell which tables were read.
            (None, _) => "(SELECT l.relation::regclass FROM pg_catalog.pg_locks l \
                LEFT JOIN pg_catalog.pg_class c ON c.oid = l.relation \
                WHERE l.pid = pg_catalog.pg_backend_pid() AND l.locktype = 'relation' \
                AND pg_catalog.pg_get_indexdef(l.relation) IS NULL \
                AND (c.oid IS NULL OR c.relfilenode NOT IN (0, pg_catalog.pg_relation_filenode(c.oid))) LIMIT 1)"
                .into(),
        }
    }

    /// Behind a connection that went silent, the server would keep our session, and its locks, for
    /// hours. It would count against `maxSessions` too.
    pub(super) async fn end_abandoned(&mut self) -> Result<()> {
        let processes = std::mem::take(&mut *lock(&self.connector.abandoned));
        for process in processes {
            let sql = format!(
                "SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_get_activity({process}) \
                 WHERE pid <> pg_catalog.pg_backend_pid() AND application_name = pg_catalog.current_setting('application_name')"
            );
            if self.ask(false, Run(&sql)).await.is_err() {
                self.recover().await?;
            }
        }
        Ok(())
    }

    /// A cancel that comes between two of our statements is lost, so it is repeated.
    async fn stop_query(&mut self) -> Result<()> {
        while self.wire.is_busy() {
            self.connector.cancel(&mut self.wire).await?;
            if let Ok(drained) =
                tokio::time::timeout(Duration::from_secs(1), self.wire.drain()).await
            {
                drained?;
            }
        }
        Ok(())
    }
}

pub(super) fn check_rewritten(name: Option<&String>) -> Result<()> {
    let lost = |name| {
        Reason::SnapshotUnavailable
            .because(format!("{name} was truncated or rewritten after the snapshot"))
    };
    name.map(lost).map_or(Ok(()), Err)
}

#[async_trait]
impl Session for PostgresSession {
    fn instant(&self) -> Option<String> {
        self.instant.clone()
    }

    async fn list(&mut self) -> Result<Vec<Listing>> {
        catalog::list(self).await
    }

    async fn describe(&mut self, wanted: &[Listing], apart: &[Listing]) -> Result<Vec<Relation>> {
        catalog::describe(self, wanted, apart).await
    }

    async fn foreign_keys(&mut self) -> Result<Vec<[String; 5]>> {
        shaped(self.ask(false, Run(catalog::FOREIGN_KEYS)).await?.rows)
    }

    async fn describe_query(&mut self, sql: &str) -> Result<Vec<SourceColumn>> {
        // Describing reads no row, so whether rows are hidden is settled when they are read.
        let fields = self.ask(true, Describe(sql)).await?.fields;
        catalog::query_columns(self, fields).await
    }

    async fn query(&mut self, table: &Table, sql: &str) -> Result<Rows> {
        Ok(self.ask(table.allow_row_security, Run(sql)).await?.rows)
    }

    async fn explain(&mut self, table: &Table, sql: &str) -> Result<String> {
        let lines = self.query(table, &format!("EXPLAIN {sql}")).await?;
        Ok(lines.into_iter().flatten().flatten().collect::<Vec<_>>().join("\n"))
    }

    async fn cut(
        &mut self,
        table: &Table,
        range: &Range,
        rows: u64,
    ) -> Result<Option<Vec<String>>> {
        let part = table.part(range)?;
        let Some(Address::Pages(pages)) = part.address else {
            return cut::by_key(self, table, range, rows).await;
        };
        let page =
            |key: &[String]| key.first()?.strip_prefix('(')?.strip_suffix(",0)")?.parse().ok();
        let from: u64 = range.from.as_ref().and_then(|bound| page(&bound.key)).unwrap_or(0);
        let to = range.to.as_ref().and_then(|bound| page(&bound.key)).unwrap_or(pages);
        let step = (rows as f64 * pages as f64 / part.rows.max(1) as f64) as u64;
        let cut = from.saturating_add(step.max(1));
        Ok((cut < to).then(|| vec![format!("({cut},0)")]))
    }

    fn scan<'a>(&'a mut self, scan: Scan<'a>) -> BoxStream<'a, Result<Batch>> {
        rows::scan(self, scan).boxed()
    }

    /// Rows that the old snapshot saw, and as many as it saw, are the rows that it saw.
    async fn still_holds(
        &mut self,
        table: &Table,
        range: &Range,
        since: &str,
        then: Tally,
    ) -> Result<Option<bool>> {
        let part = table.part(range)?;
        let written = self.instant.as_deref().and_then(|now| written_since(since, now));
        let Some(written) = written.filter(|_| part.file.is_some()) else { return Ok(None) };
        let witness = table.witness.as_ref().map_or("0", |witness| &witness.sql);
        let list = format!(
            "count(*), coalesce(sum({witness}), 0), count(*) FILTER (WHERE {written}), {}",
            self.rewritten_sql(part)
        );
        let row = self.query(table, &table.select(&list, range)?).await?.pop().unwrap_or_default();
        let [Some(rows), Some(witness), Some(written), rewritten] = &row[..] else {
            return Ok(None);
        };
        check_rewritten(rewritten.as_ref())?;
        Ok(Some(
            *rows == then.rows.to_string()
                && *witness == then.witness.to_string()
                && written == "0",
        ))
    }

    async fn ping(&mut self) -> Result<()> {
        self.end_abandoned().await?;
        self.wire.run(&[Run("SELECT 1")]).await.map(drop)
    }

    async fn recover(&mut self) -> Result<()> {
        self.stop_query().await?;
        self.wire.pipe.shrink();
        self.wire.run(&[self.rollback()]).await.map(drop)
    }

    async fn close(&mut self) {
        let process = self.wire.key.0;
        lock(&self.connector.abandoned).push(process);
        if self.stop_query().await.is_ok() {
            self.wire.terminate().await;
            lock(&self.connector.abandoned).retain(|&other| other != process);
        }
    }
}

//! One Oracle session.

use async_trait::async_trait;
use futures::stream::BoxStream;
use lakelift_crds::report::Reason;
use oracledb::Connection;

use super::connect::failure;
use super::{catalog, decode, types};
use crate::source::blocking::Blocking;
use crate::source::relation::shaped;
use crate::source::{
    Address, Listing, Pulse, Range, Relation, Rows, Scan, Session, SourceColumn, Table, cut,
};
use crate::values::Batch;
use crate::{Result, internal};

const NOW: &str = "SELECT SYS_CONTEXT('USERENV', 'DB_UNIQUE_NAME') || '.' || SYS_CONTEXT('USERENV', 'CON_NAME'), \
                   DBMS_FLASHBACK.GET_SYSTEM_CHANGE_NUMBER FROM dual";
const DISABLE: &str = "BEGIN DBMS_FLASHBACK.DISABLE; END;";

pub(super) struct OracleSession {
    connection: Blocking<Connection>,
    /// The database's name and the SCN.
    snapshot: Option<(String, u64)>,
}

impl OracleSession {
    pub(super) fn new(connection: Connection, pulse: Pulse) -> Self {
        Self { connection: Blocking::new(connection, pulse), snapshot: None }
    }

    /// Puts the session back to a known instant of this database, or else to the present one.
    ///
    /// Unlike `AS OF SCN`, this also covers the tables in a user's `where` and `query`.
    pub(super) async fn flash_back(&mut self, known: Option<String>) -> Result<String> {
        let snapshot = self.connection.call(move |connection| {
            let now = rows(connection, NOW).map_err(|refusal| match refusal.reason {
                Reason::SourceUnavailable | Reason::SourceStalled => refusal,
                _ => Reason::SourceRefused.because(format!(
                    "cannot take a snapshot: {refusal}. Grant the user EXECUTE on DBMS_FLASHBACK, or set consistency: perChunk"
                )),
            });
            let [database, now] = shaped(now?)?.pop().unwrap_or_default();
            let scn = choose_scn(known.as_deref(), &database, now.parse().map_err(internal)?);
            run(connection, &enable(scn)).map(|()| (database, scn))
        });
        self.snapshot = Some(snapshot.await?);
        self.instant().ok_or_else(|| internal("there is no snapshot"))
    }
}

/// A known SCN holds if it is this database's, and is not in its future, as after a restore.
pub(super) fn choose_scn(known: Option<&str>, database: &str, now: u64) -> u64 {
    let known =
        known.and_then(|instant| instant.strip_prefix(database)?.strip_prefix('@')?.parse().ok());
    known.map_or(now, |scn: u64| scn.min(now))
}

fn enable(scn: u64) -> String {
    format!("BEGIN DBMS_FLASHBACK.ENABLE_AT_SYSTEM_CHANGE_NUMBER({scn}); END;")
}

fn run(connection: &Connection, sql: &str) -> Result<()> {
    connection.execute(sql, &[]).map(drop).map_err(failure)
}

/// Runs a query of text and numbers.
pub(super) fn rows(connection: &Connection, sql: &str) -> Result<Rows> {
    let read = || -> Result<Rows, oracledb::Error> {
        let statement =
            connection.statement(sql)?.exclude_from_cache().fetch_array_size(1000).build()?;
        let text =
            |row: oracledb::Row| (0..row.columns().len()).map(|index| row.get(index)).collect();
        statement.query(&[])?.map(|row| text(row?)).collect()
    };
    read().map_err(failure)
}

/// The extent that starts about `rows` rows into a range whose own ends are extents.
pub(super) fn cut_by_extents(
    extents: &[(String, u64)],
    all_rows: u64,
    range: &Range,
    rows: u64,
) -> Option<String> {
    let place = |key: &[String]| extents.iter().position(|(start, _)| key.first() == Some(start));
    let from = range.from.as_ref().map_or(Some(0), |bound| place(&bound.key))?;
    let to = range.to.as_ref().map_or(Some(extents.len()), |bound| place(&bound.key))?;
    let all_blocks: u64 = extents.iter().map(|(_, blocks)| blocks).sum();
    let mut wanted = (rows as f64 * all_blocks as f64 / all_rows.max(1) as f64) as u64;
    extents.get(from..to)?.windows(2).find_map(|pair| {
        wanted = wanted.saturating_sub(pair[0].1);
        (wanted < pair[1].1).then(|| pair[1].0.clone())
    })
}

#[async_trait]
impl Session for OracleSession {
    fn instant(&self) -> Option<String> {
        self.snapshot.as_ref().map(|(database, scn)| format!("{database}@{scn}"))
    }

    async fn list(&mut self) -> Result<Vec<Listing>> {
        self.connection.call(|connection| catalog::list(&|sql| rows(connection, sql))).await
    }

    async fn describe(&mut self, wanted: &[Listing], _: &[Listing]) -> Result<Vec<Relation>> {
        let wanted = wanted.to_vec();
        self.connection
            .call(move |connection| catalog::describe(&|sql| rows(connection, sql), &wanted))
            .await
    }

    async fn foreign_keys(&mut self) -> Result<Vec<[String; 5]>> {
        shaped(self.connection.call(|connection| rows(connection, catalog::FOREIGN_KEYS)).await?)
    }

    async fn describe_query(&mut self, sql: &str) -> Result<Vec<SourceColumn>> {
        let sql = sql.to_owned();
        let describe = move |connection: &mut Connection| {
            let statement = connection
                .statement(&sql)
                .and_then(|s| s.exclude_from_cache().fetch_lobs().build());
            let mut statement = statement.map_err(failure)?;
            // Oracle carries out DDL as it parses it.
            if !statement.is_query() {
                return Err(Reason::SourceMismatch.because("it is not a SELECT"));
            }
            statement.ensure_fully_parsed().map_err(failure)?;
            Ok(statement.out_metadata().iter().map(types::of_result).collect())
        };
        self.connection.call(describe).await
    }

    async fn query(&mut self, _: &Table, sql: &str) -> Result<Rows> {
        let sql = sql.to_owned();
        self.connection.call(move |connection| rows(connection, &sql)).await
    }

    /// A plan goes through the session's own temporary table, which it cannot write in the past.
    async fn explain(&mut self, _: &Table, sql: &str) -> Result<String> {
        let (explain, scn) =
            (format!("EXPLAIN PLAN FOR {sql}"), self.snapshot.as_ref().map(|snapshot| snapshot.1));
        let plan = self.connection.call(move |connection| {
            scn.map_or(Ok(()), |_| run(connection, DISABLE))?;
            let plan = run(connection, &explain)
                .and_then(|()| rows(connection, "SELECT * FROM TABLE(DBMS_XPLAN.DISPLAY())"));
            let back = connection
                .rollback()
                .map_err(failure)
                .and_then(|()| scn.map_or(Ok(()), |scn| run(connection, &enable(scn))));
            // A session that stayed in the present must never read again.
            back.inspect_err(|_| drop(connection.close())).and(plan)
        });
        Ok(plan.await?.into_iter().flatten().flatten().collect::<Vec<_>>().join("\n"))
    }

    /// A plan costs several round trips here, and is not asked for on the way.
    async fn estimate(&mut self, _: &Table, _: &str) -> Result<Option<u64>> {
        Ok(None)
    }

    async fn cut(
        &mut self,
        table: &Table,
        range: &Range,
        rows: u64,
    ) -> Result<Option<Vec<String>>> {
        let part = table.part(range)?;
        match &part.address {
            Some(Address::Extents(extents)) => {
                Ok(cut_by_extents(extents, part.rows, range, rows).map(|start| vec![start]))
            }
            _ => cut::by_key(self, table, range, rows).await,
        }
    }

    fn scan<'a>(&'a mut self, scan: Scan<'a>) -> BoxStream<'a, Result<Batch>> {
        self.connection.scan(scan, decode::read)
    }

    async fn ping(&mut self) -> Result<()> {
        self.connection.call(|connection| connection.ping().map_err(failure)).await
    }

    /// A dropped scan ends at its next batch, and a silent call at the driver's own time limit.
    async fn recover(&mut self) -> Result<()> {
        self.ping().await
    }

    async fn close(&mut self) {
        // A session that cannot log off has lost its socket, and so has ended.
        let _ = self.connection.call(|connection| connection.close().map_err(failure)).await;
    }
}

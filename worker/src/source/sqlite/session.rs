//! One SQLite connection, used from a blocking thread.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use futures::stream::BoxStream;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::Consistency;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode, InterruptHandle, OpenFlags};
use tokio::task::spawn_blocking;

use super::{catalog, decode};
use crate::source::blocking::Blocking;
use crate::source::relation::shaped;
use crate::source::{Listing, Pulse, Relation, Rows, Scan, Session, SourceColumn, Table};
use crate::values::Batch;
use crate::{Result, internal};

pub(super) struct SqliteSession {
    connection: Blocking<Connection>,
    interrupt: InterruptHandle,
    instant: Option<String>,
}

impl SqliteSession {
    pub(super) async fn open(
        path: PathBuf,
        consistency: Consistency,
        pulse: Pulse,
    ) -> Result<Self> {
        let shown = path.display().to_string();
        let opened = spawn_blocking(move || open(&path, consistency)).await.map_err(internal)?;
        let (connection, instant) = opened.map_err(|Failure { reason, message }| match reason {
            Reason::SourceUnavailable => reason.because(format!("cannot open {shown}: {message}")),
            _ => Reason::SourceRefused.because(format!(
                "cannot open {shown}: {message}. Check the connection's url; a relative path starts at the manifest"
            )),
        })?;
        let interrupt = connection.get_interrupt_handle();
        Ok(Self { connection: Blocking::new(connection, pulse), interrupt, instant })
    }

    async fn call<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.connection.call(|connection| work(connection).map_err(failure)).await
    }
}

fn open(path: &Path, consistency: Consistency) -> Result<(Connection, Option<String>)> {
    let refused = |error: std::io::Error| Reason::SourceRefused.because(error.to_string());
    let path = path.canonicalize().map_err(refused)?;
    let connection =
        Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(failure)?;
    let read_header = "SELECT count(*) FROM sqlite_schema";
    connection.query_row(read_header, [], |_| Ok(())).map_err(failure)?;
    if consistency == Consistency::PerChunk {
        return Ok((connection, None));
    }
    // File times are coarse: a write in the same tick as the last one would leave no trace.
    const TICK: Duration = Duration::from_millis(25);
    let before = stamp(&path);
    if before.iter().any(|(_, time)| !time.elapsed().is_ok_and(|age| age > TICK)) {
        std::thread::sleep(TICK);
    }
    connection.execute_batch("BEGIN").map_err(failure)?;
    connection.query_row(read_header, [], |_| Ok(())).map_err(failure)?;
    let nonce = if before == stamp(&path) && !before.is_empty() { 0 } else { fastrand::u64(1..) };
    let since_1970 =
        |time: &SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let files =
        before.iter().map(|(size, time)| format!("{size}@{}/", since_1970(time).as_nanos()));
    Ok((connection, Some(format!("{}{nonce:x}", files.collect::<String>()))))
}

/// The size and time of the database and its log. Opening either would drop SQLite's own locks.
fn stamp(path: &Path) -> Vec<(u64, SystemTime)> {
    let mut log = path.as_os_str().to_owned();
    log.push("-wal");
    let files = [path, log.as_ref()].into_iter().filter_map(|file| file.metadata().ok());
    files
        .filter(|file| file.len() > 0)
        .filter_map(|file| Some((file.len(), file.modified().ok()?)))
        .collect()
}

pub(super) fn failure(error: rusqlite::Error) -> Failure {
    let reason = match error.sqlite_error_code() {
        Some(
            ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked | ErrorCode::OperationInterrupted,
        ) => Reason::SourceUnavailable,
        _ => Reason::SourceMismatch,
    };
    reason.because(error.to_string())
}

fn text_rows(connection: &Connection, sql: &str) -> rusqlite::Result<Rows> {
    let mut statement = connection.prepare(sql)?;
    let columns = statement.column_count();
    let text = |value: ValueRef<'_>| match value {
        ValueRef::Null => None,
        ValueRef::Integer(number) => Some(number.to_string()),
        ValueRef::Real(number) => Some(format!("{number:?}")),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => String::from_utf8(bytes.into()).ok(),
    };
    statement
        .query_map([], |row| (0..columns).map(|index| row.get_ref(index).map(text)).collect())?
        .collect()
}

#[async_trait]
impl Session for SqliteSession {
    fn instant(&self) -> Option<String> {
        self.instant.clone()
    }

    async fn list(&mut self) -> Result<Vec<Listing>> {
        self.call(catalog::list).await
    }

    async fn describe(&mut self, wanted: &[Listing], _: &[Listing]) -> Result<Vec<Relation>> {
        let wanted = wanted.to_vec();
        self.call(move |db| wanted.iter().map(|listing| catalog::describe(db, listing)).collect())
            .await
    }

    async fn foreign_keys(&mut self) -> Result<Vec<[String; 5]>> {
        shaped(self.call(|db| text_rows(db, catalog::FOREIGN_KEYS)).await?)
    }

    async fn describe_query(&mut self, sql: &str) -> Result<Vec<SourceColumn>> {
        let sql = sql.to_owned();
        self.call(move |db| catalog::query_columns(db, &sql)).await
    }

    async fn query(&mut self, _: &Table, sql: &str) -> Result<Rows> {
        let sql = sql.to_owned();
        self.call(move |db| text_rows(db, &sql)).await
    }

    async fn explain(&mut self, table: &Table, sql: &str) -> Result<String> {
        let steps = self.query(table, &format!("EXPLAIN QUERY PLAN {sql}")).await?;
        let lines: Vec<_> = steps.into_iter().filter_map(|mut step| step.pop()?).collect();
        Ok(lines.join("\n"))
    }

    fn scan<'a>(&'a mut self, scan: Scan<'a>) -> BoxStream<'a, Result<Batch>> {
        self.connection.scan(scan, decode::read)
    }

    async fn ping(&mut self) -> Result<()> {
        Ok(())
    }

    async fn recover(&mut self) -> Result<()> {
        self.interrupt.interrupt();
        let in_snapshot = !self.call(|db| Ok(db.is_autocommit())).await?;
        match in_snapshot == self.instant.is_some() {
            true => Ok(()),
            false => Err(Reason::SnapshotUnavailable.because("the transaction has ended")),
        }
    }

    async fn close(&mut self) {
        self.interrupt.interrupt();
    }
}

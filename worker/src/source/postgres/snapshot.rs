//! One snapshot for all sessions, and the proof that rows have not changed since an older one.

use std::sync::Mutex;

use lakelift_crds::report::Reason;

use super::literal;
use super::wire::Statement::Run;
use super::wire::{Answer, Wire};
use crate::source::Ticket;
use crate::{Result, internal, lock};

pub(super) const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY";

/// Fixes the text of values, and keeps each session to one server process. The settings are local
/// to the transaction, so nothing stays behind on a pooled connection. The DBA's timeouts stand.
///
/// A server whose encoding is `SQL_ASCII` is asked not to check text, so that we can name the row.
pub(super) const SETTINGS: &str = "\
SELECT count(pg_catalog.set_config(name, value, true)) FROM (VALUES
  ('DateStyle', 'ISO'), ('IntervalStyle', 'iso_8601'), ('TimeZone', 'UTC'),
  ('extra_float_digits', '3'), ('bytea_output', 'hex'), ('row_security', 'off'), ('jit', 'off'),
  ('max_parallel_workers_per_gather', '0'),
  ('client_encoding', CASE pg_catalog.getdatabaseencoding() WHEN 'SQL_ASCII' THEN 'SQL_ASCII' END),
  ('client_connection_check_interval', CASE WHEN pg_catalog.version() LIKE '%linux%' THEN '1s' END)
) AS s(name, value) WHERE value IS NOT NULL AND pg_catalog.current_setting(name, true) IS NOT NULL";

/// Rolling back to here ends a failed query and frees its locks, and the snapshot stays.
const SAVEPOINT: &str = "SAVEPOINT lakelift";
pub(super) const ROLLBACK_TO_SAVEPOINT: &str = "ROLLBACK TO SAVEPOINT lakelift";

const EXPORT: &str = "SELECT pg_catalog.pg_export_snapshot(), pg_catalog.txid_current_snapshot()";

/// Transaction ids compare only within one history. With asynchronous commit, a crash can take
/// back what a snapshot saw, so a restart then counts as another history.
const HISTORY: &str = "\
SELECT concat_ws('-', (pg_catalog.pg_control_system()).system_identifier,
  (pg_catalog.pg_control_checkpoint()).timeline_id,
  CASE pg_catalog.current_setting('synchronous_commit')
    WHEN 'off' THEN extract(epoch FROM pg_catalog.pg_postmaster_start_time()) END)";
/// For managed servers that hide their control data.
const UPTIME: &str = "SELECT extract(epoch FROM pg_catalog.pg_postmaster_start_time())";

/// An export dies with its session, so every session exports the snapshot again. It lives as long
/// as any one of them does.
pub(super) struct Snapshot(Mutex<Option<Taken>>);

#[derive(Clone)]
struct Taken {
    instant: String,
    /// As the server prints it.
    text: String,
    exports: Vec<String>,
}

impl Snapshot {
    pub(super) fn new(ticket: &[String]) -> Self {
        let taken = ticket.split_first_chunk().map(|([instant, text], exports)| Taken {
            instant: instant.clone(),
            text: text.clone(),
            exports: exports.into(),
        });
        Self(Mutex::new(taken))
    }

    pub(super) fn ticket(&self) -> Option<Ticket> {
        let Taken { instant, text, exports } = lock(&self.0).clone()?;
        Some([instant, text].into_iter().chain(exports).collect())
    }

    /// Starts a transaction in the snapshot, and gives the snapshot's name.
    pub(super) async fn enter(&self, wire: &mut Wire) -> Result<String> {
        loop {
            let taken = lock(&self.0).clone();
            let Some(taken) = taken else { return self.take(wire).await };
            let Some(export) = taken.exports.last() else {
                return Err(Reason::SnapshotUnavailable
                    .because("every session that held the snapshot has ended"));
            };
            let import = format!("SET TRANSACTION SNAPSHOT {}", literal(export));
            let statements = [Run(BEGIN), Run(&import), Run(SETTINGS), Run(EXPORT), Run(SAVEPOINT)];
            match wire.run(&statements).await.and_then(exported) {
                // After a restart, the same export's name can belong to someone else's snapshot.
                Ok((own, text)) if text == taken.text => {
                    lock(&self.0).iter_mut().for_each(|taken| taken.exports.push(own.clone()));
                    return Ok(taken.instant);
                }
                Err(failure) if failure.reason != Reason::SourceMismatch => return Err(failure),
                _ => {
                    lock(&self.0).iter_mut().for_each(|taken| taken.exports.retain(|e| e != export))
                }
            }
            wire.run(&[Run("ROLLBACK")]).await?;
        }
    }

    async fn take(&self, wire: &mut Wire) -> Result<String> {
        let history = match wire.run(&[Run(HISTORY)]).await {
            Err(failure) if failure.reason != Reason::SourceUnavailable => {
                wire.run(&[Run(UPTIME)]).await?
            }
            history => history?,
        };
        let history = history.into_iter().flat_map(|answer| answer.rows).flatten().flatten().next();
        let answers = wire.run(&[Run(BEGIN), Run(SETTINGS), Run(EXPORT), Run(SAVEPOINT)]).await;
        let (export, text) =
            answers.and_then(exported).map_err(|failure| match failure.reason {
                Reason::SourceUnavailable => failure,
                _ => Reason::SourceRefused.because(format!(
                    "the server cannot export a snapshot: {failure}. Set consistency: perChunk"
                )),
            })?;
        let mut ids = text.split(':');
        let (oldest, next) = (ids.next().unwrap_or_default(), ids.next().unwrap_or_default());
        // A standby does not print which transactions are running, so two snapshots are known to
        // be the same only if none is.
        let nonce = if oldest == next { 0 } else { fastrand::u64(1..) };
        let instant = format!("{}/{oldest}/{nonce:x}", history.unwrap_or_default());
        *lock(&self.0) = Some(Taken { instant: instant.clone(), text, exports: vec![export] });
        Ok(instant)
    }
}

fn exported(answers: Vec<Answer>) -> Result<(String, String)> {
    let row = answers.into_iter().flat_map(|answer| answer.rows).last();
    match row.as_deref() {
        Some([Some(export), Some(text)]) => Ok((export.clone(), text.clone())),
        _ => Err(internal("the server exported no snapshot")),
    }
}

/// SQL that is true of every row that the snapshot `since` may not have seen, if the two snapshots
/// can be compared. It errs towards true: of a transaction that ran beside that snapshot, and of a
/// frozen row whose id has come round again.
pub(super) fn written_since(since: &str, now: &str) -> Option<String> {
    fn parse(instant: &str) -> Option<(&str, u64)> {
        let (history, rest) = instant.split_once('/')?;
        Some((history, rest.split_once('/')?.0.parse().ok()?))
    }
    let ((history, then), (history_now, now)) = (parse(since)?, parse(now)?);
    (history == history_now && now.checked_sub(then)? < 1 << 30).then(|| {
        format!("pg_catalog.age(xmin) BETWEEN 0 AND pg_catalog.age('{}'::xid)", then as u32)
    })
}

#[cfg(test)]
mod tests {
    use super::written_since;

    #[test]
    fn snapshots_compare_only_within_one_history_and_half_a_turn_of_the_ids() {
        let newer = written_since("7-1/4294967301/0", "7-1/4294967400/ab").unwrap();
        assert!(newer.ends_with("age('5'::xid)"), "{newer}");
        assert_eq!(written_since("7-1/100/0", "7-2/200/0"), None);
        assert_eq!(written_since("7-1/200/0", "7-1/100/0"), None);
        assert_eq!(written_since("7-1/100/0", "7-1/3000000000/0"), None);
    }
}

//! One snapshot for all sessions, on a server that cannot export one.
//!
//! The sessions start their transactions together, and must show that nothing was committed
//! between the first and the last. Failing that, they start under a brief lock. Failing that too,
//! one session reads alone.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use futures::future::{join_all, try_join_all};
use lakelift_crds::report::Reason;

use super::connect::Connector;
use super::wire::Wire;
use crate::source::{Pulse, Ticket};
use crate::{Meter, Result, internal, lock};

const START: &str = "START TRANSACTION WITH CONSISTENT SNAPSHOT";
/// Rolling back to here frees the locks that keep a table's definition from changing.
const SAVEPOINT: &str = "SAVEPOINT lakelift";
pub(super) const ROLLBACK_TO_SAVEPOINT: &str = "ROLLBACK TO SAVEPOINT lakelift";

/// MariaDB's counter moves when a transaction first writes and when it commits, with or without a
/// binary log. `UUID_SHORT` holds the server's id and start time.
const MARIADB_POSITION: &str = "\
SELECT CONCAT_WS('-', @@hostname, UUID_SHORT() >> 24, variable_value)
FROM information_schema.global_status WHERE variable_name = 'Innodb_max_trx_id'";
/// A transaction owns its GTID from before it is visible until it is in the executed set. One
/// that is not logged gets none.
const MYSQL_POSITION: &str = "\
SELECT IF(@@log_bin AND @@global.gtid_mode = 'ON' AND @@global.gtid_owned = '', CONCAT(@@server_uuid, '-', @@global.gtid_executed), NULL)";
/// MariaDB tells exactly where in its binary log a snapshot stands, if all writes go through it.
const MARIADB_MARK: &str = "\
SELECT GROUP_CONCAT(variable_value ORDER BY variable_name) FROM information_schema.session_status
WHERE variable_name LIKE 'binlog\\_snapshot\\_%' AND @@log_bin AND (@@log_slave_updates OR @@gtid_slave_pos = '')";
/// The second half fails without `PROCESS`, and then the first would see only our own sessions.
const LONG_QUERIES: &str = "\
SELECT 1 FROM information_schema.processlist WHERE command IN ('Query', 'Execute') AND time > 1
UNION SELECT 1 FROM information_schema.innodb_trx WHERE trx_id < 0";
/// However the sessions fare, writers are held up no longer than this.
const LOCK_LIMIT: Duration = Duration::from_secs(2);

/// A commit moves MariaDB's counter an instant before it shows, so the counter must rest this long.
const QUIET: Duration = Duration::from_millis(25);
const QUIET_TRIES: u32 = 3;
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Snapshot {
    sessions: usize,
    taken: Mutex<Option<Taken>>,
    /// Sessions in the snapshot that no seat has asked for yet.
    spare: Mutex<Vec<Wire>>,
}

#[derive(Clone)]
struct Taken {
    instant: String,
    /// While the server stays here, a new session's snapshot is the same.
    position: Option<String>,
}

impl Snapshot {
    pub(super) fn new(sessions: usize, ticket: &[String]) -> Self {
        let taken = ticket.first_chunk().cloned();
        let taken = taken.map(|[instant, position]| Taken { instant, position: Some(position) });
        Self { sessions, taken: Mutex::new(taken), spare: Mutex::default() }
    }

    /// Good only while nothing is written.
    pub(super) fn ticket(&self) -> Option<Ticket> {
        let Taken { instant, position } = lock(&self.taken).clone()?;
        Some(vec![instant, position?])
    }

    /// A session in the snapshot, and the snapshot's name.
    pub(super) async fn enter(
        &self,
        connector: &Connector,
        pulse: &Pulse,
        meter: &Meter,
    ) -> Result<(Wire, String)> {
        let taken = lock(&self.taken).clone();
        let taken = match taken {
            Some(taken) => taken,
            None => self.take(connector, pulse, meter).await?,
        };
        if let Some(wire) = lock(&self.spare).pop() {
            return Ok((wire, taken.instant));
        }
        if taken.position.is_some() {
            let mut wire = connector.connect(pulse).await?;
            start(&mut wire).await?;
            if position(&mut wire).await? == taken.position {
                return Ok((wire, taken.instant));
            }
            wire.quit().await;
        }
        Err(Reason::SnapshotUnavailable.because(
            "a new session cannot join the snapshot of a database that is being written to",
        ))
    }

    async fn take(&self, connector: &Connector, pulse: &Pulse, meter: &Meter) -> Result<Taken> {
        let mut wires = vec![connector.connect(pulse).await?];
        // The server may allow fewer.
        wires.extend(
            join_all((1..self.sessions).map(|_| connector.connect(pulse)))
                .await
                .into_iter()
                .flatten(),
        );
        let position = match agree(&mut wires).await? {
            Some(position) => position,
            None => {
                if !under_lock(&mut wires).await? {
                    meter.warn(
                        "one session reads alone, because the database is too busy for several to find one snapshot. \
                         Turn on MariaDB's binary log or MySQL's GTIDs, grant RELOAD and PROCESS for a brief lock, \
                         or set consistency: perChunk"
                            .into(),
                    );
                    join_all(wires.split_off(1).iter_mut().map(Wire::quit)).await;
                }
                None
            }
        };
        let instant =
            position.as_ref().map_or(format!("{:x}", fastrand::u128(..)), lakelift_crds::digest);
        *lock(&self.spare) = wires;
        Ok(lock(&self.taken).insert(Taken { instant, position }).clone())
    }

    pub(super) async fn close(&self) {
        let mut spare = std::mem::take(&mut *lock(&self.spare));
        join_all(spare.iter_mut().map(Wire::quit)).await;
    }
}

/// Starts all sessions until they are in one snapshot, and gives its position if that is known.
/// Whatever the outcome, each is left in some snapshot.
async fn agree(wires: &mut [Wire]) -> Result<Option<Option<String>>> {
    let is_mariadb = wires.first().ok_or_else(|| internal("there is no session"))?.is_mariadb;
    if filters_its_log(&mut wires[0]).await {
        try_join_all(wires.iter_mut().map(start)).await?;
        return Ok((wires.len() == 1).then_some(None));
    }
    let (started, mut logged) = (Instant::now(), false);
    for tries in (0..).take_while(|&tries| tries <= QUIET_TRIES || started.elapsed() < PATIENCE) {
        let before =
            if is_mariadb && tries >= QUIET_TRIES { None } else { position(&mut wires[0]).await? };
        if is_mariadb && before.is_some() {
            tokio::time::sleep(QUIET).await;
        }
        try_join_all(wires.iter_mut().map(start)).await?;
        if before.is_some() && before == position(&mut wires[0]).await? {
            return Ok(Some(before));
        }
        let marks = match is_mariadb {
            true => marks(wires).await?,
            false => vec![None],
        };
        if wires.len() == 1 || marks.iter().all(|mark| mark.is_some() && *mark == marks[0]) {
            return Ok(Some(None));
        }
        // With nothing to go by, more tries would not help.
        logged |= before.is_some() && !is_mariadb || marks[0].is_some();
        if tries >= QUIET_TRIES && !logged {
            break;
        }
    }
    Ok(None)
}

/// The server answers from one variable that all its sessions share, so two that ask at once can
/// get each other's mark. Ours ask in turn, and twice, in case a monitor asks too.
async fn marks(wires: &mut [Wire]) -> Result<Vec<Option<String>>> {
    let mut marks = Vec::new();
    for _ in 0..2 {
        for wire in &mut *wires {
            marks.push(optional(wire, MARIADB_MARK).await?);
        }
    }
    Ok(marks)
}

/// Whether some databases' writes go unlogged, and so unseen, as far as the user may ask.
async fn filters_its_log(wire: &mut Wire) -> bool {
    for sql in ["SHOW BINARY LOG STATUS", "SHOW MASTER STATUS"] {
        if let Ok(rows) = wire.query(sql).await {
            return rows
                .iter()
                .flat_map(|row| row.iter().skip(2).take(2))
                .flatten()
                .any(|filter| !filter.is_empty());
        }
    }
    false
}

/// Holds up writers for a few round trips. Granting `RELOAD` and `PROCESS` is the DBA's consent to that.
async fn under_lock(wires: &mut [Wire]) -> Result<bool> {
    // The lock would wait for a long query, and every other session would wait behind it.
    if !wires[0].query(LONG_QUERIES).await.is_ok_and(|long| long.is_empty()) {
        return Ok(false);
    }
    wires[0].query("COMMIT").await?;
    wires[0].query("SET lock_wait_timeout = 1").await?;
    let locked = wires[0].query("FLUSH NO_WRITE_TO_BINLOG TABLES WITH READ LOCK").await.is_ok();
    // A failure drops every session, and the lock with them.
    let started = tokio::time::timeout(LOCK_LIMIT, try_join_all(wires.iter_mut().map(start))).await;
    started.map_err(|_| Reason::SourceUnavailable.because("the sessions were slow to start"))??;
    wires[0].query("UNLOCK TABLES").await?;
    wires[0].query("SET lock_wait_timeout = DEFAULT").await?;
    Ok(locked)
}

async fn start(wire: &mut Wire) -> Result<()> {
    wire.query(START).await?;
    wire.query(SAVEPOINT).await.map(drop)
}

async fn position(wire: &mut Wire) -> Result<Option<String>> {
    optional(wire, if wire.is_mariadb { MARIADB_POSITION } else { MYSQL_POSITION }).await
}

/// One value, from a query that some servers do not understand or allow.
async fn optional(wire: &mut Wire, sql: &str) -> Result<Option<String>> {
    match wire.query(sql).await {
        Err(failure) if failure.reason == Reason::SourceUnavailable => Err(failure),
        rows => Ok(rows.into_iter().flatten().flatten().flatten().next()),
    }
}

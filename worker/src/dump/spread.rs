//! A driver's pass with executors: it holds the snapshot in one session, cuts the tables into
//! leases of about a file each, and shares out the other sessions.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use lakelift_crds::location::Database;
use lakelift_crds::report::Reason;
use lakelift_crds::spec::Consistency;

use super::lease::{Lease, Piece};
use super::resume::layout;
use super::seat::Seat;
use super::{Dump, Remainder, Run};
use crate::fleet::{Hire, Work, after_setback};
use crate::ledger::Unit;
use crate::source::{Source, Table, Ticket};
use crate::step::enter;
use crate::{Fleet, Result};

const MOST_PIECES: usize = 64;
/// A server takes a moment to notice that a session's process has died.
const DYING_SESSION: Duration = Duration::from_millis(1500);

/// The ranges that no executor has.
struct Backlog {
    tables: HashMap<String, Table>,
    /// With how often each has been tried.
    waiting: VecDeque<(Piece, u32)>,
    /// For each table, the rows and bytes in its files so far.
    written: HashMap<String, (u64, u64)>,
    lease_bytes: u64,
}

enum Turn {
    Hired(Hire),
    Ended {
        executor: String,
        lease: Lease,
        tries: u32,
        units: Result<Vec<Unit>>,
    },
    /// So many sessions are known to have ended.
    Freed(usize),
}

impl<'a> Dump<'a> {
    /// The executors, if the source can be shared with them.
    pub(super) fn fleet(&self) -> Option<&'a Fleet> {
        let fleet = self.context.fleet.as_ref()?;
        let sessions = self.spec.connection.max_sessions.min(self.endpoint.most_sessions());
        if sessions < 2 {
            self.context
                .meter
                .warn("the driver reads by itself, because only one session is allowed".into());
        }
        (sessions > 1).then_some(fleet)
    }

    pub(super) async fn spread(
        &self,
        run: &mut Run<'_>,
        fleet: &Fleet,
        source: &dyn Source,
        seat: &mut Seat,
        left: Remainder,
    ) -> Result<()> {
        let ticket = match self.spec.consistency {
            Consistency::Snapshot => source.ticket(),
            Consistency::PerChunk => Some(Ticket::new()),
        };
        let leasing = async {
            let unshared = || Reason::SnapshotUnavailable.because("the snapshot cannot be shared");
            self.lease_all(run, fleet, ticket.ok_or_else(unshared)?, seat, left).await
        };
        let ending = self.context.unless_stopped(leasing).await;
        let is_mysql = matches!(self.endpoint.database, Database::Mysql(_));
        if ending.as_ref().is_err_and(|failure| failure.reason == Reason::SnapshotUnavailable) {
            if is_mysql && self.spec.consistency == Consistency::Snapshot {
                self.context.meter.warn(
                    "the driver reads by itself, because executors cannot join the snapshot of a MySQL \
                     server that is being written to. Use a paused replica, or consistency: perChunk".into(),
                );
                run.fleet = None;
                fleet.demand(0);
            }
            // The next pass shares out the same sessions.
            self.context.stop.run_until_cancelled(fleet.settle()).await;
        }
        ending
    }

    async fn lease_all(
        &self,
        run: &mut Run<'_>,
        fleet: &Fleet,
        ticket: Ticket,
        seat: &mut Seat,
        left: Remainder,
    ) -> Result<()> {
        let (meter, pass, names) = (&self.context.meter, fastrand::u64(..), &run.names);
        let sessions = self.spec.connection.max_sessions - 1;
        let mut backlog =
            Backlog::new(left, self.task.output.target_file_size, sessions.min(fleet.most()));
        if !backlog.waiting.is_empty() {
            seat.idle(fleet.muster(backlog.leases().min(sessions))).await;
            seat.idle(fleet.settle()).await;
        }
        let (mut free, mut running) = (sessions, FuturesUnordered::new());
        let mut freeing = FuturesUnordered::new();
        while !running.is_empty() || !backlog.waiting.is_empty() {
            fleet.demand((running.len() + backlog.leases()).min(sessions));
            let is_retry = backlog.waiting.front().is_some_and(|(_, tries)| *tries > 0);
            let next = async {
                tokio::select! {
                    Some(ended) = running.next() => Ok(ended),
                    Some(freed) = freeing.next() => Ok(freed),
                    hire = fleet.hire(is_retry), if free > 0 && !backlog.waiting.is_empty() => Ok(Turn::Hired(hire)),
                    lost = run.ledger.until_replaced() => Err(lost),
                }
            };
            match seat.idle(next).await? {
                Turn::Hired(hire) => {
                    let own = free.div_ceil((fleet.idle() + 1).min(backlog.leases()));
                    let (pieces, tries) = backlog.take(seat).await?;
                    let lease = Lease {
                        pass,
                        ticket: ticket.clone(),
                        sessions: own,
                        setbacks: run.setbacks,
                        pieces,
                        bases: self.bases.clone(),
                    };
                    free -= own;
                    running.push(async move {
                        let id = hire.id().to_owned();
                        let units = hire.perform(&Work::Dump(lease.clone()), names, meter).await;
                        Turn::Ended { executor: id, lease, tries, units }
                    });
                }
                Turn::Freed(sessions) => free += sessions,
                Turn::Ended { lease, units: Ok(units), .. } => {
                    free += lease.sessions;
                    backlog.learn(&units);
                    enter(units, run.ledger, meter).await?;
                }
                Turn::Ended { executor, lease, mut tries, units: Err(failure) } => {
                    freeing.push(async move {
                        fleet.settle_one(&executor).await;
                        tokio::time::sleep(DYING_SESSION).await;
                        Turn::Freed(lease.sessions)
                    });
                    run.ledger.check_claim().await?;
                    after_setback(failure, &mut tries, meter)?;
                    lease
                        .pieces
                        .into_iter()
                        .rev()
                        .for_each(|piece| backlog.waiting.push_front((piece, tries)));
                }
            }
        }
        Ok(())
    }
}

impl Backlog {
    fn new(left: Remainder, file_bytes: u64, executors: usize) -> Self {
        let mut waiting = VecDeque::new();
        for (table, ranges) in left.tables.iter().zip(left.ranges) {
            let (rows, layout) = (table.rows / ranges.len().max(1) as u64, layout(table));
            for (place, range) in ranges.into_iter().enumerate() {
                let needs_file = place == 0 && !left.with_file.contains(&table.folder);
                let (folder, layout) = (table.folder.clone(), layout.clone());
                waiting.push_back((Piece { folder, layout, range, rows, needs_file }, 0));
            }
        }
        let tables = left.tables.into_iter().map(|table| (table.folder.clone(), table)).collect();
        let mut backlog = Self { tables, waiting, written: HashMap::new(), lease_bytes: 0 };
        // Smaller files than the target, where that is the only way to give each executor work.
        backlog.lease_bytes =
            (backlog.bytes() / executors.max(1) as u64).clamp(file_bytes / 8, file_bytes);
        backlog
    }

    /// A row's size in Parquet, in thousandths of a byte. At first a third of that in the database.
    fn row_size(&self, folder: &str) -> u64 {
        match self.written.get(folder) {
            Some(&(rows, bytes)) if rows > 0 => (bytes.saturating_mul(1000) / rows).max(1),
            _ => self.tables[folder].row_bytes * 333,
        }
    }

    fn bytes_of(&self, piece: &Piece) -> u64 {
        piece.rows.saturating_mul(self.row_size(&piece.folder)) / 1000
    }

    fn bytes(&self) -> u64 {
        self.waiting.iter().map(|(piece, _)| self.bytes_of(piece)).sum()
    }

    /// About how many leases are left.
    fn leases(&self) -> usize {
        (self.bytes().div_ceil(self.lease_bytes) as usize)
            .max(self.waiting.len().div_ceil(MOST_PIECES))
    }

    /// The pieces of the next lease, and how often they have been tried.
    async fn take(&mut self, seat: &mut Seat) -> Result<(Vec<Piece>, u32)> {
        let (mut pieces, mut most_tries, mut bytes) = (Vec::new(), 0, 0);
        while bytes < self.lease_bytes / 2 && pieces.len() < MOST_PIECES {
            let Some((mut piece, tries)) = self.waiting.pop_front() else { break };
            let (table, rows) = (
                &self.tables[&piece.folder],
                (self.lease_bytes * 1000 / self.row_size(&piece.folder)).max(1),
            );
            let key = match table.is_read_whole(rows) {
                true => None,
                false => {
                    let asked = (table, &piece.range, rows);
                    seat.retry(&asked, |session, (table, range, rows)| {
                        session.cut(table, range, *rows)
                    })
                    .await?
                }
            };
            if let Some(range) = key.and_then(|key| piece.range.split_off(key)) {
                let rest = Piece {
                    range,
                    rows: piece.rows.saturating_sub(rows),
                    needs_file: false,
                    ..piece.clone()
                };
                self.waiting.push_front((rest, 0));
                piece.rows = rows;
            }
            (most_tries, bytes) = (most_tries.max(tries), bytes + self.bytes_of(&piece));
            pieces.push(piece);
        }
        Ok((pieces, most_tries))
    }

    fn learn(&mut self, units: &[Unit]) {
        for unit in units {
            let (rows, bytes) = self.written.entry(unit.folder.clone()).or_default();
            *rows += unit.files.iter().map(|file| file.rows).sum::<u64>();
            *bytes += unit.files.iter().map(|file| file.bytes).sum::<u64>();
        }
    }
}

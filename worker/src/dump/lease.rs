//! An executor's part of a dump: some ranges, read under the driver's snapshot into files of their own.

use std::sync::Arc;

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt};
use lakelift_crds::report::Reason;
use serde::{Deserialize, Serialize};

use super::resume::layout;
use super::seat::Seat;
use super::{Dump, Remainder, Terms};
use crate::apply::Bases;
use crate::ledger::{Names, Unit};
use crate::source::{Range, Table, Ticket};
use crate::storage::Storage;
use crate::throttle::Throttle;
use crate::{Result, interrupted};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Lease {
    /// Differs from one pass of a driver to the next.
    pub(super) pass: u64,
    pub(super) ticket: Ticket,
    /// How many sessions it may open. Its share of a rate limit is in step with that.
    pub(super) sessions: usize,
    pub(super) setbacks: u32,
    pub(super) pieces: Vec<Piece>,
    pub(crate) bases: Bases,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Piece {
    /// The table's.
    pub(super) folder: String,
    pub(super) layout: String,
    pub(super) range: Range,
    /// A guess.
    pub(super) rows: u64,
    /// Whether to write a file even if there are no rows.
    pub(super) needs_file: bool,
}

/// The tables as an executor planned them for a pass.
#[derive(Default)]
pub(crate) struct Catalog(Option<(u64, Vec<Table>)>);

impl Dump<'_> {
    /// Has ended its sessions when it returns.
    pub(crate) async fn read_lease(
        &self,
        lease: Lease,
        storage: &Storage,
        names: Names,
        catalog: &mut Catalog,
    ) -> Result<Vec<Unit>> {
        let mut spec = self.spec.clone();
        let (own, all) =
            (lease.sessions as u128, spec.connection.max_sessions.saturating_sub(1).max(1));
        let share = |rate: u64| ((u128::from(rate) * own / all as u128) as u64).max(1);
        spec.connection.max_rows_per_second = spec.connection.max_rows_per_second.map(share);
        spec.connection.max_bytes_per_second = spec.connection.max_bytes_per_second.map(share);
        let dump = Dump::new(self.task, &spec, self.context, self.bases.clone())?;

        let (source, mut seats, budget) =
            dump.seats(lease.sessions, None, lease.ticket.clone(), true)?;
        let halt = self.context.stop.child_token();
        let read = async {
            let left = halt.run_until_cancelled(dump.leased(&lease, &mut seats[0], catalog)).await;
            let terms = Terms {
                storage,
                names,
                // The driver aims a lease at one file. A little more is better than a scrap.
                file_bytes: self.task.output.target_file_size * 3 / 2,
                throttle: Arc::new(Throttle::new(&spec.connection)),
                setbacks: lease.setbacks,
                drafts: &mut Vec::new(),
            };
            let (shared, finished) = dump.shared(left.ok_or_else(interrupted)??, budget, terms)?;
            shared.read(std::mem::take(&mut seats), &halt).await?;
            let units = halt.run_until_cancelled(finished.then(|unit| unit).try_collect()).await;
            units.filter(|_| !halt.is_cancelled()).unwrap_or_else(|| Err(interrupted()))
        };
        let units = read.await;
        join_all(seats.iter_mut().map(Seat::leave)).await;
        source.close().await;
        units
    }

    async fn leased(
        &self,
        lease: &Lease,
        seat: &mut Seat,
        catalog: &mut Catalog,
    ) -> Result<Remainder> {
        let instant = seat.session().await?.instant();
        let tables = match catalog.0.take().filter(|(pass, _)| *pass == lease.pass) {
            Some((_, tables)) => tables,
            None => self.tables(seat).await?.0,
        };
        let known = &catalog.0.insert((lease.pass, tables)).1;
        let mut left = Remainder {
            tables: Vec::new(),
            ranges: Vec::new(),
            with_file: Default::default(),
            instant,
        };
        for pieces in lease.pieces.chunk_by(|a, b| a.folder == b.folder) {
            let folder = &pieces[0].folder;
            let is_same = |table: &&Table| {
                table.folder == *folder
                    && pieces
                        .iter()
                        .all(|own| own.layout == layout(table) && table.part(&own.range).is_ok())
            };
            let table = known.iter().find(is_same).ok_or_else(|| {
                Reason::SnapshotUnavailable
                    .because(format!("the table for {folder} has been altered"))
            })?;
            left.tables
                .push(Table { rows: pieces.iter().map(|own| own.rows).sum(), ..table.clone() });
            left.ranges.push(pieces.iter().map(|own| own.range.clone()).collect());
            if !pieces.iter().any(|own| own.needs_file) {
                left.with_file.insert(folder.clone());
            }
        }
        Ok(left)
    }
}

//! What follows a commit: compaction, and the cleaning of versions that have passed their retention.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use jiff::Timestamp;
use lakelift_crds::report::Reason;

use super::Apply;
use super::edit::{Edit, Workshop};
use crate::Result;
use crate::ledger::{Kept, Ledger, Operation, Position, State};
use crate::table::{Commit, Log, Part, Snapshot};

impl Apply<'_> {
    /// Versions that were superseded before this time need not be kept.
    fn cutoff(&self) -> Timestamp {
        Timestamp::now().saturating_sub(self.output().retention).unwrap_or(Timestamp::MIN)
    }

    /// The store's clock and ours need not agree on what has only just happened.
    fn is_past(&self, time: Timestamp) -> bool {
        self.output().retention.is_zero() || time <= self.cutoff()
    }

    /// Whether time alone has made files needless.
    pub(crate) fn is_due(&self, state: &State) -> bool {
        state.tables.values().any(|table| self.has_expired(table))
    }

    fn has_expired(&self, table: &Kept) -> bool {
        table.superseded.is_some_and(|since| since <= self.cutoff())
            || table.positions.iter().any(|(_, position)| self.forgets(position))
    }

    /// Whether all of a position's deleted keys have been remembered for long enough.
    fn forgets(&self, position: &Position) -> bool {
        let until =
            position.deleted_at.and_then(|at| at.checked_add(self.output().remember_deletes).ok());
        until.is_some_and(|until| until < Timestamp::now())
    }

    /// Looks after the tables that changed since `start`, and those that are due.
    pub(crate) async fn tend(&self, ledger: &mut Ledger, start: Timestamp) -> Result<()> {
        let needs_it = |table: &&Kept| {
            table.superseded.is_some() && table.changed >= start || self.has_expired(table)
        };
        let folders = ledger.state.tables.values().filter(needs_it).map(|own| own.folder.clone());
        let mut tended = Vec::new();
        for folder in folders.collect::<Vec<_>>() {
            let work = self.tend_one(ledger, &folder);
            let what = format!("compacting and cleaning {folder}");
            let work = self.context.meter.timed(&what, work);
            tended.push(self.context.unless_stopped(work).await?);
        }
        if !tended.is_empty() {
            ledger.landed(tended, Vec::new()).await?;
            ledger.keep_published().await?;
        }
        Ok(())
    }

    async fn tend_one(&self, ledger: &mut Ledger, folder: &str) -> Result<Kept> {
        let log = self.log(folder)?;
        let (mut commits, mut base) = self.newest(&log).await?;
        for operation in [Operation::Compact, Operation::Combine] {
            match self.compact(ledger, &base, &commits, operation).await {
                Ok(false) => continue,
                Ok(true) => {}
                Err(lost)
                    if matches!(lost.reason, Reason::TableConflict | Reason::TableUnsupported) =>
                {
                    self.context.meter.warn(format!("compaction waits for a later run: {lost}"));
                }
                Err(failure) => return Err(failure),
            }
            (commits, base) = self.newest(&log).await?;
        }
        let kept =
            &commits[commits.iter().rposition(|own| self.is_past(own.landed)).unwrap_or(0)..];
        ledger.check_claim().await?;
        log.clean(kept[0].version).await?;

        let mut table = ledger.state.tables[folder].clone();
        let first = table.positions.iter().rposition(|(from, _)| *from <= kept[0].version);
        table.positions.drain(..first.unwrap_or(0));
        for (_, position) in table.positions.iter_mut().filter(|(_, own)| self.forgets(own)) {
            (position.deletes, position.deleted_at) = Default::default();
        }
        let superseded = kept.get(1).map(|commit| commit.landed);
        table.superseded = superseded.into_iter().chain(oldest_log(&base, &commits)).min();
        Ok(table)
    }

    /// There is at least one commit.
    pub(super) async fn newest(&self, log: &Arc<dyn Log>) -> Result<(Vec<Commit>, Arc<Snapshot>)> {
        let commits = log.commits().await?;
        let version = match commits.last() {
            Some(commit) => commit.version,
            None => {
                return Err(
                    Reason::NotPublished.because(format!("{} is gone. Run the step", log.url()))
                );
            }
        };
        Ok((commits, Arc::new(log.snapshot(version).await?)))
    }

    /// Says whether there was anything to do.
    async fn compact(
        &self,
        ledger: &mut Ledger,
        base: &Arc<Snapshot>,
        commits: &[Commit],
        operation: Operation,
    ) -> Result<bool> {
        let enough = self.output().compact_after;
        let mut sets = HashMap::<_, Vec<&Part>>::new();
        for part in &base.parts {
            let is_small = part.is_small(self.output().target_file_size);
            match operation {
                Operation::Compact if !part.logs().0.is_empty() => {
                    sets.entry((&part.id[..], &[][..]))
                }
                Operation::Combine if is_small => sets.entry(("", &part.values[..])),
                _ => continue,
            }
            .or_default()
            .push(part);
        }
        if operation == Operation::Compact {
            let logged: BTreeSet<_> = base.parts.iter().flat_map(|part| part.logs().0).collect();
            // A deleted row is in its file for as long as a log stands for its deletion.
            let is_old = oldest_log(base, commits).is_some_and(|time| self.is_past(time));
            if logged.len() < enough && !is_old {
                return Ok(false);
            }
        } else {
            sets.retain(|_, parts| parts.len() >= enough.max(2));
        }
        if sets.is_empty() {
            return Ok(false);
        }
        let (workshop, mut edit) = self.begin_edit(ledger, base, base).await?;
        for parts in sets.into_values() {
            let mut writer = workshop.writer(&parts[0].values)?;
            if operation == Operation::Compact {
                writer = writer.succeeding(parts[0]).up_to(u64::MAX);
            }
            let copy = Workshop::copy(base, &parts, &workshop.fields, writer);
            edit.files.extend(ledger.while_claimed(copy).await?);
            edit.removed.extend(parts.iter().map(|part| part.id.clone()));
        }
        let mut table = ledger.state.tables[&base.place.folder].clone();
        if table.version != Some(base.version) {
            (table.rows, table.changed) = (base.count().await?, Timestamp::now());
        }
        (table.files, table.bytes) = edit.size();
        table.reach(edit.version, table.position());
        self.commit(ledger, table, edit, operation).await.map(|()| true)
    }

    /// An edit of a table that gives it the columns of `like`.
    pub(super) async fn begin_edit(
        &self,
        ledger: &Ledger,
        base: &Arc<Snapshot>,
        like: &Snapshot,
    ) -> Result<(Workshop, Edit)> {
        base.obstacle.clone().map_or(Ok(()), Err)?;
        let (folder, shape) = (&base.place.folder, like.shape.clone());
        let version = self.log(folder)?.next_version(Some(base.version)).await?;
        let workshop = Workshop::new(self, ledger, folder, &shape, version)?;
        Ok((workshop, Edit { base: Some(base.clone()), version, shape, ..Edit::default() }))
    }

    pub(super) async fn commit(
        &self,
        ledger: &mut Ledger,
        table: Kept,
        edit: Edit,
        operation: Operation,
    ) -> Result<()> {
        let proposal = edit.proposal(ledger, table, operation);
        ledger.propose(vec![proposal]).await?;
        self.land(ledger, Vec::new()).await
    }
}

fn oldest_log(snapshot: &Snapshot, commits: &[Commit]) -> Option<Timestamp> {
    let version = snapshot.parts.iter().flat_map(|part| part.logs().0).min()?;
    let commit = commits.iter().find(|commit| commit.version == *version);
    Some(commit.map_or(Timestamp::UNIX_EPOCH, |commit| commit.landed))
}

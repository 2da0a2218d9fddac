//! A step's memory: a numbered log of records, each written only if its number is free.
//!
//! That one rule is also the lock. A run claims the step by writing the next record, and the run
//! that it replaces finds its own next number taken. Claims are never deleted, so that stays true
//! however long the replaced run sleeps.

mod landing;
mod names;
mod publish;
mod record;
mod standing;
mod state;
mod tables;

use std::collections::HashSet;

use futures::{StreamExt, TryStreamExt};
use lakelift_crds::report::{Failure, Reason};
use serde::Deserialize;

use crate::storage::{CONCURRENCY, OWN_FOLDER, Storage, file_name};
use crate::{Meter, Result, internal};
pub(crate) use names::{Loan, Names};
pub(crate) use record::{DataFile, FORMAT, PartitionColumn, Unit, Version, files};
use record::{Entry, Record};
pub(crate) use standing::Standing;
pub(crate) use state::State;
pub(crate) use tables::{Intent, Kept, Mark, Operation, Position, Proposal, Rewrite, Shape};

/// How soon a replaced run notices, and so stops its work.
const CLAIM_CHECK: std::time::Duration = std::time::Duration::from_secs(2);

/// Where a step that is cut into buckets keeps them until it is done.
pub(crate) fn buckets_folder(step: &str) -> String {
    format!("{OWN_FOLDER}/buckets/{step}")
}

/// Where a verb writes the rows for a dataset's folder, if they are yet to be brought into it.
pub(crate) fn changes_folder(folder: &str) -> String {
    format!("{OWN_FOLDER}/changes/{folder}")
}

/// Where the files are that a step's positions name.
pub(crate) fn positions_folder(step: &str) -> String {
    format!("{OWN_FOLDER}/positions/{step}")
}

pub(crate) struct Ledger {
    storage: Storage,
    meter: Meter,
    step: String,
    pub(crate) id: String,
    writer: String,
    /// The number of the last record.
    last: u64,
    /// The number of this run's claim.
    claim: Option<u64>,
    /// Made at the claim, so that all who ask for names count on from one another.
    names: Option<Names>,
    /// The records that the next `Published` makes needless.
    prunable: Vec<u64>,
    /// The published files that were found missing or changed.
    damaged: HashSet<String>,
    pub(crate) state: State,
}

impl Ledger {
    /// Reads the step's ledger, and changes nothing.
    pub(crate) async fn read(storage: &Storage, step: &str, meter: &Meter) -> Result<Self> {
        let mut gap = None;
        loop {
            let mut ledger = Self {
                storage: storage.clone(),
                meter: meter.clone(),
                step: step.into(),
                id: format!("{:08x}", fastrand::u32(..)),
                writer: format!("{:016x}", fastrand::u64(..)),
                last: 0,
                claim: None,
                names: None,
                prunable: Vec::new(),
                damaged: HashSet::new(),
                state: State::default(),
            };
            match ledger.replay().await? {
                None => return Ok(ledger),
                Some(missing) if gap == Some((missing, ledger.last)) => {
                    return Err(ledger.unreadable(missing, "it is missing"));
                }
                // Another run may have published, and pruned what we had listed.
                Some(missing) => gap = Some((missing, ledger.last)),
            }
        }
    }

    /// Applies the records from the last `Published` on, or gives the number of a missing one.
    async fn replay(&mut self) -> Result<Option<u64>> {
        self.last = self.newest().await?;
        let (mut entries, mut next, mut batch) = (Vec::new(), self.last, 1);
        'back: while next > 0 {
            let numbers = (next.saturating_sub(batch) + 1..=next).rev();
            let fetched = futures::stream::iter(numbers).map(|number| self.entry(number));
            for entry in fetched.buffered(CONCURRENCY).try_collect::<Vec<_>>().await? {
                let Some(entry) = entry else { return Ok(Some(next)) };
                let complete = matches!(entry.record, Record::Published { .. });
                entries.push((next, entry));
                next -= 1;
                if complete {
                    break 'back;
                }
            }
            batch *= 2;
        }
        for (number, entry) in entries.into_iter().rev() {
            self.id = entry.ledger;
            self.apply(number, entry.record);
        }
        Ok(None)
    }

    async fn newest(&self) -> Result<u64> {
        let records = self.storage.list(&self.folder()).await?;
        let number = |path: &str| file_name(path).strip_suffix(".json")?.parse().ok();
        Ok(records.iter().filter_map(|(path, _)| number(path)).max().unwrap_or(0))
    }

    async fn entry(&self, number: u64) -> Result<Option<Entry>> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Header {
            format_version: u32,
        }
        let Some(json) = self.storage.read(&self.path(number)).await? else { return Ok(None) };
        let damaged = |error: serde_json::Error| self.unreadable(number, &error.to_string());
        let Header { format_version } = serde_json::from_slice(&json).map_err(damaged)?;
        if format_version > FORMAT {
            return Err(Reason::LedgerUnreadable.because(format!(
                "{} has format version {format_version}, and this release reads up to {FORMAT}. \
                 Upgrade Lakelift",
                self.storage.url(&self.path(number))
            )));
        }
        serde_json::from_slice(&json).map(Some).map_err(damaged)
    }

    fn apply(&mut self, number: u64, record: Record) {
        if !matches!(record, Record::Claimed) {
            self.prunable.push(number);
        }
        self.state.apply(record);
    }

    /// Whether any record has been written since this ledger was read.
    pub(crate) async fn has_moved(&self) -> Result<bool> {
        Ok(self.newest().await? != self.last)
    }

    /// Takes the step over. `false` means that the ledger has moved, and must be read again.
    pub(crate) async fn claim(&mut self) -> Result<bool> {
        if !self.try_append(Record::Claimed).await? {
            return Ok(false);
        }
        // The number may have been free only because a later run pruned its record.
        if self.has_moved().await? {
            return Err(self.replaced());
        }
        (self.claim, self.names) = (Some(self.last), Some(Names::new(&self.id, self.last)));
        Ok(true)
    }

    pub(crate) fn is_claimed(&self) -> bool {
        self.claim.is_some()
    }

    /// Fails if another run has taken over.
    pub(crate) async fn check_claim(&self) -> Result<()> {
        match self.storage.read(&self.path(self.last + 1)).await? {
            Some(_) => Err(self.replaced()),
            None => Ok(()),
        }
    }

    /// Returns when another run has taken over, or the store has failed.
    pub(crate) async fn until_replaced(&self) -> Failure {
        loop {
            tokio::time::sleep(CLAIM_CHECK).await;
            if let Err(failure) = self.check_claim().await {
                return failure;
            }
        }
    }

    /// Does work, unless another run takes over first.
    pub(crate) async fn while_claimed<T>(
        &self,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::select! {
            done = work => done,
            lost = self.until_replaced() => Err(lost),
        }
    }

    /// Begins a version, or goes on with the one that an earlier run began.
    ///
    /// A run calls this only once it can do work, so that a slip in the manifest does not cost the
    /// units that were finished before it.
    pub(crate) async fn start(&mut self, identity: &str) -> Result<()> {
        if self.state.pending.as_ref().is_none_or(|pending| pending.identity != identity) {
            return self.append(Record::Started { identity: identity.into() }).await;
        }
        let lost = self.forget_lost().await?;
        if lost > 0 {
            self.meter.warn(format!("{lost} staged files have vanished, and are made again"));
        }
        Ok(())
    }

    pub(crate) async fn finish(&mut self, units: Vec<Unit>) -> Result<()> {
        self.append(Record::Finished { units }).await
    }

    /// Forgets finished units. The next sweep discards their files.
    pub(crate) async fn forget(&mut self, units: Vec<String>) -> Result<()> {
        self.append(Record::Dropped { units }).await
    }

    /// Forgets the finished units that do not pass, and discards their files.
    pub(crate) async fn keep_only(&mut self, passes: impl Fn(&Unit) -> bool) -> Result<()> {
        let others = self.state.pending_units().iter().filter(|unit| !passes(unit));
        let others: Vec<_> = others.map(|unit| unit.id.clone()).collect();
        if !others.is_empty() {
            self.forget(others).await?;
        }
        self.sweep(&[]).await;
        Ok(())
    }

    /// Names for this run's files and units.
    pub(crate) fn names(&self) -> Names {
        self.names.clone().unwrap_or_else(|| Names::new(&self.id, self.last))
    }

    async fn append(&mut self, record: Record) -> Result<()> {
        if self.try_append(record).await? { Ok(()) } else { Err(self.replaced()) }
    }

    async fn try_append(&mut self, record: Record) -> Result<bool> {
        let entry = Entry {
            format_version: FORMAT,
            ledger: self.id.clone(),
            writer: self.writer.clone(),
            time: jiff::Timestamp::now(),
            record,
        };
        let json = serde_json::to_vec(&entry).map_err(internal)?;
        // If this fails or is cut short, the record may exist all the same. Nothing may then be
        // discarded on the strength of what this process knows.
        let claim = self.claim.take();
        let written = self.storage.create(&self.path(self.last + 1), json.into()).await?;
        self.claim = claim;
        if written {
            self.last += 1;
            self.apply(self.last, entry.record);
        }
        Ok(written)
    }

    /// Deletes the records that came before the last one, a `Published`, except for claims.
    async fn prune(&mut self) -> Result<()> {
        let needless = std::mem::replace(&mut self.prunable, vec![self.last]);
        let needless = needless.into_iter().filter(|&number| number < self.last);
        self.storage.delete(needless.map(|number| self.path(number)).collect()).await
    }

    /// The folders in which the step may publish.
    fn own_folders(&self) -> [String; 2] {
        [self.step.clone(), format!("{}{}", self.step, lakelift_crds::sql::LEFTOVER)]
    }

    fn folder(&self) -> String {
        format!("{OWN_FOLDER}/ledger/{}", self.step)
    }

    fn path(&self, number: u64) -> String {
        format!("{}/{number:012}.json", self.folder())
    }

    fn replaced(&self) -> Failure {
        Reason::Replaced.because(format!(
            "another run has taken over {}, so this one stopped. Run one at a time",
            self.storage.url(&self.step)
        ))
    }

    fn unreadable(&self, number: u64, cause: &str) -> Failure {
        Reason::LedgerUnreadable.because(format!(
            "cannot read the ledger record {}: {cause}. Restore it, or move {} and {} away to \
             start the step afresh",
            self.storage.url(&self.path(number)),
            self.storage.url(&self.folder()),
            self.storage.url(&self.step),
        ))
    }
}

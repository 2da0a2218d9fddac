//! Swaps a step's folder from one version to the next, so that a crash at any point can be mended.

use std::collections::{BTreeSet, HashSet};

use futures::{StreamExt, TryStreamExt};
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::Format;

use super::names::BUCKETS;
use super::record::{DataFile, Record, Unit, Version};
use super::state::{Pending, Stage};
use super::{Kept, Ledger, Standing, files};
use crate::Result;
use crate::backoff::backoff;
use crate::storage::{CONCURRENCY, Unplaced, file_name};

const MARKER: &str = "_SUCCESS";

impl Ledger {
    /// Whether a swap has begun and not ended.
    pub(crate) fn is_swapping(&self) -> bool {
        self.state.stage().is_some_and(|stage| stage != Stage::Working)
    }

    /// Makes the finished units the published version.
    pub(crate) async fn publish(&mut self, schedule_time: Option<jiff::Timestamp>) -> Result<()> {
        self.check_finished(Format::Parquet).await?;
        self.swap(schedule_time, Vec::new(), Vec::new()).await
    }

    /// Fails if anything has happened to the claim, the folder or the staged files meanwhile.
    pub(super) async fn check_finished(&mut self, format: Format) -> Result<()> {
        self.check_claim().await?;
        if let Standing::Foreign(refusal) = self.inspect(format).await? {
            self.check_claim().await?;
            return Err(refusal);
        }
        if self.forget_lost().await? == 0 { Ok(()) } else { Err(self.vanished()) }
    }

    /// Publishes the finished units, and these besides.
    pub(crate) async fn swap(
        &mut self,
        schedule_time: Option<jiff::Timestamp>,
        units: Vec<Unit>,
        tables: Vec<Kept>,
    ) -> Result<()> {
        self.append(Record::Committed { schedule_time, units, tables }).await?;
        if self.finish_swap().await? { Ok(()) } else { Err(self.vanished()) }
    }

    pub(crate) fn vanished(&self) -> Failure {
        Reason::StorageUnavailable.because(format!(
            "staged files for {} vanished before they were published, and the last version \
             stays. If the bucket aborts unfinished uploads, allow them longer than the step \
             takes. Then run again",
            self.storage.url(&self.step)
        ))
    }

    /// Puts the files that are staged in place. `false` means that some are lost.
    pub(crate) async fn place(&self, files: impl Iterator<Item = &DataFile>) -> Result<bool> {
        let staged = |file: &DataFile| Some((file.path.clone(), file.staged.clone()?, file.bytes));
        let files: Vec<_> = files.filter_map(staged).collect();
        let place = async |(path, staged, bytes): (String, _, _)| {
            self.storage.place(&path, &staged, bytes).await
        };
        let placed = futures::stream::iter(files).map(place).buffer_unordered(CONCURRENCY);
        placed.try_fold(true, async |all, placed| Ok(all && placed)).await
    }

    /// Takes a swap from wherever it stopped to its end. `false` means that it was undone.
    pub(crate) async fn finish_swap(&mut self) -> Result<bool> {
        if self.state.stage() == Some(Stage::Committed) {
            self.storage.delete(markers(self.state.published_units()).collect()).await?;
            let all_placed = self.place(files(self.state.pending_units())).await?;
            self.advance(if all_placed { Record::Placed } else { Record::RolledBack }).await?;
        }
        let Some(mut pending) = self.state.pending.clone() else { return Ok(true) };
        if pending.stage == Stage::RolledBack {
            self.undo(&pending.units).await?;
            return Ok(false);
        }
        let staying: HashSet<_> = paths(&pending.units).collect();
        let old = paths(self.state.published_units()).filter(|path| !staying.contains(path));
        self.storage.delete(old.collect()).await?;
        self.mark(&pending.units).await?;
        pending.units.iter_mut().flat_map(|unit| &mut unit.files).for_each(|f| f.staged = None);
        let Pending { identity, schedule_time, units, tables, .. } = pending;
        self.settle(Version { id: self.version_id(), identity, schedule_time, units }, tables)
            .await?;
        Ok(true)
    }

    pub(super) fn version_id(&self) -> String {
        format!("{}-{}", self.id, self.last + 1)
    }

    /// A run that was replaced in mid-swap may have removed its successor's markers, or written
    /// some for datasets that are gone. It puts that right before it stops.
    async fn step_down(&self) -> Failure {
        let restore = async {
            for tries in 1..=6 {
                let current = Self::read(&self.storage, &self.step, &self.meter).await?;
                if !current.is_swapping() {
                    let wanted: HashSet<_> = markers(current.state.published_units()).collect();
                    let known = markers(self.state.published_units())
                        .chain(markers(self.state.pending_units()));
                    self.storage
                        .delete(known.filter(|marker| !wanted.contains(marker)).collect())
                        .await?;
                    return self.mark(current.state.published_units()).await;
                }
                tokio::time::sleep(backoff(tries)).await;
            }
            Ok(())
        };
        restore.await.err().unwrap_or_else(|| self.replaced())
    }

    /// Appends a record that follows changes to the step's folder.
    async fn advance(&mut self, record: Record) -> Result<()> {
        if self.try_append(record).await? { Ok(()) } else { Err(self.step_down().await) }
    }

    async fn undo(&mut self, units: &[Unit]) -> Result<()> {
        let unplaced = |file: &DataFile| {
            Some(Unplaced { path: file.path.clone(), id: file.staged.clone()?.id })
        };
        self.storage.discard(files(units).filter_map(unplaced).collect()).await?;
        let new = files(units).filter(|file| file.staged.is_some());
        self.storage.delete(new.map(|file| file.path.clone()).collect()).await?;
        self.mark(self.state.published_units()).await?;
        self.advance(Record::Dropped { units: units.iter().map(|unit| unit.id.clone()).collect() })
            .await
    }

    /// Gives up the pending work, and keeps the published version.
    pub(crate) async fn keep_published(&mut self) -> Result<()> {
        let Some(version) = self.state.published.clone() else { return Ok(()) };
        self.mark(&version.units).await?;
        self.settle(version, self.state.tables.values().cloned().collect()).await
    }

    pub(super) async fn settle(&mut self, version: Version, tables: Vec<Kept>) -> Result<()> {
        self.advance(Record::Published { version, tables }).await?;
        if let Err(failure) = self.prune().await {
            self.meter.warn(format!("old ledger records remain: {failure}"));
        }
        Ok(())
    }

    async fn mark(&self, units: &[Unit]) -> Result<()> {
        let mark =
            async |path: String| self.storage.create(&path, Default::default()).await.map(drop);
        let markers = futures::stream::iter(markers(units).collect::<Vec<_>>());
        markers.map(mark).buffer_unordered(CONCURRENCY).try_collect().await
    }

    /// Forgets the finished units whose staged files have vanished, and gives their number.
    pub(super) async fn forget_lost(&mut self) -> Result<usize> {
        let storage = &self.storage;
        let if_lost = async |(unit, file): (String, DataFile)| {
            let held = storage.holds(&file.path, &file.staged.unwrap_or_default()).await?;
            Ok::<_, Failure>((!held).then_some(unit))
        };
        let staged = (self.state.pending_units().iter())
            .flat_map(|unit| unit.files.iter().map(|file| (unit.id.clone(), file.clone())));
        let checks = futures::stream::iter(staged.collect::<Vec<_>>()).map(if_lost);
        let checked: Vec<_> = checks.buffer_unordered(CONCURRENCY).try_collect().await?;
        let lost: BTreeSet<String> = checked.into_iter().flatten().collect();
        let count = lost.len();
        if count > 0 {
            self.forget(lost.into_iter().collect()).await?;
        }
        Ok(count)
    }

    /// Deletes the step's buckets, but for those named. It only frees space too.
    pub(crate) async fn sweep_buckets(&self, kept: &HashSet<&str>) {
        let (folder, names) = (super::buckets_folder(&self.step), self.names());
        let swept = async {
            self.storage
                .sweep(&folder, |name| names.is_ours(name) && name.ends_with(BUCKETS))
                .await?;
            let present = self.storage.list(&folder).await?.into_iter().map(|(path, _)| path);
            let is_stray =
                |path: &String| names.is_ours(file_name(path)) && !kept.contains(&**path);
            self.storage.delete(present.filter(is_stray).collect()).await
        };
        if let Err(failure) = swept.await {
            self.meter.warn(format!("buckets may remain: {failure}"));
        }
    }

    /// Discards the staged files, of this run and earlier ones, that no finished unit lists.
    /// It only frees space, so a failure is a warning.
    pub(crate) async fn sweep(&self, still_open: &[String]) {
        if self.claim.is_none() && !self.state.settled {
            return;
        }
        let names = self.names();
        let rewritten = self.state.rewrites().iter().flat_map(|rewrite| &rewrite.files);
        let proposed = self.state.proposals.iter().flat_map(|proposal| &proposal.files);
        let kept = files(self.state.pending_units()).chain(rewritten).chain(proposed);
        let kept = kept.map(|file| &file.path).chain(still_open);
        let kept: HashSet<_> = kept.map(|path| file_name(path)).collect();
        let is_stray = |name: &str| names.is_ours(name) && !kept.contains(name);
        for folder in self.own_folders().into_iter().chain(self.side_folders()) {
            if let Err(failure) = self.storage.sweep(&folder, is_stray).await {
                return self.meter.warn(format!("unfinished files may remain: {failure}"));
            }
        }
    }
}

pub(super) fn paths(units: &[Unit]) -> impl Iterator<Item = String> {
    files(units).map(|file| file.path.clone())
}

pub(super) fn markers(units: &[Unit]) -> impl Iterator<Item = String> {
    let folders: BTreeSet<_> = units.iter().map(|unit| &unit.folder).collect();
    folders
        .into_iter()
        .filter(|folder| !folder.is_empty())
        .map(|folder| format!("{folder}/{MARKER}"))
}

//! The records by which a verb's rows come into datasets that live on.

use std::collections::HashSet;

use jiff::Timestamp;
use lakelift_crds::spec::Format;

use super::record::{Gathered, Record, Version};
use super::{Intent, Kept, Ledger, Proposal, Rewrite, changes_folder, files, positions_folder};
use crate::storage::file_name;
use crate::{Result, internal};

impl Ledger {
    pub(crate) async fn intend(&mut self, intents: Vec<Intent>) -> Result<()> {
        if intents == self.state.intents() {
            return Ok(());
        }
        self.append(Record::Intended { intents }).await
    }

    pub(crate) async fn gather(
        &mut self,
        format: Format,
        schedule_time: Option<Timestamp>,
    ) -> Result<()> {
        self.check_finished(format).await?;
        self.append(Record::Gathered(Gathered { since: Timestamp::now(), schedule_time })).await
    }

    pub(crate) async fn rewritten(&mut self, rewrite: Rewrite) -> Result<()> {
        self.append(Record::Rewritten(rewrite)).await
    }

    pub(crate) async fn propose(&mut self, proposals: Vec<Proposal>) -> Result<()> {
        self.append(Record::Proposed { proposals }).await
    }

    pub(crate) async fn landed(&mut self, tables: Vec<Kept>, litter: Vec<String>) -> Result<()> {
        self.append(Record::Landed { tables, litter }).await?;
        self.clear_litter().await
    }

    /// Gives up the version in the making. What has landed stays.
    pub(crate) async fn abandon(&mut self) -> Result<()> {
        self.append(Record::Abandoned).await?;
        self.clear_litter().await
    }

    /// A record comes first, so a replaced run deletes nothing that its successor may commit.
    pub(crate) async fn clear_litter(&mut self) -> Result<()> {
        // Hudi's readers pass over a file only for as long as its instant is known to be unfinished.
        let litter = self.state.litter.iter().cloned();
        let (timeline, data) = litter.partition(|path| path.contains("/.hoodie/"));
        self.storage.delete(data).await?;
        self.storage.delete(timeline).await?;
        self.state.litter.clear();
        Ok(())
    }

    /// Ends a version whose tables have all landed.
    pub(crate) async fn publish_landed(&mut self) -> Result<()> {
        let (pending, Gathered { schedule_time, .. }) =
            self.state.gathered().ok_or_else(|| internal("no rows were gathered"))?;
        let (id, identity) = (self.version_id(), pending.identity.clone());
        let tables = self.state.tables.values().cloned().collect();
        self.settle(Version { id, identity, schedule_time, units: Vec::new() }, tables).await
    }

    /// Where the step keeps files that are no part of a dataset.
    pub(super) fn side_folders(&self) -> Vec<String> {
        let [own, leftovers] = self.own_folders().map(|folder| changes_folder(&folder));
        let is_used = !self.state.tables.is_empty() || !self.state.intents().is_empty();
        if is_used { vec![own, leftovers, positions_folder(&self.step)] } else { Vec::new() }
    }

    /// Deletes the changes that have been applied, and the files of positions that no version has.
    pub(crate) async fn clear_side_files(&self) -> Result<()> {
        if self.claim.is_none() && !self.state.settled {
            return Ok(());
        }
        let held = self.state.tables.values().chain(self.state.proposals.iter().map(|p| &p.table));
        let held = held.chain(self.state.pending.iter().flat_map(|pending| &pending.tables));
        let held = held.flat_map(|table| &table.positions).map(|(_, position)| position);
        let positions = held.chain(self.state.intents().iter().map(|intent| &intent.position));
        let needed: HashSet<_> = positions
            .flat_map(|own| own.seen.values().chain(own.deletes.iter().map(|file| &file.path)))
            .chain(files(self.state.pending_units()).map(|file| &file.path))
            .collect();
        let names = self.names();
        for folder in self.side_folders() {
            let present = self.storage.list(&folder).await?.into_iter().map(|(path, _)| path);
            let is_stray = |path: &String| names.is_ours(file_name(path)) && !needed.contains(path);
            self.storage.delete(present.filter(is_stray).collect()).await?;
        }
        Ok(())
    }
}

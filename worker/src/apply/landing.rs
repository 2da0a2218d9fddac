//! Takes the ledger's proposals to their end: each lands once, or is withdrawn.

use std::collections::HashSet;

use futures::{StreamExt, TryStreamExt};
use lakelift_crds::report::Reason;

use super::Apply;
use crate::ledger::{Kept, Ledger, Proposal, files};
use crate::storage::CONCURRENCY;
use crate::{Result, table};

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Landed,
    Overtaken,
    /// A staged file has vanished.
    Lost,
}

impl Apply<'_> {
    /// Ends whatever commits a killed run left open, one way or the other.
    pub(crate) async fn recover(&self, ledger: &mut Ledger) -> Result<()> {
        ledger.clear_litter().await?;
        if ledger.state.proposals.is_empty() {
            return Ok(());
        }
        match self.land(ledger, Vec::new()).await {
            Err(failure) if ledger.state.proposals.is_empty() && failure.reason.is_transient() => {
                self.context.meter.note(format!("an earlier run's commit is withdrawn: {failure}"));
                ledger.clear_litter().await
            }
            landed => landed,
        }
    }

    /// Enters the tables that needed no commit along with those that landed.
    pub(super) async fn land(&self, ledger: &mut Ledger, mut tables: Vec<Kept>) -> Result<()> {
        let tries = futures::stream::iter(ledger.state.proposals.clone()).map(|proposal| async {
            let (fate, traces) = self.try_to_land(ledger, &proposal).await?;
            Ok((proposal, fate, traces))
        });
        let tried = tries.buffer_unordered(CONCURRENCY / 4).try_collect::<Vec<_>>();
        let tried = self.context.meter.timed("committing", tried).await?;
        // The verb's own files serve for the next try too.
        let given: HashSet<_> =
            files(ledger.state.pending_units()).map(|file| &file.path).collect();
        let (mut litter, mut is_lost, mut overtaken) = (Vec::new(), false, None);
        for (proposal, fate, traces) in tried {
            if fate == Fate::Landed {
                tables.push(proposal.table);
                continue;
            }
            let paths = proposal.files.into_iter().map(|file| file.path);
            litter.extend(paths.filter(|path| !given.contains(path)).chain(traces));
            is_lost |= fate == Fate::Lost;
            overtaken = Some(proposal.table.folder);
        }
        ledger.landed(tables, litter).await?;
        if is_lost {
            ledger.abandon().await?;
            return Err(ledger.vanished());
        }
        overtaken.map_or(Ok(()), |folder| {
            Err(Reason::TableConflict.because(format!(
                "another writer committed to {} first, and its commit stands. Run again when the \
                 table is quieter",
                self.storage.url(&folder)
            )))
        })
    }

    async fn try_to_land(
        &self,
        ledger: &Ledger,
        proposal: &Proposal,
    ) -> Result<(Fate, Vec<String>)> {
        // The manifest may name another format by now.
        let log =
            table::open(proposal.table.format, self.storage, &proposal.table.folder, self.context)?;
        let fate = if log.begin(proposal).await? {
            Fate::Landed
        } else if !ledger.place(proposal.files.iter()).await? {
            Fate::Lost
        } else if log.commit(proposal).await? {
            Fate::Landed
        } else {
            Fate::Overtaken
        };
        Ok((fate, log.traces(proposal)))
    }
}

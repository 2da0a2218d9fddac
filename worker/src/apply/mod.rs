//! Brings a verb's rows into datasets that live on: Delta and Hudi tables, and plain Parquet that
//! is appended to or follows a cursor.
//!
//! The verb writes Parquet as it always does. Files that fit a dataset as they are go into it, and
//! the others are changes, from which the driver rewrites what they touch. Every dataset is made
//! ready before any is committed, and the ledger has each commit before the table does.

mod edit;
mod intent;
mod landing;
mod merge;
mod plain;
mod rollback;
mod upkeep;
mod versions;

use std::sync::Arc;

use futures::FutureExt;
use jiff::Timestamp;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::{Format, Mode};
use lakelift_crds::task::{Output, Task};

use crate::backoff::backoff;
use crate::ledger::{Intent, Kept, Ledger, files};
use crate::storage::{OWN_FOLDER, Storage};
use crate::table::{self, Log, Snapshot};
use crate::{Context, Result};
use edit::{Edit, Editor};
pub(crate) use intent::{Bases, Dataset};
pub use rollback::{Rollback, rollback};
pub use versions::{TableHistory, TableVersion, versions};

/// How often a commit may be overtaken by other writers' in one run.
const MOST_ROUNDS: u32 = 5;

pub(crate) struct Apply<'a> {
    pub(crate) task: &'a Task,
    pub(crate) context: &'a Context,
    pub(crate) storage: &'a Storage,
}

impl Apply<'_> {
    fn output(&self) -> &Output {
        &self.task.output
    }

    fn log(&self, folder: &str) -> Result<Arc<dyn Log>> {
        table::open(self.output().format, self.storage, folder, self.context)
    }

    /// The dataset as it is now, if there is one.
    pub(crate) async fn base(&self, ledger: &Ledger, folder: &str) -> Result<Option<Snapshot>> {
        if self.output().format != Format::Parquet {
            return self.log(folder)?.latest().await;
        }
        let base = Snapshot::of_units(self.storage, &ledger.units_to_keep(folder)?).await?;
        Ok(base.filter(|base| !base.parts.is_empty()))
    }

    /// Takes the ledger's finished units, or goes on with those that an earlier run gathered.
    pub(crate) async fn publish(&self, ledger: &mut Ledger) -> Result<()> {
        let (format, slot) = (self.output().format, self.task.schedule_time);
        if !format.is_table() && ledger.state.intents().is_empty() {
            return ledger.publish(slot).await;
        }
        if ledger.state.gathered().is_none() {
            ledger.gather(format, slot).await?;
        }
        let applied = self.apply(ledger).await;
        // The same rows would be refused again, even after their source is mended.
        let is_final = |failure: &Failure| {
            use Reason::*;
            matches!(
                failure.reason,
                RowRefused | SchemaChanged | Unrepresentable | QueryFailed | InputUnreadable
            )
        };
        if applied.as_ref().is_err_and(is_final)
            && ledger.state.proposals.is_empty()
            && ledger.state.gathered().is_some()
        {
            ledger.abandon().await?;
        }
        applied
    }

    async fn apply(&self, ledger: &mut Ledger) -> Result<()> {
        let units = ledger.state.pending_units();
        if !ledger.place(files(units).filter(|file| file.path.starts_with(OWN_FOLDER))).await? {
            ledger.abandon().await?;
            return Err(ledger.vanished());
        }
        if self.output().format == Format::Parquet {
            return self.swap(ledger).await;
        }
        let mut round = 0;
        loop {
            round += 1;
            match self.round(ledger).await {
                Err(lost) if lost.reason == Reason::TableConflict && round < MOST_ROUNDS => {
                    self.context.meter.update(|progress| progress.retries += 1);
                    self.context.meter.note(lost.message);
                    let pause = tokio::time::sleep(backoff(round)).map(Ok);
                    self.context.unless_stopped(pause).await?;
                }
                Err(failure) => return Err(failure),
                Ok(()) => return ledger.publish_landed().await,
            }
        }
    }

    /// Makes ready every table that has not its rows yet, on its newest version, and commits them.
    async fn round(&self, ledger: &mut Ledger) -> Result<()> {
        let (mut proposals, mut unchanged) = (Vec::new(), Vec::new());
        let landed = ledger.state.pending.iter().flat_map(|pending| &pending.landed);
        let landed: std::collections::HashSet<_> = landed.cloned().collect();
        for intent in ledger.state.intents().to_vec() {
            if landed.contains(&intent.folder) {
                continue;
            }
            let edit = self.edit(ledger, &intent).await?;
            let table = self.kept_after(ledger, &intent, &edit).await?;
            match edit.is_empty() {
                true => unchanged.push(table),
                false => proposals.push(edit.proposal(ledger, table, intent.mode.into())),
            }
        }
        if !proposals.is_empty() {
            ledger.propose(proposals).await?;
        }
        self.land(ledger, unchanged).await
    }

    async fn edit(&self, ledger: &mut Ledger, intent: &Intent) -> Result<Edit> {
        let work = async { Editor::new(self, ledger, intent).await?.edit(ledger).await };
        let what = format!("applying rows to {}", intent.dataset);
        let work = self.context.meter.timed(&what, work);
        self.context.unless_stopped(work).await
    }

    /// What the ledger is to keep of a dataset that has taken an edit.
    async fn kept_after(&self, ledger: &Ledger, intent: &Intent, edit: &Edit) -> Result<Kept> {
        let Intent { dataset, folder, set_aside, .. } = intent.clone();
        let known = ledger.state.tables.get(&folder).filter(|_| edit.base.is_some());
        let format = self.output().format;
        let mut table = known.cloned().unwrap_or(Kept {
            dataset,
            folder,
            set_aside,
            format,
            ..Kept::default()
        });
        let base = edit.base.as_ref().map(|base| base.version);
        // Another writer may have committed since.
        let is_as_left = table.version == base && known.is_some();
        let (now, is_replaced) = (Timestamp::now(), intent.mode == Mode::Replace);
        table.rows = match &edit.base {
            Some(base) if !is_replaced && !is_as_left => base.count().await?,
            _ if is_replaced => 0,
            _ => table.rows,
        };
        table.rows = table.rows.saturating_add_signed(edit.rows_gained);
        (table.files, table.bytes) = edit.size();
        table.changes = (!is_replaced).then_some(edit.changes);
        if !edit.is_empty() || !is_as_left {
            table.changed = now;
            table.superseded = table.superseded.or(base.and(Some(now)));
        }
        let version = base.filter(|_| edit.is_empty()).unwrap_or(edit.version);
        table.reach(version, edit.position.clone());
        Ok(table)
    }
}

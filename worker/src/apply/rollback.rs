//! Brings back a version's rows, as a new commit, and with them how much of the sources it had read.

use std::sync::Arc;

use jiff::Timestamp;
use lakelift_crds::Moment;
use lakelift_crds::report::Reason;
use lakelift_crds::sql::DatasetName;
use lakelift_crds::task::Task;
use serde::Serialize;

use super::Apply;
use super::edit::Workshop;
use crate::engine::find_table;
use crate::ledger::{Ledger, Operation};
use crate::storage::Storage;
use crate::table::Part;
use crate::{Context, Result};

/// What a rollback did.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Rollback {
    pub url: String,
    /// The version whose rows are back.
    pub restored_version: String,
    /// The newest version, which has them.
    pub version: String,
    pub rows: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
}

/// Takes the step over, as a run does.
pub async fn rollback(
    task: &Task,
    dataset: &DatasetName,
    to: Moment,
    context: &Context,
) -> Result<Rollback> {
    if !task.output.format.is_table() {
        return Err(Reason::InvalidSpec.because(format!(
            "`{dataset}` is plain Parquet, which keeps no versions. Set output.format to delta or hudi"
        )));
    }
    let storage = Storage::open(&task.storage, context)?;
    let apply = Apply { task, context, storage: &storage };
    let (mut ledger, folder, version) = loop {
        let mut ledger = Ledger::read(&storage, &task.name, &context.meter).await?;
        let folder = find_table(&ledger, &storage, dataset)?.folder.clone();
        let version = apply.log(&folder)?.version_at(Some(to)).await?;
        if ledger.claim().await? {
            break (ledger, folder, version);
        }
    };
    apply.recover(&mut ledger).await?;
    // Unfinished work has read on from a position that is about to go back.
    ledger.abandon().await?;
    let restored = context.unless_stopped(apply.restore(&mut ledger, &folder, version)).await;
    ledger.sweep(&[]).await;
    restored?;
    ledger.keep_published().await?;
    let table = &ledger.state.tables[&folder];
    Ok(Rollback {
        url: storage.url(&folder),
        restored_version: version.to_string(),
        version: table.version.unwrap_or(version).to_string(),
        rows: table.rows,
        cursor: table.position().cursor.and_then(|mark| mark.value),
    })
}

impl Apply<'_> {
    async fn restore(&self, ledger: &mut Ledger, folder: &str, version: u64) -> Result<()> {
        let log = self.log(folder)?;
        let (_, base) = self.newest(&log).await?;
        let then = Arc::new(log.snapshot(version).await?);
        let (workshop, mut edit) = self.begin_edit(ledger, &base, &then).await?;
        edit.removed = base.without(&then).parts.into_iter().map(|part| part.id).collect();
        let back = then.without(&base).parts;
        let mut size = (0, 0);
        for part in &back {
            // It must be there, whether it is copied or only named.
            then.open(part).await?;
            if workshop.style.has_groups() {
                edit.files
                    .extend(ledger.while_claimed(self.copy_back(&workshop, &then, part)).await?);
            } else {
                size = (size.0 + 1, size.1 + part.bytes);
            }
        }
        let (mut table, now) = (ledger.state.tables[folder].clone(), Timestamp::now());
        (table.files, table.bytes) = (edit.size().0 + size.0, edit.size().1 + size.1);
        (table.rows, table.changed, table.changes) = (then.count().await?, now, None);
        table.superseded = table.superseded.or(Some(now));
        table.reach(edit.version, table.position_at(version));
        self.commit(ledger, table, edit, Operation::Restore(version)).await
    }

    /// Hudi cannot name an old file again. The copy's rows are new to those who read its changes.
    async fn copy_back(
        &self,
        workshop: &Workshop,
        then: &Arc<crate::table::Snapshot>,
        part: &Part,
    ) -> Result<Vec<crate::ledger::DataFile>> {
        let is_renewed =
            |place: usize| (then.fields.len()..workshop.fields.len() - 1).contains(&place);
        let fields =
            workshop.fields.iter().enumerate().map(|(place, field)| match is_renewed(place) {
                // No file has a column of this name.
                true => Arc::new(arrow_schema::Field::clone(field).with_name("")),
                false => field.clone(),
            });
        Workshop::copy(then, &[part], &fields.collect(), workshop.roomy_writer(part)?).await
    }
}

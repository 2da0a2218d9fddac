//! Plain Parquet has no log, so the ledger's swap is its commit.

use std::collections::HashSet;

use arrow_schema::Schema;

use super::Apply;
use super::edit::Workshop;
use crate::ledger::{DataFile, Ledger, Unit, files};
use crate::output::check_columns;
use crate::table::schema;
use crate::{Result, internal};

impl Apply<'_> {
    /// Publishes what stays of each dataset, what was rewritten, and the verb's own files.
    pub(super) async fn swap(&self, ledger: &mut Ledger) -> Result<()> {
        let (mut units, mut tables, names) = (Vec::new(), Vec::new(), ledger.names());
        for intent in ledger.state.intents().to_vec() {
            let mut edit = self.edit(ledger, &intent).await?;
            let table = self.kept_after(ledger, &intent, &edit).await?;
            tables.push(crate::ledger::Kept { superseded: None, ..table });
            let own =
                ledger.state.pending_units().iter().filter(|unit| unit.folder == intent.folder);
            let own: Vec<_> = own.cloned().collect();
            let (has_rows, given) = (edit.size().0 > 0, files(&own).map(|file| &file.path));
            let given: HashSet<_> = given.collect();
            edit.files.retain(|file| !given.contains(&file.path));
            if edit.base.is_some() {
                let removed: HashSet<_> = edit.removed.iter().collect();
                let stays = |file: &&DataFile| file.rows > 0 && !removed.contains(&file.path);
                edit.files
                    .extend(files(&ledger.units_to_keep(&intent.folder)?).filter(stays).cloned());
            }
            // A file with no rows stands for an empty dataset, and for nothing else.
            if !has_rows && own.is_empty() {
                let mut writer =
                    Workshop::new(self, ledger, &intent.folder, &edit.shape, 0)?.writer(&[])?;
                writer.begin()?;
                edit.files.extend(writer.close().await?);
            }
            for mut unit in own.into_iter().filter(|_| has_rows) {
                if unit.files.extract_if(.., |file| file.rows == 0).count() > 0 {
                    units.push(unit);
                }
            }
            let columns = Schema::new(schema::from_text(&edit.shape.columns)?);
            units.push(Unit {
                id: names.unit(),
                dataset: intent.dataset,
                folder: intent.folder,
                files: edit.files,
                partition_by: check_columns(&columns, &edit.shape.partition_by)?.partition_by,
                set_aside: intent.set_aside,
                ..Unit::default()
            });
        }
        // The rows of a table that has left the dump may be nowhere else.
        let given = ledger.state.intents().iter().map(|intent| &intent.folder);
        let given: HashSet<_> =
            given.chain(ledger.state.pending_units().iter().map(|own| &own.folder)).collect();
        let left = ledger.state.tables.values().filter(|table| !given.contains(&table.folder));
        for table in left.filter(|_| self.task.builds_on_itself()) {
            units.extend(ledger.units_to_keep(&table.folder)?);
            tables.push(table.clone());
        }
        let (_, gathered) =
            ledger.state.gathered().ok_or_else(|| internal("no rows were gathered"))?;
        ledger.swap(gathered.schedule_time, units, tables).await
    }
}

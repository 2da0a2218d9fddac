//! How each table's dataset is to take its rows: in place of its own, after them, or by key.

use lakelift_crds::digest;
use lakelift_crds::spec::{Consistency, Format, Mode};

use super::Dump;
use super::cursor::Cursor;
use super::planner::{Planner, mismatch};
use super::resume::layout;
use super::seat::Seat;
use crate::Result;
use crate::apply::{Apply, Dataset};
use crate::ledger::{Intent, Ledger, Position};
use crate::source::{Relation, Table, enclose};
use crate::storage::Storage;

pub(super) struct Intake {
    dataset: Dataset,
    cursor: Option<Cursor>,
}

impl Dump<'_> {
    /// Takes the table as it would be read whole. It gives it as it is to be read, and written.
    pub(super) fn intake(
        &self,
        mut planner: Planner<'_>,
        relation: &Relation,
        whole: Table,
    ) -> Result<(Table, Intake)> {
        let (rule, output) = (&planner.rule, &self.task.output);
        let mode = match (output.mode, &rule.cursor) {
            (None | Some(Mode::Append), Some(_)) => Mode::Merge,
            (mode, _) => mode.unwrap_or_default(),
        };
        let copied =
            |name: &String| whole.columns.iter().find(|column| column.source.name == *name);
        let primary =
            Some(&relation.primary_key).filter(|key| key.iter().all(|name| copied(name).is_some()));
        let key = [&rule.key, &output.key].into_iter().chain(primary).find(|key| !key.is_empty());
        let key = key
            .filter(|_| mode == Mode::Merge || output.format == Format::Hudi)
            .cloned()
            .unwrap_or_default();
        if mode == Mode::Merge && key.is_empty() {
            let fault = "its rows are merged, and it has no primary key among the columns copied. Give it `key`";
            return Err(mismatch(&whole.name, fault.into()));
        }
        // A row whose `splitBy` changes between two chunks can be read twice.
        let is_unique = key == relation.primary_key
            && key.iter().filter_map(copied).all(|column| !column.source.nullable)
            && (self.spec.consistency == Consistency::Snapshot || rule.split_by.is_empty());
        let base = self.bases.get(&whole.folder);
        let dataset = Dataset {
            name: whole.name.clone(),
            folder: whole.folder.clone(),
            set_aside: false,
            is_first_load: base.is_none() && is_unique && output.delete_when.is_none(),
            partition_by: Vec::new(),
            mode,
            key,
        };
        let basis =
            digest(&(&rule.cursor, &rule.filter, &rule.query, layout(&whole), self.input()));
        let cursor = Cursor::of(&whole, relation, rule, basis[..16].into())?;
        let mark = base.and_then(|base| base.cursor.as_ref()).filter(|_| mode == Mode::Merge);
        let mut table = match cursor.as_ref().zip(mark) {
            Some((cursor, mark)) if let Some(newer) = cursor.newer_than(mark) => {
                let own = planner.rule.filter.iter().chain([&newer]).map(|sql| enclose(sql));
                planner.rule.filter = Some(own.collect::<Vec<_>>().join(" AND "));
                planner.table(whole.folder, relation)?
            }
            Some((cursor, mark)) if cursor.basis != mark.basis => {
                planner.meter.warn(format!(
                    "table `{}` is read whole, because its columns, cursor or filter have changed",
                    whole.name
                ));
                whole
            }
            _ => whole,
        };
        table.folder = dataset.written_to(output);
        Ok((table, Intake { dataset, cursor }))
    }

    /// With no seat it asks for no marks. A resumed run keeps those of its first try.
    pub(super) async fn intents(
        &self,
        tables: Vec<(&Table, Intake)>,
        storage: &Storage,
        ledger: &Ledger,
        mut seat: Option<(&mut Seat, &[Intent])>,
    ) -> Result<Vec<Intent>> {
        let (apply, mut intents) =
            (Apply { task: self.task, context: self.context, storage }, Vec::new());
        for (table, Intake { dataset, cursor }) in tables {
            let mut position = Position::default();
            if let Some((cursor, (seat, earlier))) = cursor.zip(seat.as_mut()) {
                let earlier = earlier.iter().find(|intent| intent.folder == dataset.folder);
                position.cursor = match earlier.and_then(|intent| intent.position.cursor.as_ref()) {
                    Some(mark) if mark.basis == cursor.basis => Some(mark.clone()),
                    _ => {
                        let last =
                            self.bases.get(&dataset.folder).and_then(|base| base.cursor.as_ref());
                        Some(cursor.mark(seat, last, &self.context.meter).await?)
                    }
                };
            }
            intents.extend(apply.intent(ledger, dataset, &table.schema(), position).await?);
        }
        Ok(intents)
    }
}

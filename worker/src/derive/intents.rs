//! How a step's datasets are to take its rows, and how much of its inputs they then hold.

use lakelift_crds::spec::Mode;
use lakelift_crds::sql::LEFTOVER;

use super::{Derive, Planned};
use crate::Result;
use crate::apply::{Apply, Dataset};
use crate::ledger::{Intent, Ledger, Position, positions_folder};
use crate::storage::folder_name;

impl Derive<'_> {
    pub(super) fn dataset(&self) -> Dataset {
        let (name, output) = (&self.task.name, &self.task.output);
        Dataset {
            name: name.clone(),
            folder: name.clone(),
            set_aside: false,
            mode: output.mode.unwrap_or_default(),
            key: output.key.clone(),
            partition_by: output.partition_by.clone(),
            is_first_load: false,
        }
    }

    /// Rows that are set aside have no key, so a merge appends them. `folder` is inside theirs.
    pub(super) fn leftovers(&self, folder: &str) -> Dataset {
        let own = self.dataset();
        Dataset {
            folder: format!("{}{LEFTOVER}/{folder}", own.folder),
            set_aside: true,
            mode: if own.mode == Mode::Replace { Mode::Replace } else { Mode::Append },
            key: Vec::new(),
            partition_by: Vec::new(),
            ..own
        }
    }

    pub(super) async fn intents(
        &self,
        ledger: &Ledger,
        planned: &Planned<'_>,
    ) -> Result<Vec<Intent>> {
        let apply = Apply { task: self.task, context: self.context, storage: &self.storage };
        let Position { mut seen, versions, .. } = self.inputs.since.clone();
        // An entry that the step has ceased to read is remembered, in case it comes back.
        seen.extend(self.inputs.seen.keys().map(|name| (name.clone(), String::new())));
        let versions = versions.into_iter().chain(self.inputs.reached.clone()).collect();
        let position = Position { seen, versions, ..Position::default() };
        let own = apply.intent(ledger, self.dataset(), &planned.schema(), position).await?;
        let mut intents = Vec::from_iter(own);
        if let Planned::Nest(nest, family) = planned {
            for (name, columns) in family.leftovers(nest) {
                let dataset =
                    Dataset { name: name.into(), ..self.leftovers(&folder_name(&[name])) };
                intents.extend(apply.intent(ledger, dataset, columns, Position::default()).await?);
            }
        }
        Ok(intents)
    }

    /// Stores the lists of files that the step's own dataset will have read.
    pub(super) async fn remember_seen(
        &self,
        ledger: &Ledger,
        intents: &mut [Intent],
    ) -> Result<()> {
        let Some(own) = intents.iter_mut().find(|intent| !intent.set_aside) else { return Ok(()) };
        for (name, seen) in &self.inputs.seen {
            let file = ledger.names().file().replace(".parquet", &format!("-{name}.json.zst"));
            let path = format!("{}/{file}", positions_folder(&self.task.name));
            seen.store(&self.storage, &path).await?;
            own.position.seen.insert(name.clone(), path);
        }
        Ok(())
    }
}

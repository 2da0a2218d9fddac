//! Finds the datasets that a step reads.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lakelift_crds::did_you_mean;
use lakelift_crds::report::Reason;
use lakelift_crds::sql::DatasetName;
use lakelift_crds::task::Files;

use super::sizes::Widths;
use super::table::DatasetTable;
use crate::files::Reader;
use crate::ledger::{Ledger, Unit};
use crate::storage::Storage;
use crate::{Context, Result};

/// A step's files are those that the ledgers list, so a swap that starts meanwhile can fail a step but
/// never mix two versions in it.
pub(crate) struct Inputs {
    /// The version of each step, and of each entry of `files`.
    pub(crate) versions: BTreeMap<String, String>,
    tables: Vec<(DatasetName, Arc<DatasetTable>)>,
}

impl Inputs {
    pub(crate) async fn find(
        storage: &Storage,
        files: &[Files],
        mut names: BTreeSet<DatasetName>,
        context: &Context,
    ) -> Result<Self> {
        let (mut versions, mut tables) = (BTreeMap::new(), Vec::new());
        for (number, spec) in files.iter().enumerate() {
            if let Some(name) = names.take(&spec.name.as_str().into()) {
                let (reader, listing) = Reader::open(spec, context).await?;
                versions.insert(
                    spec.name.clone(),
                    format!("{} {}", spec.definition, listing.version()),
                );
                tables.push((name, Arc::new(DatasetTable::of_files(reader, listing, number)?)));
            }
        }
        for step in names.iter().map(DatasetName::step).collect::<BTreeSet<_>>() {
            let ledger = Ledger::read(storage, step, &context.meter).await?;
            let version =
                ledger.state.published.as_ref().filter(|_| !ledger.is_swapping()).ok_or_else(
                    || {
                        Reason::NotPublished.because(format!(
                            "{} is not published. Run step `{step}` first",
                            storage.url(step)
                        ))
                    },
                )?;
            versions.insert(step.into(), version.id.clone());
            for name in names.iter().filter(|name| name.step() == step) {
                let units: Vec<_> =
                    version.units.iter().filter(|unit| name_of(unit) == *name).collect();
                if units.is_empty() {
                    let known: BTreeSet<_> =
                        version.units.iter().map(|unit| name_of(unit).to_string()).collect();
                    let hint = did_you_mean(&name.to_string(), known.iter().map(String::as_str));
                    let quotes = if hint.contains(char::is_uppercase) {
                        " In SQL, a name with capitals needs double quotes"
                    } else {
                        ""
                    };
                    return Err(Reason::QueryFailed
                        .because(format!("there is no dataset `{name}`; {hint}{quotes}")));
                }
                tables.push((name.clone(), Arc::new(DatasetTable::open(storage, &units).await?)));
            }
        }
        Ok(Self { versions, tables })
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = (&DatasetName, &Arc<DatasetTable>)> {
        self.tables.iter().map(|(name, table)| (name, table))
    }

    pub(super) fn widest_rows(&self) -> u64 {
        self.tables.iter().map(|(_, table)| table.row_bytes()).max().unwrap_or(1)
    }

    pub(super) fn widths(&self) -> Widths {
        let mut widths = Widths::default();
        self.tables.iter().for_each(|(_, table)| widths.add(&table.columns));
        widths
    }

    pub(crate) fn rows(&self, name: &DatasetName) -> u64 {
        self.tables().find(|(own, _)| *own == name).map_or(0, |(_, table)| table.rows())
    }
}

fn name_of(unit: &Unit) -> DatasetName {
    match unit.folder.split_once('/') {
        Some((first, _)) => DatasetName { first: first.into(), table: Some(unit.dataset.clone()) },
        None => unit.folder.as_str().into(),
    }
}

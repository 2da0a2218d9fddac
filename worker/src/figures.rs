//! What a run reports of its rows and its datasets.

use std::collections::{BTreeMap, BTreeSet};

use lakelift_crds::report::{DatasetReport, Progress};
use lakelift_crds::spec::Format;

use crate::engine::name_of;
use crate::ledger::{State, Unit, changes_folder};
use crate::storage::Storage;

/// The figures of finished units.
pub(crate) fn totals(units: &[Unit]) -> Progress {
    let of_unit = |unit: &Unit| {
        let rows = unit.files.iter().map(|file| file.rows).sum::<u64>()
            + unit.rows_nested
            + unit.rows_loaded;
        Progress {
            rows_read: (rows + unit.rows_dropped) as i64,
            rows_written: if unit.set_aside { 0 } else { rows as i64 },
            rows_set_aside: if unit.set_aside { rows as i64 } else { 0 },
            rows_dropped: unit.rows_dropped as i64,
            values_nulled: unit.values_nulled.values().sum::<u64>() as i64,
            files: unit.files.len() as i64,
            bytes: unit.files.iter().map(|file| file.bytes as i64).sum(),
            ..Progress::default()
        }
    };
    units.iter().map(of_unit).sum()
}

/// The rows that a run's verb gave, or else those that were published already.
#[derive(Default)]
pub(crate) struct Given {
    pub(crate) units: Vec<Unit>,
    /// The folders of the datasets that took them by an intent.
    folders: BTreeSet<String>,
}

impl Given {
    pub(crate) fn pending(state: &State) -> Self {
        let folders = state.intents().iter().map(|intent| intent.folder.clone()).collect();
        Self { units: state.pending_units().into(), folders }
    }

    /// The ledger has no units of a table that is up to date.
    pub(crate) fn totals(&self, datasets: &[DatasetReport]) -> Progress {
        let of_table = |own: &DatasetReport| {
            let [rows, files, bytes] = [own.rows, own.files, own.bytes].map(|count| count as i64);
            let (rows_set_aside, rows_written) = if own.set_aside { (rows, 0) } else { (0, rows) };
            Progress {
                rows_read: rows,
                rows_written,
                rows_set_aside,
                files,
                bytes,
                ..Progress::default()
            }
        };
        if self.units.is_empty() {
            datasets.iter().map(of_table).sum()
        } else {
            totals(&self.units)
        }
    }

    pub(crate) fn datasets(&self, storage: &Storage, state: &State) -> Vec<DatasetReport> {
        let blank = |name: &String, folder: &str, set_aside| DatasetReport {
            // A load has no folder, and names its table.
            name: if folder.is_empty() { name.clone() } else { name_of(folder, name).to_string() },
            url: storage.url(folder),
            set_aside,
            ..DatasetReport::default()
        };
        let mut datasets = BTreeMap::new();
        for unit in state.published_units() {
            let dataset = datasets.entry(&*unit.folder);
            let dataset =
                dataset.or_insert_with(|| blank(&unit.dataset, &unit.folder, unit.set_aside));
            dataset.rows += unit.rows_loaded;
            for file in &unit.files {
                dataset.rows += file.rows;
                dataset.files += 1;
                dataset.bytes += file.bytes;
            }
        }
        for (folder, table) in state.tables.iter().filter(|(_, table)| table.version.is_some()) {
            let dataset = datasets
                .entry(folder)
                .or_insert_with(|| blank(&table.dataset, folder, table.set_aside));
            if table.format != Format::Parquet {
                (dataset.rows, dataset.files, dataset.bytes) =
                    (table.rows, table.files, table.bytes);
                dataset.version = table.version.map(|version| version.to_string());
            }
            dataset.cursor = table.position().cursor.and_then(|mark| mark.value);
            dataset.changes = table.changes.filter(|_| self.folders.contains(folder));
        }
        let changes = changes_folder("");
        for unit in &self.units {
            let dataset =
                datasets.get_mut(unit.folder.strip_prefix(&changes).unwrap_or(&unit.folder));
            let Some(dataset) = dataset else { continue };
            for (column, count) in &unit.values_nulled {
                *dataset.values_nulled.entry(column.clone()).or_default() += count;
            }
        }
        datasets.into_values().collect()
    }
}

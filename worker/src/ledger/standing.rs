//! Compares a step's folder with its ledger.

use std::collections::{BTreeSet, HashMap, HashSet};

use futures::future::try_join_all;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::Format;

use super::publish::{markers, paths};
use super::{Kept, Ledger, Unit, files};
use crate::Result;
use crate::storage::{file_name, folders};

/// How the step's folder compares with the ledger.
pub(crate) enum Standing {
    /// Every published file and marker is there, and nothing else.
    Whole,
    /// Only markers are missing.
    Unmarked,
    /// This published file or table is missing, or has another size.
    Damaged(String),
    /// It holds files that the ledger does not list.
    Foreign(Failure),
}

impl Ledger {
    /// Forgets the datasets that are gone, so that a run makes them from the start.
    pub(crate) async fn inspect(&mut self, format: Format) -> Result<Standing> {
        // The ledger lists plain files of any kind alike.
        let format = if format.is_table() { format } else { Format::Parquet };
        let own = self.own_folders();
        let listings = try_join_all(own.iter().map(|folder| self.storage.list(folder))).await?;
        let present: HashMap<_, _> = listings.into_iter().flatten().collect();
        let gone = self.forget_gone(&present);
        if let Some(refusal) = self.foreign(&present, format) {
            return Ok(Standing::Foreign(refusal));
        }
        let published = self.state.published_units();
        let damaged = files(published).filter(|file| present.get(&file.path) != Some(&file.bytes));
        let damaged: Vec<_> = damaged.map(|file| file.path.clone()).collect();
        let standing = match damaged.first().or(gone.first()) {
            Some(path) => Standing::Damaged(self.storage.url(path)),
            None if markers(published).all(|path| present.contains_key(&path)) => Standing::Whole,
            None => Standing::Unmarked,
        };
        self.damaged = damaged.into_iter().collect();
        Ok(standing)
    }

    fn forget_gone(&mut self, present: &HashMap<String, u64>) -> Vec<String> {
        let data = present.keys().filter(|path| !file_name(path).starts_with(['.', '_']));
        let with_files: HashSet<_> = data.flat_map(|path| folders(path)).collect();
        let is_there = |Kept { folder, format, version, .. }: &Kept| {
            let sign = match format {
                Format::Parquet | Format::SequenceFile => folder.clone(),
                Format::Delta => format!("{folder}/_delta_log"),
                Format::Hudi => format!("{folder}/.hoodie"),
            };
            version.is_none() || with_files.contains(&*sign)
        };
        let gone = self.state.tables.extract_if(.., |_, table| !is_there(table));
        gone.map(|(folder, _)| folder).collect()
    }

    fn foreign(&self, present: &HashMap<String, u64>, format: Format) -> Option<Failure> {
        let published = self.state.published_units();
        let mut known: HashSet<String> = paths(published).chain(markers(published)).collect();
        if self.is_swapping() {
            let pending = self.state.pending_units();
            known.extend(paths(pending).chain(markers(pending)));
        }
        // All that is in a table's folder is its own, whoever committed it.
        let held_as = |path: &str| {
            let mut tables = folders(path).filter_map(|folder| self.state.tables.get(folder));
            let table = tables.find(|table| table.format != Format::Parquet);
            table.map(|table| table.format).or(known.contains(path).then_some(Format::Parquet))
        };
        // Readers skip dot files, and consoles make empty objects to stand for folders.
        let harmless = |path: &str, size: u64| {
            let is_folder = || {
                self.own_folders().iter().any(|own| own == path)
                    || self.state.tables.contains_key(path)
                    || known.iter().any(|known| known.starts_with(&format!("{path}/")))
            };
            file_name(path).starts_with('.') || size == 0 && is_folder()
        };
        let foreign = present.iter().filter(|(path, _)| held_as(path) != Some(format));
        let foreign = foreign.filter(|(path, size)| !harmless(path, **size));
        let foreign: BTreeSet<_> = foreign.map(|(path, _)| path).collect();
        let (first, url) = (foreign.first()?, self.storage.url(&self.step));
        if let Some(held) = held_as(first) {
            return Some(Reason::SchemaChanged.because(format!(
                "{url} holds {held}, and output.format is {format}. Nothing was changed. Give the \
                 step another name, or move the folder away"
            )));
        }
        let others = match foreign.len() - 1 {
            0 => String::new(),
            more => format!(" and {more} more"),
        };
        Some(Reason::ForeignFiles.because(format!(
            "{url} holds files that Lakelift did not write: {first}{others}. Nothing was changed. \
             Move them away, or choose another storage.url or step name"
        )))
    }

    /// The published units of a plain dataset, for a run to add to. None if it is wholly gone.
    pub(crate) fn units_to_keep(&self, folder: &str) -> Result<Vec<Unit>> {
        let units = self.state.published_units().iter().filter(|unit| unit.folder == folder);
        let units: Vec<_> = units.cloned().collect();
        let (lost, whole): (Vec<_>, Vec<_>) = paths(&units).partition(|p| self.damaged.contains(p));
        match (lost.first(), whole.is_empty() && !self.state.tables.contains_key(folder)) {
            (_, true) => Ok(Vec::new()),
            (None, _) => Ok(units),
            (Some(path), _) => Err(Reason::InputUnreadable.because(format!(
                "{} is missing or changed, and earlier runs' rows are in it. Restore it, or run \
                 once with output.mode: replace",
                self.storage.url(path)
            ))),
        }
    }
}

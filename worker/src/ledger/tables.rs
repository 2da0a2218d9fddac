//! What the ledger keeps of datasets that live on from run to run. A released format is never
//! changed, only added to.

use std::collections::BTreeMap;

use jiff::Timestamp;
use lakelift_crds::report::Changes;
use lakelift_crds::spec::{Format, Mode, TableType};
use serde::{Deserialize, Serialize};

use super::record::{DataFile, is_default};

/// A dataset that is a Delta or Hudi table, or that later runs add to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Kept {
    pub(crate) dataset: String,
    pub(crate) folder: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) set_aside: bool,
    pub(crate) format: Format,
    /// The newest that we have seen. Absent until the first commit, and 0 for plain Parquet.
    pub(crate) version: Option<u64>,
    /// When its rows last changed.
    pub(crate) changed: Timestamp,
    pub(crate) rows: u64,
    pub(crate) files: u64,
    pub(crate) bytes: u64,
    /// What the last run's rows did to it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) changes: Option<Changes>,
    /// Each with the version from which it holds, oldest first.
    pub(crate) positions: Vec<(u64, Position)>,
    /// Since when it has had files that only an old version needs.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) superseded: Option<Timestamp>,
}

impl Kept {
    pub(crate) fn position(&self) -> Position {
        self.position_at(u64::MAX)
    }

    pub(crate) fn position_at(&self, version: u64) -> Position {
        let found = self.positions.iter().rfind(|(from, _)| *from <= version);
        found.map(|(_, position)| position.clone()).unwrap_or_default()
    }

    /// Makes a version the newest, with what it has read.
    pub(crate) fn reach(&mut self, version: u64, position: Position) {
        self.positions.retain(|(from, _)| *from < version);
        if position != self.position() {
            self.positions.push((version, position));
        }
        self.version = Some(version);
    }
}

/// How much of its sources a version of a dataset holds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Position {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) cursor: Option<Mark>,
    /// For each incremental entry of `files`, the path of the list of files that have been read.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) seen: BTreeMap<String, String>,
    /// For each that is a table, the version that has been read, and a digest of its files.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) versions: BTreeMap<String, (u64, String)>,
    /// The files of keys that were deleted lately.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) deletes: Vec<DataFile>,
    /// When the last of them was.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) deleted_at: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mark {
    /// A digest of all that decides which rows are read, and as what.
    pub(crate) basis: String,
    /// An integer, or a time in UTC as `2026-12-01 02:00:00.000000`. Absent if no row had one.
    pub(crate) value: Option<String>,
}

/// A table's columns, and what they are for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Shape {
    /// In the form of Delta's `schemaString`, whatever the format.
    pub(crate) columns: String,
    pub(crate) partition_by: Vec<String>,
    pub(crate) key: Vec<String>,
    pub(crate) table_type: TableType,
}

/// What a run is to do with the rows that its verb gives for one dataset.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Intent {
    pub(crate) dataset: String,
    pub(crate) folder: String,
    /// Where the verb writes: `folder`, if its files are fit for the dataset as they are.
    pub(crate) written_to: String,
    pub(crate) set_aside: bool,
    pub(crate) mode: Mode,
    pub(crate) shape: Shape,
    /// The dataset's, once it has these rows.
    pub(crate) position: Position,
}

/// Staged files that take the place of one of a dataset's, or are new to it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rewrite {
    pub(crate) folder: String,
    /// The version that they were made from, and the one that they are for.
    pub(crate) base: Option<u64>,
    pub(crate) version: u64,
    pub(crate) job: String,
    pub(crate) files: Vec<DataFile>,
}

/// A commit to a table, in such detail that any run can finish it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Proposal {
    /// As it is once the commit has landed.
    pub(crate) table: Kept,
    /// The version that must still be the newest.
    pub(crate) base: Option<u64>,
    pub(crate) version: u64,
    pub(crate) time: Timestamp,
    /// The ledger's id, which tells our commits from those of others.
    pub(crate) writer: String,
    pub(crate) operation: Operation,
    pub(crate) shape: Shape,
    /// The ids of the base's parts that go, or that get a successor or a log.
    pub(crate) removed: Vec<String>,
    pub(crate) files: Vec<DataFile>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Operation {
    Replace,
    Append,
    Merge,
    /// Small files become larger ones.
    Combine,
    /// Merge-on-read logs are folded into their files.
    Compact,
    /// The rows of this version come back.
    Restore(u64),
}

impl From<Mode> for Operation {
    fn from(mode: Mode) -> Self {
        match mode {
            Mode::Replace => Self::Replace,
            Mode::Append => Self::Append,
            Mode::Merge => Self::Merge,
        }
    }
}

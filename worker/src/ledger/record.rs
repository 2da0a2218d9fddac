//! The ledger's records as they are stored. A released format is never changed, only added to.

use std::collections::BTreeMap;

use arrow_schema::{Field, FieldRef};
use jiff::Timestamp;
use lakelift_crds::ValueType;
use serde::{Deserialize, Deserializer, Serialize, de};

use super::tables::{Intent, Kept, Proposal, Rewrite};
use crate::storage::Staged;
use crate::values::ColumnType;

/// The format of ledger records and run records that this release writes, and the newest it reads.
pub(crate) const FORMAT: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Entry {
    pub(super) format_version: u32,
    /// Chosen by the ledger's first record, and part of every file's name.
    pub(super) ledger: String,
    /// Tells one process's record from another's that says the same.
    pub(super) writer: String,
    pub(super) time: Timestamp,
    #[serde(flatten)]
    pub(super) record: Record,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "camelCase")]
pub(super) enum Record {
    /// A run takes over the step.
    Claimed,
    /// Work on a version begins. Units finished for another identity no longer count.
    Started {
        identity: String,
    },
    /// These units' files are whole and staged.
    Finished {
        units: Vec<Unit>,
    },
    /// These units must be done again.
    Dropped {
        units: Vec<String>,
    },
    /// What is to become of the verb's rows, for the datasets that are not simply swapped.
    Intended {
        intents: Vec<Intent>,
    },
    /// The verb has given all its rows, and no run needs its source again.
    Gathered(Gathered),
    Rewritten(Rewrite),
    /// These commits are about to be tried. A crash rolls each forward, unless it is overtaken.
    Proposed {
        proposals: Vec<Proposal>,
    },
    /// These tables are as they say. The other proposals are withdrawn, and leave this litter.
    Landed {
        tables: Vec<Kept>,
        litter: Vec<String>,
    },
    /// The version in the making is given up.
    Abandoned,
    /// The finished units are the next version. From here a crash rolls forward.
    Committed {
        #[serde(rename = "scheduleTime", default, skip_serializing_if = "Option::is_none")]
        schedule_time: Option<Timestamp>,
        /// Part of it too: what stays of the last version, and what was rewritten.
        #[serde(default, skip_serializing_if = "is_default")]
        units: Vec<Unit>,
        #[serde(default, skip_serializing_if = "is_default")]
        tables: Vec<Kept>,
    },
    /// The new files are in place, so the old ones may go.
    Placed,
    /// A staged file was lost before the new files were all in place. The old version stays.
    RolledBack,
    /// The folder holds exactly this version. No earlier record matters any more.
    Published {
        version: Version,
        #[serde(default, skip_serializing_if = "is_default")]
        tables: Vec<Kept>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Gathered {
    pub(crate) since: Timestamp,
    pub(crate) schedule_time: Option<Timestamp>,
}

/// A published state of a step's datasets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Version {
    /// Differs from every other version of the step.
    pub(crate) id: String,
    pub(crate) identity: String,
    /// The slot of the schedule that it was made for.
    #[serde(rename = "scheduleTime", default, skip_serializing_if = "Option::is_none")]
    pub(crate) schedule_time: Option<Timestamp>,
    /// None for Delta and Hudi, whose own logs list their files.
    pub(crate) units: Vec<Unit>,
}

/// Work that is kept or repeated as a whole: usually one file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Unit {
    pub(crate) id: String,
    pub(crate) dataset: String,
    /// The dataset's folder, from the storage's root.
    pub(crate) folder: String,
    pub(crate) files: Vec<DataFile>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty", deserialize_with = "counts")]
    pub(crate) values_nulled: BTreeMap<String, u64>,
    /// Which part of the input the files hold, in the verb's own terms.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) covers: serde_json::Value,
    /// The columns that are folders, outermost first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) partition_by: Vec<PartitionColumn>,
    /// Whether the files hold rows that were kept apart from the step's own dataset.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) set_aside: bool,
    /// The rows of children that are inside the files' records.
    #[serde(default, skip_serializing_if = "is_default", deserialize_with = "count")]
    pub(crate) rows_nested: u64,
    #[serde(default, skip_serializing_if = "is_default", deserialize_with = "count")]
    pub(crate) rows_dropped: u64,
    /// Rows that went to a database. Such a unit has no folder.
    #[serde(default, skip_serializing_if = "is_default", deserialize_with = "count")]
    pub(crate) rows_loaded: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PartitionColumn {
    pub(crate) name: String,
    #[serde(rename = "type")]
    pub(crate) value_type: ValueType,
}

impl PartitionColumn {
    pub(crate) fn field(&self) -> FieldRef {
        Field::new(&self.name, ColumnType::Value(self.value_type).arrow(), true).into()
    }
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DataFile {
    /// From the storage's root.
    pub(crate) path: String,
    #[serde(deserialize_with = "count")]
    pub(crate) rows: u64,
    #[serde(deserialize_with = "count")]
    pub(crate) bytes: u64,
    /// The XXH3-64 of the file's bytes, in hex.
    pub(crate) xxh3: String,
    /// Absent once the file is published.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) staged: Option<Staged>,
}

pub(crate) fn files(units: &[Unit]) -> impl Iterator<Item = &DataFile> {
    units.iter().flat_map(|unit| &unit.files)
}

fn count<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    u64::deserialize(from).and_then(plausible)
}

fn counts<'de, D: Deserializer<'de>>(from: D) -> Result<BTreeMap<String, u64>, D::Error> {
    let counts = BTreeMap::<String, u64>::deserialize(from)?;
    counts.values().try_for_each(|&count| plausible(count).map(drop)).map(|()| counts)
}

/// Only damage gives one unit so large a count, and its sum with others could overflow.
fn plausible<E: de::Error>(count: u64) -> Result<u64, E> {
    (count < 1 << 50).then_some(count).ok_or_else(|| E::custom(format!("{count} is too large")))
}

//! What a run says of itself: in JSON output, in run records and in a resource's status.

use std::collections::BTreeMap;
use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How far the work has come. At the end, rowsRead = rowsWritten + rowsSetAside + rowsDropped.
#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[schemars(transform = without_defaults)]
pub struct Progress {
    /// Rows read from the source, each counted once however often it was tried.
    pub rows_read: i64,
    /// Rows in finished files.
    pub rows_written: i64,
    /// Rows kept apart from the dataset by a policy.
    pub rows_set_aside: i64,
    /// Rows left out by a policy.
    pub rows_dropped: i64,
    /// The part of rowsRead that an earlier run had finished, and that was not read again.
    pub rows_reused: i64,
    /// The source's own guess at the number of rows in all. 0 when it has none.
    pub rows_estimated: i64,
    /// Values that became NULL under `onUnrepresentable: setNull`.
    pub values_nulled: i64,
    /// Finished files.
    pub files: i64,
    /// The size of the finished files.
    pub bytes: i64,
    /// Queries, connections and units of work that failed and were tried again.
    pub retries: i64,
}

fn without_defaults(schema: &mut schemars::Schema) {
    schema.remove("default");
    schemars::transform::transform_subschemas(&mut without_defaults, schema);
}

impl std::iter::Sum for Progress {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            rows_read: a.rows_read + b.rows_read,
            rows_written: a.rows_written + b.rows_written,
            rows_set_aside: a.rows_set_aside + b.rows_set_aside,
            rows_dropped: a.rows_dropped + b.rows_dropped,
            rows_reused: a.rows_reused + b.rows_reused,
            rows_estimated: a.rows_estimated + b.rows_estimated,
            values_nulled: a.values_nulled + b.values_nulled,
            files: a.files + b.files,
            bytes: a.bytes + b.bytes,
            retries: a.retries + b.retries,
        })
    }
}

/// The end of one run of one step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StepReport {
    pub step: String,
    pub outcome: Outcome,
    pub start_time: jiff::Timestamp,
    pub seconds: f64,
    #[serde(flatten)]
    pub progress: Progress,
    /// What is published. Empty when the run failed.
    pub datasets: Vec<DatasetReport>,
    /// What each executor did.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub executors: Vec<ExecutorReport>,
    /// What the user should know, though it did not stop the run.
    pub warnings: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Failure>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Outcome {
    /// The run published a new version.
    Published,
    /// The published version was already the one that the step defines.
    UpToDate,
    Failed,
    /// In a history: the run was killed, or is still going on.
    Unfinished,
}

/// The work that one executor finished.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ExecutorReport {
    pub name: String,
    pub units: u64,
    /// The rows that it read for them.
    pub rows: u64,
}

/// One published dataset.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DatasetReport {
    /// As `nest` and `load` name it. For a load, the table that it filled.
    pub name: String,
    pub url: String,
    /// Whether it holds rows that a `nest` kept apart.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub set_aside: bool,
    pub rows: u64,
    pub files: u64,
    pub bytes: u64,
    /// For each column, how many values became NULL by policy.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub values_nulled: BTreeMap<String, u64>,
    /// Its name in the catalog, as `DATABASE.TABLE`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub catalog_table: Option<String>,
    /// Of a Delta or Hudi table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    /// The greatest value of its `cursor` that the dataset has caught up with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
    /// What became of the run's rows, if it appended or merged them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changes: Option<Changes>,
}

/// They add up to the rows that a run gave a dataset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Changes {
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
    /// Rows that were there already, lost to a newer one, or deleted a key that was not there.
    pub skipped: u64,
}

/// Why a run failed: a reason for programs, and a message with the place, the cause and the mend.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub reason: Reason,
    pub message: String,
}

/// The kinds of failure. Their names are also the reasons of a resource's conditions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reason {
    /// The manifest is wrong in itself.
    InvalidSpec,
    /// A Secret is missing, or lacks a key, or holds something unusable.
    InvalidSecret,
    /// The database cannot be reached, or keeps ending sessions and queries.
    SourceUnavailable,
    /// The database refuses the login, the certificate or a privilege.
    SourceRefused,
    /// The manifest names a table or column that the database lacks, or its SQL is wrong.
    SourceMismatch,
    /// A query keeps delivering nothing.
    SourceStalled,
    /// The tables cannot be read at one instant.
    SnapshotUnavailable,
    /// A value does not fit its column's type, in Parquet, Thrift or Cassandra.
    Unrepresentable,
    /// The database that is loaded cannot be reached, or keeps failing writes.
    TargetUnavailable,
    /// It refuses the login, the certificate or a privilege.
    TargetRefused,
    /// A dataset's columns do not fit the Cassandra table or the Thrift struct that they are for.
    TargetMismatch,
    /// The catalog cannot be reached, or fails. What was published stays.
    CatalogUnavailable,
    /// The catalog refuses a request, or has someone else's table under a dataset's name.
    CatalogRefused,
    /// The store cannot be reached, or fails.
    StorageUnavailable,
    /// The store refuses the credentials, or has no such bucket.
    StorageRefused,
    /// The disk or the quota is full.
    StorageFull,
    /// The step's folder holds files that its ledger does not list.
    ForeignFiles,
    /// The ledger is damaged, or a later release wrote it.
    LedgerUnreadable,
    /// The work does not fit in `memory`.
    OutOfMemory,
    /// A step's SQL or columns are wrong, or its SQL fails on the data.
    QueryFailed,
    /// An entry of `files` names no file, or one that cannot be read as it says.
    InputUnreadable,
    /// A row is one that the manifest, a Thrift struct or a Cassandra table does not allow.
    RowRefused,
    /// A dataset cannot follow a change to its columns, key, partitions or format.
    SchemaChanged,
    /// A Delta or Hudi table uses a feature that Lakelift does not support.
    TableUnsupported,
    /// Another writer keeps committing to a Delta or Hudi table.
    TableConflict,
    /// A step that is to be read or verified has not been published.
    NotPublished,
    /// The same work lost its executor again and again.
    ExecutorLost,
    /// Another run of the step took over.
    Replaced,
    /// A signal stopped the run.
    Interrupted,
    /// A fault in Lakelift, or a reason that only a later release knows.
    #[serde(other)]
    Internal,
}

impl Reason {
    /// Whether the same run may succeed later with nothing changed.
    pub fn is_transient(self) -> bool {
        matches!(
            self,
            Self::SourceUnavailable
                | Self::TargetUnavailable
                | Self::CatalogUnavailable
                | Self::StorageUnavailable
                | Self::TableConflict
                | Self::Interrupted
        )
    }

    /// A failure of this kind.
    pub fn because(self, message: impl Into<String>) -> Failure {
        Failure { reason: self, message: message.into() }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

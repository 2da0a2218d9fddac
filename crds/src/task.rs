//! A step after checking: parsed, with defaults filled in, and with all that it refers to.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;

use crate::location::{Database, Store};
use crate::spec::{
    Compression, Consistency, FileFormat, Format, Leftover, Mode, OnUnrepresentable, TableType,
};
use crate::sql::{DatasetName, Sql};
use crate::{Moment, Timetable, ValueType};

/// The `maxSessions` of a connection that gives none.
pub const DEFAULT_SESSIONS: usize = 4;

/// One checked step. Only [`MigrationSpec::check`](crate::MigrationSpec::check) and
/// [`JobSpec::check`](crate::JobSpec::check) make one.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Task {
    pub name: String,
    /// A digest of the step as written, less its resources and upkeep, and of `run`.
    pub definition: String,
    /// The slot of a schedule that the step runs for.
    pub schedule_time: Option<Timestamp>,
    /// The steps whose datasets this one reads.
    pub needs: Vec<String>,
    pub storage: Storage,
    /// All the manifest's, whether or not the step reads them.
    pub files: Vec<Files>,
    pub resources: Resources,
    pub output: Output,
    pub work: Work,
}

impl Task {
    /// The connection that the step uses.
    pub fn connection(&self) -> Option<&Connection> {
        match &self.work {
            Work::Dump(dump) => Some(&dump.connection),
            Work::Derive(_) => None,
        }
    }

    /// Whether a run adds to what earlier runs published, in place of replacing it.
    pub fn builds_on_itself(&self) -> bool {
        match (self.output.mode, &self.work) {
            (Some(mode), _) => mode != Mode::Replace,
            (None, Work::Dump(dump)) => dump.tables.iter().any(|table| table.cursor.is_some()),
            (None, Work::Derive(_)) => false,
        }
    }

    /// The entries of `files` that the step reads.
    pub fn files_read(&self) -> impl Iterator<Item = &Files> {
        let reads = self.work.reads();
        self.files.iter().filter(move |files| reads.contains(&files.name.as_str().into()))
    }

    /// The names of the Secrets that the step reads, sorted, each once.
    pub fn secrets(&self) -> Vec<&str> {
        let connection = self.connection().and_then(|connection| connection.secret.as_deref());
        let mut names: Vec<_> =
            self.storage.secret.as_deref().into_iter().chain(connection).collect();
        names.extend(self.files_read().filter_map(|files| files.location.secret.as_deref()));
        names.sort_unstable();
        names.dedup();
        names
    }
}

/// When the runs of a Migration or a Job start, and when they are given up.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Limits {
    pub timetable: Option<Timetable>,
    pub deadline: Option<Duration>,
    pub retries: i32,
    /// How many earlier Jobs of each step are kept.
    pub history: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Work {
    Dump(Dump),
    Derive(Derivation),
}

impl Work {
    pub(crate) fn reads(&self) -> BTreeSet<DatasetName> {
        match self {
            Self::Dump(_) => BTreeSet::new(),
            Self::Derive(derivation) => derivation.reads(),
        }
    }
}

/// Work on datasets that are in the lake already.
#[derive(Clone, Debug, PartialEq)]
pub enum Derivation {
    Sql(Sql),
    Nest(Nest),
}

impl Derivation {
    pub fn reads(&self) -> BTreeSet<DatasetName> {
        match self {
            Self::Sql(sql) => sql.reads.clone(),
            Self::Nest(nest) => nest
                .children
                .iter()
                .map(|child| &child.from)
                .chain([&nest.parent])
                .cloned()
                .collect(),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Storage {
    pub store: Store,
    pub secret: Option<String>,
    pub options: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resources {
    /// Thousandths of a core. When absent, the place where the step runs decides.
    pub millicores: Option<u64>,
    pub memory: u64,
    /// No less than `memory`.
    pub max_memory: u64,
    pub instances: usize,
    /// No fewer than `instances`. With none, the driver does the work.
    pub max_instances: usize,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Output {
    pub format: Format,
    pub table_type: TableType,
    /// When absent, a table with a cursor is merged and all else is replaced.
    pub mode: Option<Mode>,
    pub key: Vec<String>,
    pub latest_by: Vec<String>,
    pub delete_when: Option<String>,
    pub remember_deletes: Duration,
    pub retention: Duration,
    pub compact_after: usize,
    pub target_file_size: u64,
    pub compression: Compression,
    pub partition_by: Vec<String>,
    pub sort_by: Vec<Order>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Connection {
    pub name: String,
    /// When absent, the Secret's key `uri` gives it.
    pub database: Option<Database>,
    pub secret: Option<String>,
    pub max_sessions: usize,
    pub max_rows_per_second: Option<u64>,
    pub max_bytes_per_second: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Dump {
    pub connection: Connection,
    pub consistency: Consistency,
    pub chunk_rows: Option<u64>,
    pub stall_timeout: Duration,
    pub on_unrepresentable: OnUnrepresentable,
    pub tables: Vec<TableRule>,
}

/// An entry of `dump.tables`.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct TableRule {
    pub name: String,
    pub skip: bool,
    pub filter: Option<String>,
    pub query: Option<String>,
    pub exclude_columns: Vec<String>,
    pub split_by: Vec<String>,
    pub index_hint: Option<String>,
    pub column_types: BTreeMap<String, ValueType>,
    pub allow_row_security: bool,
    pub cursor: Option<String>,
    pub look_back: Option<LookBack>,
    pub key: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LookBack {
    Time(Duration),
    Number(u64),
}

impl TableRule {
    pub fn is_pattern(&self) -> bool {
        self.query.is_none() && self.name.contains(['*', '?'])
    }
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Nest {
    pub parent: DatasetName,
    pub key: Vec<String>,
    pub children: Vec<Child>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Child {
    pub from: DatasetName,
    pub name: String,
    pub key: Vec<String>,
    pub order_by: Vec<Order>,
    pub max_per_key: Option<u64>,
    pub one: bool,
    pub overflow: Leftover,
    pub orphans: Leftover,
}

impl Child {
    /// Whether any of its rows can be set aside.
    pub fn keeps_leftovers(&self) -> bool {
        self.orphans == Leftover::Keep
            || self.max_per_key.is_some() && self.overflow == Leftover::Keep
    }
}

/// A dataset that exists already.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Files {
    pub name: String,
    /// A digest of the entry as written, less its credentials and the store's options.
    pub definition: String,
    /// Its path may hold wildcards.
    pub location: Storage,
    pub format: FileFormat,
    pub is_incremental: bool,
    pub view: View,
    pub column_types: BTreeMap<String, ValueType>,
    pub sample_rows: u64,
    /// A name in the WHATWG Encoding Standard.
    pub encoding: &'static str,
    pub delimiter: Option<u8>,
    pub skip_lines: u64,
    pub columns: Vec<String>,
    pub date_format: Option<String>,
    pub has_decimal_comma: bool,
}

impl Files {
    /// The format of a Delta or Hudi table.
    pub fn table_format(&self) -> Option<Format> {
        match self.format {
            FileFormat::Delta => Some(Format::Delta),
            FileFormat::Hudi => Some(Format::Hudi),
            FileFormat::Parquet | FileFormat::Csv | FileFormat::Json => None,
        }
    }

    /// Whether its rows are changes to a table, marked in `_change_type`.
    pub fn gives_changes(&self) -> bool {
        self.table_format().is_some() && (self.is_incremental || self.view.since.is_some())
    }
}

/// Which of a Delta or Hudi table's rows are read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct View {
    pub as_of: Option<Moment>,
    /// Only the changes after it.
    pub since: Option<Moment>,
}

/// A column to sort by.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Order {
    pub column: String,
    pub descending: bool,
}

impl Order {
    pub fn ascending(column: &str) -> Self {
        Self { column: column.into(), descending: false }
    }
}

/// Reads `line_no`, `line_no asc` or `line_no desc`.
impl From<&str> for Order {
    fn from(text: &str) -> Self {
        match text.rsplit_once(' ').map(|(column, word)| (column.trim_end(), word.to_lowercase())) {
            Some((column, word)) if word == "asc" || word == "desc" => {
                Self { column: column.into(), descending: word == "desc" }
            }
            _ => Self::ascending(text),
        }
    }
}

//! A step after checking: parsed, with defaults filled in, and with all that it refers to.

mod files;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;

use crate::location::{Database, Metastore, Store};
use crate::spec::{
    Compression, Consistency, ConsistencyLevel, Format, Leftover, Mode, OnUnrepresentable,
    Protocol, TableType,
};
use crate::sql::{DatasetName, Sql};
use crate::{Timetable, ValueType};
pub(crate) use files::Access;
pub use files::{CatalogTable, Files, Origin, View};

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
    /// Present if the step registers what it publishes.
    pub catalog: Option<Catalog>,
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
            Work::Load(load) => Some(&load.connection),
            Work::Derive(_) => None,
        }
    }

    /// Whether a run adds to what earlier runs published, in place of replacing it.
    pub fn builds_on_itself(&self) -> bool {
        match (self.output.mode, &self.work) {
            (Some(mode), _) => mode != Mode::Replace,
            (None, Work::Dump(dump)) => dump.tables.iter().any(|table| table.cursor.is_some()),
            (None, Work::Derive(_) | Work::Load(_)) => false,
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
        let catalog = self.catalog.as_ref().and_then(|catalog| catalog.secret.as_deref());
        let own = [self.storage.secret.as_deref(), connection, catalog].into_iter().flatten();
        let all: BTreeSet<_> = own.chain(self.files_read().flat_map(Files::secrets)).collect();
        all.into_iter().collect()
    }

    /// The same of its ConfigMaps.
    pub fn config_maps(&self) -> Vec<&str> {
        let idl = self.output.thrift.as_ref().and_then(|thrift| thrift.config_map.as_deref());
        let own = self.storage.config_map.as_deref().into_iter().chain(idl);
        let all: BTreeSet<_> = own.chain(self.files_read().flat_map(Files::config_maps)).collect();
        all.into_iter().collect()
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
    Load(Load),
}

impl Work {
    pub(crate) fn reads(&self) -> BTreeSet<DatasetName> {
        match self {
            Self::Dump(_) => BTreeSet::new(),
            Self::Derive(derivation) => derivation.reads(),
            Self::Load(load) => [load.from.clone()].into(),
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
    pub config_map: Option<String>,
    pub options: BTreeMap<String, String>,
}

impl Storage {
    pub fn new(store: Store, secret: Option<String>, options: BTreeMap<String, String>) -> Self {
        Self { store, secret, config_map: None, options }
    }
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Catalog {
    pub metastore: Metastore,
    /// When absent, nothing is registered.
    pub database: Option<String>,
    /// The storage's root as the catalog spells it, with no slash at its end.
    pub location: Option<String>,
    pub secret: Option<String>,
    pub region: Option<String>,
    pub endpoint: Option<String>,
    pub lake_formation_endpoint: Option<String>,
    pub grants: Vec<Grant>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Grant {
    pub principal: String,
    pub dataset: DatasetName,
    /// At most one of these two has any.
    pub columns: Vec<String>,
    pub exclude_columns: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Thrift {
    pub file: String,
    pub config_map: Option<String>,
    /// The struct's.
    pub name: String,
    pub protocol: Protocol,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Load {
    pub from: DatasetName,
    pub connection: Connection,
    /// When absent, the url's.
    pub keyspace: Option<String>,
    pub table: String,
    pub key: Vec<String>,
    pub cluster_by: Vec<Order>,
    pub ttl: Option<Duration>,
    pub consistency: ConsistencyLevel,
    pub concurrency: usize,
    pub stall_timeout: Duration,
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
    pub thrift: Option<Thrift>,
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

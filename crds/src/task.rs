//! A step after checking: parsed, with defaults filled in, and with all that it refers to.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::ValueType;
use crate::location::{Database, Store};
use crate::spec::{Compression, Consistency, OnUnrepresentable};

/// One checked step. Only [`MigrationSpec::check`](crate::MigrationSpec::check) and
/// [`JobSpec::check`](crate::JobSpec::check) make one.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Task {
    pub name: String,
    /// A digest of the step as written, less its resources, and of `run`.
    pub definition: String,
    /// The steps whose datasets this one reads.
    pub needs: Vec<String>,
    pub storage: Storage,
    pub resources: Resources,
    pub output: Output,
    pub work: Work,
}

impl Task {
    /// The connection that the step uses.
    pub fn connection(&self) -> Option<&Connection> {
        match &self.work {
            Work::Dump(dump) => Some(&dump.connection),
        }
    }

    /// The names of the Secrets that the step reads, sorted, each once.
    pub fn secrets(&self) -> Vec<&str> {
        let connection = self.connection().and_then(|connection| connection.secret.as_deref());
        let mut names: Vec<_> =
            self.storage.secret.as_deref().into_iter().chain(connection).collect();
        names.sort_unstable();
        names.dedup();
        names
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Work {
    Dump(Dump),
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
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Output {
    pub target_file_size: u64,
    pub compression: Compression,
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
}

impl TableRule {
    pub fn is_pattern(&self) -> bool {
        self.query.is_none() && self.name.contains(['*', '?'])
    }
}

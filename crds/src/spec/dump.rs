//! The `dump` verb.

use std::collections::BTreeMap;

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::quantity::Quantity;

/// Copies tables from a database.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Dump {
    /// The name of an entry in `spec.connections`.
    #[schemars(length(max = 63))]
    pub connection: String,

    /// `snapshot` shows all tables at one instant. `perChunk` reads each range at its own instant:
    /// it holds no long transaction and always keeps finished work. Default: `snapshot`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub consistency: Option<Consistency>,

    /// About the most rows that one query reads. It does not affect the size of files.
    /// Default: as many as make one row group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub chunk_rows: Option<i64>,

    /// How long a query may deliver nothing before it is cancelled, split and tried again.
    /// Default: `5m`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stall_timeout: Option<String>,

    /// What to do with a value that its column's Parquet type cannot hold: `fail`, naming its
    /// table, column and key, or `setNull` and count it. Default: `fail`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub on_unrepresentable: Option<OnUnrepresentable>,

    /// The tables to copy. Default: every table that the user can read. A list that only skips
    /// tables copies all the others.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 4096))]
    pub tables: Vec<Table>,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Consistency {
    #[default]
    Snapshot,
    PerChunk,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum OnUnrepresentable {
    #[default]
    Fail,
    SetNull,
}

/// A table, or a pattern of tables, and how to read it.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Table {
    /// `TABLE` or `SCHEMA.TABLE`, unquoted, with `*` for any run of characters and `?` for one.
    /// Every entry that fits a table applies to it; where they disagree, one that names it in full
    /// wins. Patterns leave views out. With `query`, this is the name of the dataset.
    #[schemars(length(min = 1, max = 512))]
    pub name: String,

    /// Leaves the table out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub skip: Option<bool>,

    /// A condition in the database's own SQL. Only the rows that meet it are copied.
    #[serde(default, rename = "where", skip_serializing_if = "Option::is_none")]
    pub filter: Option<String>,

    /// A SELECT in the database's own SQL, copied in place of a table. It is read by one session
    /// unless `splitBy` is given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub query: Option<String>,

    /// A time or an integer that grows whenever a row is written. Later runs read only the rows in
    /// which it is newer or NULL, and merge them by `key`. A cursor cannot see deletes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,

    /// How far before the last run's greatest `cursor` a run starts, for transactions that commit
    /// late. Default: `1h` for a time, and 10000 for an integer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub look_back: Option<Quantity>,

    /// The columns by which rows are merged. Default: `output.key`, or else the primary key.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub key: Vec<String>,

    /// Columns that are never read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub exclude_columns: Vec<String>,

    /// Columns by which the table is cut into ranges; they should lead an index. Default: the
    /// rows' physical addresses or the primary key.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub split_by: Vec<String>,

    /// The index that range queries are told to use, where the database takes hints.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index_hint: Option<String>,

    /// Parquet types for chosen columns: `boolean`, `smallint`, `int`, `bigint`, `float`, `double`,
    /// `decimal(P,S)`, `string`, `binary`, `date`, `timestamp` or `timestamptz`. No value is
    /// rounded to fit; see `onUnrepresentable`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub column_types: BTreeMap<String, String>,

    /// Copies only the rows that row-level security shows to the user. Without it, a table that
    /// may hide rows is refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allow_row_security: Option<bool>,
}

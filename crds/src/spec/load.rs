//! The verb that fills a Cassandra or ScyllaDB table.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Writes a dataset's rows into a table of Cassandra or ScyllaDB.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Load {
    /// The dataset: `STEP`, `STEP.TABLE` of a dump, or an entry of `files`.
    #[schemars(length(min = 1, max = 512))]
    pub from: String,

    /// An entry of `spec.connections` with a `cassandra://` url.
    #[schemars(length(min = 1, max = 63))]
    pub connection: String,

    /// `KEYSPACE.TABLE`, or `TABLE` if the url ends in the keyspace. The keyspace must exist.
    #[schemars(length(min = 1, max = 512))]
    pub table: String,

    /// The partition key. With it, a table that is not there is created.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub key: Vec<String>,

    /// The clustering columns, as `line_no` or `placed_at desc`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cluster_by: Vec<String>,

    /// Rows expire this long after the load began, as `30d`. Default: the table's own setting.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl: Option<String>,

    /// `one`, `two`, `three`, `quorum`, `all`, `localOne`, `localQuorum` or `eachQuorum`. Default:
    /// `localQuorum`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub consistency: Option<ConsistencyLevel>,

    /// The most writes under way at once, over all pods. Default: 256.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 16384))]
    pub concurrency: Option<i64>,

    /// For how long a write is tried again before the step fails. Default: `5m`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32))]
    #[x_kube(validation = super::duration_rule())]
    pub stall_timeout: Option<String>,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ConsistencyLevel {
    One,
    Two,
    Three,
    Quorum,
    All,
    LocalOne,
    #[default]
    LocalQuorum,
    EachQuorum,
}

//! How a step's datasets are stored.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Thrift;
use crate::quantity::Quantity;

/// How a step's files are written.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Output {
    /// `parquet`, `delta`, `hudi` or `sequenceFile`. Default: `parquet`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub format: Option<Format>,

    /// For `sequenceFile`: the struct that each row becomes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub thrift: Option<Thrift>,

    /// For `hudi`: `copyOnWrite` or `mergeOnRead`. Default: `copyOnWrite`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub table_type: Option<TableType>,

    /// What a run does with the rows that are there: `replace` them, `append` to them, or `merge`
    /// by `key`. Default: `replace`, except that a dumped table with a `cursor` is merged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,

    /// For `merge`, and for `hudi`: the columns that name a row. Default: a dumped table's primary key.
    /// For `sequenceFile`: the one column that is each record's key.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub key: Vec<String>,

    /// For `merge`: of two rows for one key, the one that is greater in these columns wins. Without
    /// it a later run wins, and one run may not change a key twice.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub latest_by: Vec<String>,

    /// For `merge`: a condition in SQL, as `op = 'D'`. A row that meets it deletes its key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub delete_when: Option<String>,

    /// With `latestBy` and `deleteWhen`: for how long a deleted key is remembered, so that an older
    /// change cannot bring its row back. Default: `7d`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub remember_deletes: Option<String>,

    /// For `delta` and `hudi`: for how long a version can be read and restored once it has been
    /// superseded. The first run after that deletes its files. Default: `7d`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retention: Option<String>,

    /// For `delta` and `hudi`: how many small files in a partition, or commits with merge-on-read
    /// logs, make a run compact them. Default: 5.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub compact_after: Option<i64>,

    /// The size that files come near, whatever the number of sessions. From 64Ki to 64Gi.
    /// Default: 512Mi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = super::bytes_rule())]
    pub target_file_size: Option<Quantity>,

    /// The codec: `snappy`, `zstd`, `gzip`, `lz4` or `none`. Default: `snappy`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compression: Option<Compression>,

    /// For `sql` and `nest`: columns whose values become Hive folders, as `region=Asia/`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub partition_by: Vec<String>,

    /// For `sql` and `nest`: the order of rows within each partition, as `id` or `placed_at desc`.
    /// NULL comes last.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sort_by: Vec<String>,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Compression {
    #[default]
    Snappy,
    Zstd,
    Gzip,
    Lz4,
    None,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Format {
    #[default]
    Parquet,
    Delta,
    Hudi,
    SequenceFile,
}

impl Format {
    /// Whether it has a log of versions.
    pub fn is_table(self) -> bool {
        matches!(self, Self::Delta | Self::Hudi)
    }
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum TableType {
    #[default]
    CopyOnWrite,
    MergeOnRead,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Mode {
    #[default]
    Replace,
    Append,
    Merge,
}

impl std::fmt::Display for Format {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase().replace("file", "File"))
    }
}

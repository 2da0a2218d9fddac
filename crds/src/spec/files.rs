//! Datasets that exist already.

use std::collections::BTreeMap;

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ConfigMapRef, SecretRef, Thrift};
use crate::quantity::Quantity;

/// Files that steps read as one dataset.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[x_kube(validation = Rule::new("has(self.url) != has(self.table)").message("give one of url and table"))]
pub struct Files {
    /// The dataset's name, spelt as a step's is.
    #[schemars(length(max = 63), pattern(r"^[a-z][a-z0-9_-]*$"))]
    pub name: String,

    /// A file, a folder, or a pattern with `*`, `?` and `**`, as `s3://logs/2026-*/*.csv.gz`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1024))]
    pub url: Option<String>,

    /// In place of `url`: a table of `spec.catalog`, as `DATABASE.TABLE`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub table: Option<String>,

    /// `parquet`, `csv`, `json` with one object on each line, `delta`, `hudi` or `sequenceFile`.
    /// Default: `parquet`, or what the catalog says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub format: Option<FileFormat>,

    /// For `sequenceFile`: the struct that each record is. Files that Lakelift wrote name their own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub thrift: Option<Thrift>,

    /// A step that appends or merges reads only the files that it has not seen before, or of a
    /// `delta` or `hudi` table the changes since the version that it last read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub incremental: Option<bool>,

    /// For `delta` and `hudi`: the version to read, or a time as `2026-12-01T02:00:00Z`. Default:
    /// the newest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub as_of: Option<Quantity>,

    /// For `delta` and `hudi`: reads only what has changed since this version or time, with
    /// `insert` or `delete` in the column `_change_type`. An update is one of each.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<Quantity>,

    /// As for `storage`. Default: the storage's, if both are of one kind.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,

    /// As for `storage`. Default: the storage's, if both are of one kind.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub options: Option<BTreeMap<String, String>>,

    /// As for `storage`. Default: the storage's, if both are on HDFS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_map_ref: Option<ConfigMapRef>,

    /// Types for columns of CSV and JSON, and for partitions, as `price: decimal(18,4)`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub column_types: BTreeMap<String, String>,

    /// For CSV and JSON: how many rows decide the other columns' types. Default: 10000.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub sample_rows: Option<i64>,

    /// For CSV and JSON with no byte-order mark, as `windows-1252`. Default: `utf-8`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub encoding: Option<String>,

    /// For CSV: one character. Default: the comma, semicolon, tab or bar that the header has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delimiter: Option<String>,

    /// For CSV: how many lines stand above the header.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub skip_lines: Option<i64>,

    /// For CSV with no header: the columns' names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<String>,

    /// For CSV and JSON: how dates or timestamps are spelt besides ISO 8601, as `%d/%m/%Y`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub date_format: Option<String>,

    /// For CSV: `.` or `,`, before the fraction of a number. Default: `.`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub decimal_mark: Option<String>,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum FileFormat {
    #[default]
    Parquet,
    Csv,
    Json,
    Delta,
    Hudi,
    SequenceFile,
}

//! A step, its output and its resources.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Dump;
use crate::quantity::Quantity;

/// One piece of work and the datasets that it publishes.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[x_kube(validation = Rule::new("has(self.dump)").message("a step needs dump"))]
pub struct Step {
    /// The step's name and folder: lower-case letters, digits, `_` and `-`, starting with a letter.
    #[schemars(length(max = 63), pattern(r"^[a-z][a-z0-9_-]*$"))]
    pub name: String,

    /// Copies tables from a database, each to `<storage>/<step>/<table>/`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dump: Option<Dump>,

    /// How the files are written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output: Option<Output>,

    /// Overrides `spec.executors` for this step, field by field.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub executors: Option<Executors>,
}

impl Step {
    pub(crate) fn connection(&self) -> Option<&str> {
        self.dump.as_ref().map(|dump| dump.connection.as_str())
    }
}

/// How a step's files are written.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Output {
    /// The size that files come near, whatever the number of sessions. From 64Ki to 64Gi.
    /// Default: 512Mi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = Rule::new("type(self) == int || !self.endsWith('m')")
        .message("the unit m means thousandths of a byte; write Mi"))]
    pub target_file_size: Option<Quantity>,

    /// The Parquet codec: `snappy`, `zstd`, `gzip`, `lz4` or `none`. Default: `snappy`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compression: Option<Compression>,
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

/// The size of the pod that does a step's work. Changing it repeats no finished work.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Executors {
    /// The pod's CPU request and limit, as `4` or `500m`. Default: 1 in a cluster, and every core
    /// outside one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cores: Option<Quantity>,

    /// The pod's memory request and limit, and all that the process uses. At least 128Mi.
    /// Default: 1Gi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = Rule::new("type(self) == int || !self.endsWith('m')")
        .message("the unit m means thousandths of a byte; write Mi"))]
    pub memory: Option<Quantity>,
}

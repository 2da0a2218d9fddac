//! The Thrift records in a SequenceFile.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ConfigMapRef;

/// A struct from a `.thrift` file.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Thrift {
    /// The `.thrift` file: a key of the ConfigMap, or else a path.
    #[schemars(length(min = 1, max = 1024))]
    pub file: String,

    /// A ConfigMap that holds the file, and those that it includes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_map_ref: Option<ConfigMapRef>,

    /// The struct that each record is.
    #[serde(rename = "struct")]
    #[schemars(length(min = 1, max = 256))]
    pub name: String,

    /// `binary` or `compact`. Default: `binary`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Protocol>,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Protocol {
    #[default]
    Binary,
    Compact,
}

//! The catalog through which others find the datasets.

use std::collections::BTreeMap;

use kube::KubeSchema;
use serde::{Deserialize, Serialize};

use super::{Files, SecretRef, Step};
use crate::sql::DatasetName;

/// A Hive metastore or Glue.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Catalog {
    /// `thrift://HOST:PORT` for a Hive metastore, or several with commas between them. `glue://`
    /// for the account's own Glue catalog, or `glue://ACCOUNT_ID`.
    #[schemars(length(min = 1, max = 1024))]
    pub url: String,

    /// The database in which each published dataset is registered. It is created if it is not
    /// there. Without it the catalog is only read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 128))]
    pub database: Option<String>,

    /// The storage's url as the catalog's users spell it, such as `abfss://...`. Default: that
    /// url, with `s3a://` for a Hive metastore.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1024))]
    pub location: Option<String>,

    /// For Glue: a Secret with AWS's usual keys. Default: that of a storage on S3, or else the
    /// pod's own identity.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,

    /// For Glue: `region`, which defaults to the storage's, `endpoint` and `lakeFormationEndpoint`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub options: BTreeMap<String, String>,

    /// For Glue: who may read which columns, through Lake Formation. An entry that is removed is
    /// revoked.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub grants: Vec<Grant>,
}

impl Catalog {
    /// As much of it as a step that reads these files uses.
    pub(super) fn for_step(&self, step: &Step, files: &[Files]) -> Option<Self> {
        let registers = self.database.is_some() && step.load.is_none();
        let mut own = self.clone();
        own.grants.retain(|grant| DatasetName::from(&*grant.dataset).step() == step.name);
        (registers || files.iter().any(|files| files.table.is_some())).then_some(own)
    }
}

/// The right to SELECT from one dataset.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Grant {
    /// The ARN of an IAM role or user, or an account's id.
    #[schemars(length(min = 1, max = 255))]
    pub principal: String,

    /// `STEP`, or `STEP.TABLE` of a dump.
    #[schemars(length(min = 1, max = 512))]
    pub dataset: String,

    /// Only these columns. Default: all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<String>,

    /// All columns but these.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub exclude_columns: Vec<String>,
}

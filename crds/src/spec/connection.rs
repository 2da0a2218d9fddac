//! Databases, storage, and the Secrets that open them.

use std::collections::BTreeMap;

use kube::KubeSchema;
use serde::{Deserialize, Serialize};

use crate::quantity::Quantity;

/// A database, and how hard Lakelift may press it.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[x_kube(validation = Rule::new("has(self.url) || has(self.secretRef)")
    .message("give url, or a secretRef whose Secret has the key uri"))]
pub struct Connection {
    /// The name by which steps refer to this connection.
    #[schemars(length(min = 1, max = 63))]
    pub name: String,

    /// The database, as `postgres://HOST:PORT/DATABASE?sslmode=verify-full`, likewise `mysql://`,
    /// `oracle://` or `cassandra://`, or `sqlite:PATH`. Leave it out to use the Secret's key `uri`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048))]
    pub url: Option<String>,

    /// A Secret in this namespace with any of the keys `username`, `password`, `ca.crt`,
    /// `tls.crt`, `tls.key` and `uri`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,

    /// The most sessions open at once, those for planning and the snapshot included. Jobs in a
    /// namespace that name the same server share them. Default: 4.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1024))]
    pub max_sessions: Option<i32>,

    /// The most rows read or loaded each second, over all sessions. Default: no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub max_rows_per_second: Option<i64>,

    /// The most bytes read or loaded each second, over all sessions, as `50Mi`. Default: no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_bytes_per_second: Option<Quantity>,
}

/// A Secret in the resource's own namespace.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SecretRef {
    /// The Secret's name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

/// A ConfigMap in the resource's own namespace.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ConfigMapRef {
    /// The ConfigMap's name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

/// A folder or bucket that holds the lake.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Storage {
    /// `s3://BUCKET/PREFIX`, `gs://BUCKET/PREFIX`, `az://CONTAINER/PREFIX` or
    /// `hdfs://NAMENODE/PATH`. Also a folder's path,
    /// which in a cluster must be on a persistent volume of `pod`.
    #[schemars(length(min = 1, max = 1024))]
    pub url: String,

    /// A Secret in this namespace with the cloud's usual keys, such as `AWS_ACCESS_KEY_ID` and
    /// `AWS_SECRET_ACCESS_KEY`. Leave it out to use the pod's own identity. For HDFS: `principal`
    /// and `keytab`, or `username`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,

    /// For HDFS: a ConfigMap with any of `core-site.xml`, `hdfs-site.xml` and `krb5.conf`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_map_ref: Option<ConfigMapRef>,

    /// Settings of the store's client, such as `endpoint` and `region`, or Hadoop's properties.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub options: BTreeMap<String, String>,
}

//! Settings of driver and executor pods.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1 as core;
use kube::KubeSchema;
use serde::{Deserialize, Serialize};

use super::borrowed::{briefly, strictly};
use crate::quantity::Quantity;

/// Where a step's pods run, and as whom. Changing it repeats no finished step.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[x_kube(validation = Rule::new(
    "!has(self.volumeMounts) || \
     self.volumeMounts.all(m, has(self.volumes) && self.volumes.exists(v, v.name == m.name))"
).message("every entry of volumeMounts must name an entry of volumes"))]
pub struct Pod {
    /// The pods' identity to a cloud. Its Kubernetes token is not mounted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub service_account_name: Option<String>,

    /// Added to the pods' labels. Keys under `lakelift.dev/` are the operator's.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,

    /// Added to the pods' annotations. Keys under `lakelift.dev/` are the operator's.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Vec::is_empty", deserialize_with = "strictly")]
    #[schemars(transform = briefly)]
    pub tolerations: Vec<core::Toleration>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "strictly")]
    #[schemars(transform = briefly)]
    pub affinity: Option<core::Affinity>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Vec::is_empty", deserialize_with = "strictly")]
    #[schemars(transform = briefly)]
    pub topology_spread_constraints: Vec<core::TopologySpreadConstraint>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub priority_class_name: Option<String>,

    /// As in a pod. They add to those of the chart.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub image_pull_secrets: Vec<super::SecretRef>,

    /// As in a container.
    #[serde(default, skip_serializing_if = "Vec::is_empty", deserialize_with = "strictly")]
    #[schemars(transform = briefly)]
    pub env: Vec<core::EnvVar>,

    /// As in a container.
    #[serde(default, skip_serializing_if = "Vec::is_empty", deserialize_with = "strictly")]
    #[schemars(transform = briefly)]
    pub env_from: Vec<core::EnvFromSource>,

    /// As in a pod, of the kinds that the `restricted` Pod Security level allows. One named
    /// `scratch` is where the pods spill, in place of their node's disk.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["name".into()]))]
    pub volumes: Vec<Volume>,

    /// As in a container.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub volume_mounts: Vec<VolumeMount>,

    /// The group that owns the volumes, so that the pods may write to them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 2147483647))]
    pub fs_group: Option<i64>,

    /// The room on its node's disk that each pod asks for, and may spill to, as `200Gi`. Default:
    /// whatever is free.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = super::bytes_rule())]
    pub scratch_size: Option<Quantity>,
}

/// A name, and one source.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[x_kube(validation = Rule::new(
    "[has(self.configMap), has(self.csi), has(self.downwardAPI), has(self.emptyDir), \
     has(self.ephemeral), has(self.persistentVolumeClaim), has(self.projected), has(self.secret)]\
     .exists_one(given, given)"
).message("a volume needs one source, such as configMap or persistentVolumeClaim"))]
pub struct Volume {
    /// The name by which `volumeMounts` refers to it.
    #[schemars(length(min = 1, max = 63))]
    pub name: String,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "strictly")]
    #[schemars(transform = briefly)]
    pub config_map: Option<core::ConfigMapVolumeSource>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "strictly")]
    #[schemars(transform = briefly)]
    pub csi: Option<core::CSIVolumeSource>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "strictly")]
    #[serde(rename = "downwardAPI")]
    #[schemars(transform = briefly)]
    pub downward_api: Option<core::DownwardAPIVolumeSource>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "strictly")]
    #[schemars(transform = briefly)]
    pub empty_dir: Option<core::EmptyDirVolumeSource>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "strictly")]
    #[schemars(transform = briefly)]
    pub ephemeral: Option<core::EphemeralVolumeSource>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "strictly")]
    #[schemars(transform = briefly)]
    pub persistent_volume_claim: Option<core::PersistentVolumeClaimVolumeSource>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "strictly")]
    #[schemars(transform = briefly)]
    pub projected: Option<core::ProjectedVolumeSource>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "strictly")]
    #[schemars(transform = briefly)]
    pub secret: Option<core::SecretVolumeSource>,
}

/// Where a volume appears.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct VolumeMount {
    /// The name of an entry of `volumes`.
    #[schemars(length(min = 1, max = 63))]
    pub name: String,

    /// An absolute path, outside `/etc/lakelift` and `/tmp`.
    #[schemars(length(max = 1024), pattern("^/"))]
    pub mount_path: String,

    /// The part of the volume to mount. Default: all of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sub_path: Option<String>,

    /// Default: false.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub read_only: Option<bool>,
}

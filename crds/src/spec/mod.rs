//! The resources as users write them. The doc comments here are what `kubectl explain` shows.
//!
//! No field has a schema default, because defaults inside list items show as drift in Argo CD.
//! Fields that are not set are never serialised, so a new field leaves old steps' identities alone.

#![allow(unreachable_pub, clippy::duplicated_attributes, reason = "raised by kube's derives")]

mod borrowed;
mod catalog;
mod connection;
mod dump;
mod files;
mod load;
mod nest;
mod output;
mod pod;
mod schedule;
mod step;
mod thrift;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::core::Rule;
use kube::{CustomResource, KubeSchema};
use serde::{Deserialize, Serialize};

use crate::status::{JobStatus, MigrationStatus};
pub use catalog::{Catalog, Grant};
pub use connection::{ConfigMapRef, Connection, SecretRef, Storage};
pub use dump::{Consistency, Dump, OnUnrepresentable, Table};
pub use files::{FileFormat, Files};
pub use load::{ConsistencyLevel, Load};
pub use nest::{Child, Leftover, Nest};
pub use output::{Compression, Format, Mode, Output, TableType};
pub use pod::{Pod, Volume, VolumeMount};
pub use schedule::Schedule;
pub use step::{Executors, Step};
pub use thrift::{Protocol, Thrift};

/// What to move, and where to.
#[derive(CustomResource, KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "lakelift.dev",
    version = "v1alpha1",
    kind = "Migration",
    doc = "A Migration moves databases into a data lake, step by step. Applying the same \
           Migration again repeats nothing, and deleting it leaves its data.",
    namespaced,
    shortname = "mig",
    category = "lakelift",
    status = "MigrationStatus",
    derive = "PartialEq",
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Step", type_ = "string", json_path = ".status.step"),
    printcolumn(name = "Rows", type_ = "integer", json_path = ".status.progress.rowsRead"),
    printcolumn(name = "Rate", type_ = "integer", json_path = ".status.rowsPerSecond"),
    printcolumn(name = "Left", type_ = "string", json_path = ".status.timeLeft"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Next",
        type_ = "string",
        json_path = ".status.nextScheduleTime",
        priority = "1"
    ),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = r#".status.conditions[?(@.type=="Ready")].message"#,
        priority = "1"
    )
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[x_kube(validation = Rule::new(
    "self.steps.all(s, !has(s.dump) || \
     has(self.connections) && self.connections.exists(c, c.name == s.dump.connection))"
).message("every step's dump.connection must name an entry of spec.connections"))]
#[x_kube(validation = Rule::new(
    "self.steps.all(s, !has(s.load) || \
     has(self.connections) && self.connections.exists(c, c.name == s.load.connection))"
).message("every step's load.connection must name an entry of spec.connections"))]
pub struct MigrationSpec {
    /// Any text. Change it to run every step again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run: Option<String>,

    /// The databases that steps use.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["name".into()]))]
    pub connections: Vec<Connection>,

    /// Where the datasets and the ledger are kept.
    pub storage: Storage,

    /// Where published datasets are registered, and where `files` look their tables up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub catalog: Option<Catalog>,

    /// Datasets that exist already.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 128))]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["name".into()]))]
    pub files: Vec<Files>,

    /// The number, cores and memory of each step's pods. A step may override them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub executors: Option<Executors>,

    /// The work. Each step publishes under `<storage>/<name>/`.
    #[schemars(length(min = 1, max = 128))]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["name".into()]))]
    pub steps: Vec<Step>,

    /// When to run. Default: once, and again after an edit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schedule: Option<Schedule>,

    /// How many earlier Jobs of each step are kept, with their pods. Default: 3.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 100))]
    pub history_limit: Option<i32>,

    /// Settings of driver and executor pods.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod: Option<Box<Pod>>,

    /// Stops the work. Set it back to false, and the run goes on from its ledger. Default: false.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suspend: Option<bool>,

    /// A run that takes longer than this, as `6h`, is stopped and fails. What it finished is kept
    /// for the next. Default: no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32))]
    #[x_kube(validation = duration_rule())]
    pub deadline: Option<String>,

    /// How often a step's driver is started again after a crash or a passing fault. Default: 9.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1000))]
    pub retry_limit: Option<i32>,
}

/// One step, with all that it needs to run.
#[derive(CustomResource, KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "lakelift.dev",
    version = "v1alpha1",
    kind = "Job",
    doc = "A Job is one run of one step. The operator makes one for each step of a Migration, \
           and you may apply one alone.",
    namespaced,
    shortname = "ljob",
    category = "lakelift",
    status = "JobStatus",
    derive = "PartialEq",
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Step", type_ = "string", json_path = ".spec.step.name"),
    printcolumn(name = "Rows", type_ = "integer", json_path = ".status.progress.rowsRead"),
    printcolumn(name = "Rate", type_ = "integer", json_path = ".status.rowsPerSecond"),
    printcolumn(name = "Left", type_ = "string", json_path = ".status.timeLeft"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = r#".status.conditions[?(@.type=="Ready")].message"#,
        priority = "1"
    )
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[x_kube(validation = Rule::new(
    "!has(self.step.dump) || \
     has(self.connections) && self.connections.exists(c, c.name == self.step.dump.connection)"
).message("step.dump.connection must name an entry of spec.connections"))]
#[x_kube(validation = Rule::new(
    "!has(self.step.load) || \
     has(self.connections) && self.connections.exists(c, c.name == self.step.load.connection)"
).message("step.load.connection must name an entry of spec.connections"))]
pub struct JobSpec {
    /// Any text. Change it to run the step again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run: Option<String>,

    /// The databases that the step uses.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["name".into()]))]
    pub connections: Vec<Connection>,

    /// Where the datasets and the ledger are kept.
    pub storage: Storage,

    /// Where published datasets are registered, and where `files` look their tables up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub catalog: Option<Catalog>,

    /// Datasets that exist already.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 128))]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["name".into()]))]
    pub files: Vec<Files>,

    /// The number, cores and memory of the step's pods.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub executors: Option<Executors>,

    /// The work. It publishes under `<storage>/<name>/`.
    pub step: Step,

    /// The slot of a schedule that this Job is for. A dump, or SQL that reads the clock, runs again
    /// unless it was published for this slot or a later one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schedule_time: Option<Time>,

    /// Settings of driver and executor pods.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod: Option<Box<Pod>>,

    /// Stops the work. Set it back to false, and the run goes on from its ledger. Default: false.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suspend: Option<bool>,

    /// A run that takes longer than this, as `6h`, is stopped and fails. What it finished is kept
    /// for the next. Default: no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32))]
    #[x_kube(validation = duration_rule())]
    pub deadline: Option<String>,

    /// How often a step's driver is started again after a crash or a passing fault. Default: 9.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1000))]
    pub retry_limit: Option<i32>,
}

impl MigrationSpec {
    /// The Job that runs the named step. It holds only the connection, files and grants that the
    /// step uses, so its pod mounts no other Secret and an edit elsewhere leaves it alone.
    pub fn job(&self, step: &str) -> Option<JobSpec> {
        let step = self.steps.iter().find(|candidate| candidate.name == step)?;
        let used = |connection: &&Connection| Some(connection.name.as_str()) == step.connection();
        let reads = step.reads();
        let read = |files: &&Files| reads.iter().any(|name| name.first == files.name);
        let files: Vec<_> = self.files.iter().filter(read).cloned().collect();
        Some(JobSpec {
            run: self.run.clone(),
            connections: self.connections.iter().filter(used).cloned().collect(),
            storage: self.storage.clone(),
            catalog: self.catalog.as_ref().and_then(|catalog| catalog.for_step(step, &files)),
            files,
            executors: self.executors.clone(),
            step: step.clone(),
            pod: self.pod.clone(),
            retry_limit: self.retry_limit,
            // These belong to the run as a whole.
            schedule_time: None,
            suspend: None,
            deadline: None,
        })
    }
}

fn bytes_rule() -> Rule {
    Rule::new("type(self) == int || !self.endsWith('m')")
        .message("the unit m means thousandths of a byte; write Mi")
}

fn duration_rule() -> Rule {
    Rule::new("self.matches('^([0-9]+([.][0-9]+)?(h|ms|m|s) ?)+$')")
        .message("write a duration as 90s, 5m or 1h30m")
}

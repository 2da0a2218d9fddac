//! The status of Migrations and Jobs. Only the operator writes it.

#![allow(unreachable_pub, reason = "raised by kube's derives")]

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::quantity::Quantity;
use crate::report::Progress;

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    #[default]
    Pending,
    Running,
    Complete,
    Failed,
    Suspended,
    Scheduled,
}

/// What the operator last saw of a run.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct JobStatus {
    /// The generation of the spec that this status describes; -1 until the operator has seen one.
    #[serde(default = "unobserved")]
    pub observed_generation: i64,

    /// `Scheduled`, `Pending`, `Running`, `Suspended`, `Complete` or `Failed`. The conditions say why.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub phase: Option<Phase>,

    /// `Ready`, `Reconciling`, `Stalled`, `Complete`, `Failed` and `Suspended`, as kstatus reads them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["type".into()]))]
    pub conditions: Vec<Condition>,

    /// Rows, files and bytes so far.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub progress: Option<Progress>,

    /// How fast rows have been read of late, while the work goes on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rows_per_second: Option<i64>,

    /// A guess at the time until the running steps have read their rows, as `1h12m`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_left: Option<String>,

    /// A running Job's share of its database's `maxSessions`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sessions: Option<i32>,

    /// The step's executors, and the sizes to which its pods have grown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pods: Option<Pods>,

    /// The first of what the run warned of. The pod's log has it all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,

    /// When the run began.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start_time: Option<Time>,

    /// When the run ended, well or badly.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub completion_time: Option<Time>,
}

/// A step's pods.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Pods {
    /// How many executors run.
    pub executors: i64,

    /// The driver's memory, if it has grown since one was killed for memory.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub driver_memory: Option<Quantity>,

    /// The memory of new executors, if it has grown since one was killed for memory.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub executor_memory: Option<Quantity>,
}

/// What the operator last saw of a Migration and its steps.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MigrationStatus {
    #[serde(flatten)]
    pub overall: JobStatus,

    /// The first step that is running, or else the first that failed or waits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step: Option<String>,

    /// Every step, in the order in which they run.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<StepStatus>,

    /// The slot of the schedule for which the latest run was started.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_schedule_time: Option<Time>,

    /// The next slot. It lies in the past while a run or `suspend` holds it up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_schedule_time: Option<Time>,

    /// When all steps were last complete.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_success_time: Option<Time>,

    /// When a run last failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_failure_time: Option<Time>,
}

/// One step of a Migration.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StepStatus {
    /// The step's name.
    pub name: String,

    /// `Pending`, `Running`, `Complete` or `Failed`.
    pub phase: Phase,

    /// The Job that runs the step, once there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub job: Option<String>,

    /// Rows, files and bytes so far.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub progress: Option<Progress>,
}

fn unobserved() -> i64 {
    -1
}

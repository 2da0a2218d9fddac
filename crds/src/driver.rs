//! The contract between the operator and the pods that it starts.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::report::{Failure, Outcome, Progress, StepReport};

/// The file that holds the Job's spec as JSON.
pub const JOB_FILE: &str = "/etc/lakelift/job/spec.json";
/// The folder under which each Secret is mounted by its name.
pub const SECRETS_FOLDER: &str = "/etc/lakelift/secrets";
/// The same for ConfigMaps.
pub const CONFIG_MAPS_FOLDER: &str = "/etc/lakelift/config";
/// The file that becomes the container's termination message.
pub const TERMINATION_FILE: &str = "/dev/termination-log";
/// The Job's certificate, which is renewed while the pod runs.
pub const CERTIFICATE_FILE: &str = "/etc/lakelift/job/tls.crt";
/// The Job's authority, and the key of its certificate.
pub const AUTHORITY_FILE: &str = "/etc/lakelift/tls/ca.crt";
pub const KEY_FILE: &str = "/etc/lakelift/tls/tls.key";
/// The variable that holds the pod's memory limit in bytes, which may have grown past the spec's.
pub const MEMORY_VARIABLE: &str = "LAKELIFT_POD_MEMORY";
/// The variable that holds the id of the run, which all steps of a Migration's run share.
pub const RUN_VARIABLE: &str = "LAKELIFT_RUN_ID";
/// The volume to which a pod spills, and where it is mounted.
pub const SCRATCH_VOLUME: &str = "scratch";
pub const SCRATCH_FOLDER: &str = "/tmp";
/// Starts the names of the other volumes that the operator adds.
pub const OWN_PREFIX: &str = "lakelift-";
pub(crate) const OWN_FOLDERS: [&str; 2] = ["/etc/lakelift", SCRATCH_FOLDER];
pub(crate) const OWN_VARIABLES: [&str; 2] = [MEMORY_VARIABLE, RUN_VARIABLE];
/// The gRPC port of drivers and executors.
pub const PORT: u16 = 7070;
/// The exit code after a failure that another try would meet again.
pub const EXIT_PERMANENT: u8 = 3;
/// The exit code after SIGTERM, which does not count as a try.
pub const EXIT_INTERRUPTED: u8 = 143;

/// Kubernetes cuts a termination message off at this many bytes.
const MOST_BYTES: usize = 4096;

/// An executor that runs.
#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    /// Differs from that of an earlier executor with the same name.
    pub id: String,
    pub name: String,
    pub address: SocketAddr,
}

/// What a driver asks of whoever starts its executors.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Needs {
    /// How many there should be, not counting the dismissed. No others are to be ended to reach it.
    pub wanted: usize,
    /// The ids of those that are idle or do not answer, and are to be ended.
    pub dismissed: Vec<String>,
}

/// What a running driver tells the operator.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Standing {
    pub progress: Progress,
    /// Of late.
    pub rows_per_second: i64,
    pub needs: Needs,
}

/// What a driver leaves in its termination message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Termination {
    pub outcome: Outcome,
    pub progress: Progress,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Failure>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

impl Termination {
    /// JSON that Kubernetes keeps whole: warnings go first, then the end of the error's message.
    pub fn encode(mut self) -> String {
        loop {
            let json = serde_json::to_string(&self).unwrap_or_default();
            if json.len() <= MOST_BYTES {
                return json;
            }
            if self.warnings.pop().is_none()
                && let Some(Failure { message, .. }) = &mut self.error
            {
                message.truncate(message.floor_char_boundary(message.len() * 7 / 8));
                message.push('…');
            }
        }
    }
}

impl From<StepReport> for Termination {
    fn from(report: StepReport) -> Self {
        let StepReport { outcome, progress, error, warnings, .. } = report;
        Self { outcome, progress, error, warnings }
    }
}

impl From<Failure> for Termination {
    fn from(error: Failure) -> Self {
        let (progress, warnings) = Default::default();
        Self { outcome: Outcome::Failed, progress, error: Some(error), warnings }
    }
}

//! The contract between the operator and the driver pods that it starts.

use serde::{Deserialize, Serialize};

use crate::report::{Failure, Outcome, Progress, StepReport};

/// The file that holds the Job's spec as JSON.
pub const JOB_FILE: &str = "/etc/lakelift/job/spec.json";
/// The folder under which each Secret is mounted by its name.
pub const SECRETS_FOLDER: &str = "/etc/lakelift/secrets";
/// The file that becomes the container's termination message.
pub const TERMINATION_FILE: &str = "/dev/termination-log";
/// The port of the progress service.
pub const PROGRESS_PORT: u16 = 7070;
/// The exit code after a failure that another try would meet again.
pub const EXIT_PERMANENT: u8 = 3;
/// The exit code after SIGTERM, which does not count as a try.
pub const EXIT_INTERRUPTED: u8 = 143;

/// Kubernetes cuts a termination message off at this many bytes.
const MOST_BYTES: usize = 4096;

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

//! What stops a run that has not ended: `suspend`, and its deadline.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use lakelift_crds::status::{JobStatus, Phase};

use crate::verdict::{Verdict, reason};

const OVERDUE: &str = "DeadlineExceeded";

pub(crate) enum Halt {
    Suspended,
    Overdue(Duration),
}

/// The time that a run has left. `status` is that of the present generation.
pub(crate) fn time_left(
    deadline: Option<Duration>,
    status: Option<&JobStatus>,
    now: Timestamp,
) -> Option<Duration> {
    let (deadline, status) = (deadline?, status?);
    if reason(status) == OVERDUE {
        return Some(Duration::ZERO);
    }
    let start = status.start_time.as_ref().filter(|_| status.completion_time.is_none())?;
    Some(deadline.saturating_sub(now.duration_since(start.0).try_into().unwrap_or_default()))
}

impl Halt {
    pub(crate) fn of(
        suspend: Option<bool>,
        deadline: Option<Duration>,
        time_left: Option<Duration>,
    ) -> Option<Self> {
        match suspend {
            Some(true) => Some(Self::Suspended),
            _ => deadline.filter(|_| time_left == Some(Duration::ZERO)).map(Self::Overdue),
        }
    }

    /// A run has halted only once its pods are gone.
    pub(crate) fn verdict(&self, has_pods: bool) -> Verdict {
        match (self, has_pods) {
            (Self::Suspended, true) => {
                Verdict::new(Phase::Running, "Suspending", "the pods are stopping")
            }
            (Self::Suspended, false) => Verdict::new(
                Phase::Suspended,
                "Suspended",
                "finished work is kept; unset spec.suspend to go on",
            ),
            (Self::Overdue(deadline), _) => {
                let deadline = SignedDuration::try_from(*deadline).unwrap_or_default();
                let message = format!(
                    "the run is stopped at its deadline of {deadline:#}. Finished work is kept for the next; to go on now, raise spec.deadline"
                );
                Verdict::new(
                    if has_pods { Phase::Running } else { Phase::Failed },
                    OVERDUE,
                    message,
                )
            }
        }
    }
}

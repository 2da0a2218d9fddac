//! Where a resource stands, and the status that says so. A verdict decides the phase and every
//! condition at once, so they cannot disagree.

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use lakelift_crds::report::{Progress, Reason};
use lakelift_crds::status::{JobStatus, Phase, Pods};

const LONGEST_MESSAGE: usize = 4096;
const MOST_WARNINGS: usize = 8;
/// The reasons of a run that goes as it should.
const UNTROUBLED: [&str; 11] = [
    "Scheduled",
    "Due",
    "Waiting",
    "WaitingForSessions",
    "Starting",
    "Running",
    "Suspending",
    "Suspended",
    "Published",
    "UpToDate",
    "Complete",
];

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Verdict {
    pub(crate) phase: Phase,
    pub(crate) reason: String,
    pub(crate) message: String,
    pub(crate) progress: Option<Progress>,
    pub(crate) rows_per_second: Option<i64>,
    pub(crate) time_left: Option<SignedDuration>,
    pub(crate) sessions: Option<usize>,
    pub(crate) pods: Option<Pods>,
    pub(crate) warnings: Vec<String>,
}

impl Verdict {
    pub(crate) fn new(phase: Phase, reason: impl ToString, message: impl Into<String>) -> Self {
        Self { phase, reason: reason.to_string(), message: message.into(), ..Self::default() }
    }

    pub(crate) fn invalid(message: impl ToString) -> Self {
        Self::new(Phase::Failed, Reason::InvalidSpec, message.to_string())
    }

    /// What a status says.
    pub(crate) fn read(status: &JobStatus) -> Option<Self> {
        let ready = ready(status)?;
        let verdict = Self::new(status.phase?, &ready.reason, &ready.message);
        Some(Self {
            progress: status.progress,
            rows_per_second: status.rows_per_second,
            time_left: status.time_left.as_ref().and_then(|time| time.parse().ok()),
            sessions: status.sessions.map(|sessions| sessions as usize),
            pods: status.pods.clone(),
            warnings: status.warnings.clone(),
            ..verdict
        })
    }

    pub(crate) fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Complete | Phase::Failed)
    }

    /// Whether nothing more happens until the spec changes or a slot comes.
    pub(crate) fn is_at_rest(&self) -> bool {
        !matches!(self.phase, Phase::Pending | Phase::Running)
    }

    pub(crate) fn is_trouble(&self) -> bool {
        !UNTROUBLED.contains(&self.reason.as_str())
    }

    /// The next status. Times move only when what they describe does, so nothing is written at rest.
    pub(crate) fn status(
        &self,
        previous: Option<&JobStatus>,
        generation: i64,
        now: Timestamp,
    ) -> JobStatus {
        // The API server keeps whole seconds.
        let now = Time(Timestamp::from_second(now.as_second()).unwrap_or(now));
        let (complete, failed) = (self.phase == Phase::Complete, self.phase == Phase::Failed);
        let truths = [
            // With any other value, kstatus would wait for ever on what is suspended or scheduled.
            ("Ready", self.is_at_rest() && !failed),
            ("Reconciling", !self.is_at_rest()),
            ("Stalled", failed),
            ("Complete", complete),
            ("Failed", failed),
            ("Suspended", self.phase == Phase::Suspended),
        ];
        let message = &self.message[..self.message.floor_char_boundary(LONGEST_MESSAGE)];
        let condition = |(type_, is_true): (&str, bool)| {
            let status = if is_true { "True" } else { "False" };
            let mut earlier = previous.iter().flat_map(|previous| &previous.conditions);
            let unchanged =
                earlier.find(|condition| condition.type_ == type_ && condition.status == status);
            Condition {
                type_: type_.into(),
                status: status.into(),
                reason: self.reason.clone(),
                message: if is_true || type_ == "Ready" { message.into() } else { String::new() },
                observed_generation: Some(generation),
                last_transition_time: unchanged
                    .map_or(now.clone(), |c| c.last_transition_time.clone()),
            }
        };
        let same_run = previous.filter(|previous| {
            // An edit that starts nothing leaves an ending as it was.
            let still_stands = self.has_ended()
                && previous.completion_time.is_some()
                && reason(previous) == self.reason;
            still_stands
                || previous.observed_generation == generation
                    && (self.has_ended() || previous.completion_time.is_none())
        });
        let time = |of: fn(&JobStatus) -> &Option<Time>| {
            same_run.and_then(|run| of(run).clone()).unwrap_or(now.clone())
        };
        JobStatus {
            observed_generation: generation,
            phase: Some(self.phase),
            conditions: truths.map(condition).into(),
            progress: self.progress,
            rows_per_second: self.rows_per_second,
            time_left: self.time_left.map(roughly),
            sessions: self.sessions.map(|sessions| sessions as i32),
            pods: self.pods.clone(),
            warnings: self.warnings.iter().take(MOST_WARNINGS).cloned().collect(),
            start_time: (self.has_ended() || !self.is_at_rest())
                .then(|| time(|run| &run.start_time)),
            completion_time: self.has_ended().then(|| time(|run| &run.completion_time)),
        }
    }
}

fn ready(status: &JobStatus) -> Option<&Condition> {
    status.conditions.iter().find(|condition| condition.type_ == "Ready")
}

pub(crate) fn reason(status: &JobStatus) -> &str {
    ready(status).map_or("", |ready| &ready.reason)
}

fn roughly(time: SignedDuration) -> String {
    match (time.as_hours(), time.as_mins()) {
        (0, 0) => format!("{}s", time.as_secs().max(1)),
        (0, minutes) => format!("{minutes}m"),
        (hours, minutes) => format!("{hours}h{}m", minutes % 60),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::new(second, 123).unwrap()
    }

    fn true_conditions(phase: Phase) -> Vec<String> {
        let conditions = Verdict::new(phase, "Why", "").status(None, 1, at(0)).conditions;
        conditions.into_iter().filter(|c| c.status == "True").map(|c| c.type_).collect()
    }

    #[test]
    fn conditions_are_as_kstatus_reads_them() {
        assert_eq!(true_conditions(Phase::Pending), ["Reconciling"]);
        assert_eq!(true_conditions(Phase::Running), ["Reconciling"]);
        assert_eq!(true_conditions(Phase::Complete), ["Ready", "Complete"]);
        assert_eq!(true_conditions(Phase::Failed), ["Stalled", "Failed"]);
        assert_eq!(true_conditions(Phase::Suspended), ["Ready", "Suspended"]);
        assert_eq!(true_conditions(Phase::Scheduled), ["Ready"]);
    }

    #[test]
    fn the_same_verdict_later_changes_nothing() {
        let verdict = Verdict::new(Phase::Complete, "Published", "done");
        let first = verdict.status(None, 1, at(10));
        assert_eq!(verdict.status(Some(&first), 1, at(99)), first);
        assert_eq!(Verdict::read(&first), Some(verdict));
    }

    #[test]
    fn a_new_run_has_new_times() {
        let failed = Verdict::invalid("no").status(None, 1, at(10));
        let again = Verdict::new(Phase::Pending, "Starting", "").status(Some(&failed), 1, at(20));
        assert_eq!(again.start_time.unwrap().0.as_second(), 20);
        assert_eq!(again.completion_time, None);
    }
}

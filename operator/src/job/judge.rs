//! Reads a verdict from a batch Job and its pods, in the cluster's or the driver's own words.

use k8s_openapi::api::batch::v1 as batch;
use k8s_openapi::api::core::v1::{ContainerState, Event, Pod};
use kube::ResourceExt;
use lakelift_crds::driver::Termination;
use lakelift_crds::report::{Outcome, Reason};
use lakelift_crds::status::Phase;

use super::observe::{Observed, phase};
use crate::children::is_owned;
use crate::verdict::Verdict;

pub(super) fn starting() -> Verdict {
    Verdict::new(Phase::Pending, "Starting", "the driver is starting")
}

pub(super) fn ending<'a>(
    batch_job: &'a batch::Job,
    type_: &str,
) -> Option<&'a batch::JobCondition> {
    let mut conditions = batch_job.status.as_ref()?.conditions.iter().flatten();
    conditions.find(|condition| condition.type_ == type_ && condition.status == "True")
}

pub(super) fn judge(batch_job: &batch::Job, observed: &Observed) -> Verdict {
    let pods: Vec<_> = observed.pods.iter().filter(|pod| is_owned(*pod, batch_job)).collect();
    let last_in = |wanted| pods.iter().rfind(|pod| phase(pod) == wanted).copied();
    if ending(batch_job, "Complete").is_some() {
        return complete(last_in("Succeeded").and_then(termination));
    }
    let setback = last_in("Failed").map(failure);
    if let Some(condition) = ending(batch_job, "Failed") {
        let message = condition.message.clone().unwrap_or_default();
        return setback.unwrap_or_else(|| Verdict::new(Phase::Failed, "DriverFailed", message));
    }
    let retrying = setback.map(|verdict| Verdict {
        phase: Phase::Running,
        message: format!("trying again, after: {}", verdict.message),
        progress: None,
        ..verdict
    });
    let warning = observed.events.last();
    match pods.last().map(|pod| (phase(pod), *pod)) {
        Some(("Running" | "Succeeded", _)) => {
            // Until it has read something, a new driver has not shown that the trouble is over.
            let progress = observed.progress.filter(|progress| progress.rows_read > 0);
            let running = || Verdict::new(Phase::Running, "Running", "the driver is at work");
            Verdict { progress, ..retrying.filter(|_| progress.is_none()).unwrap_or_else(running) }
        }
        Some(("Pending", pod)) => waiting(pod, warning).or(retrying).unwrap_or_else(starting),
        newest => {
            let since = newest.and_then(|(_, pod)| pod.creation_timestamp());
            warning
                .filter(|event| event.last_timestamp > since)
                .and_then(told)
                .or(retrying)
                .unwrap_or_else(starting)
        }
    }
}

fn complete(termination: Option<Termination>) -> Verdict {
    let Some(Termination { outcome, progress, warnings, .. }) = termination else {
        return Verdict::new(
            Phase::Complete,
            "Published",
            "published; the pod is gone, and its figures with it",
        );
    };
    let size = format!("{} rows in {} files", progress.rows_written, progress.files);
    let verdict = match outcome {
        Outcome::UpToDate => {
            Verdict::new(Phase::Complete, "UpToDate", format!("already up to date: {size}"))
        }
        _ => Verdict::new(Phase::Complete, "Published", format!("published {size}")),
    };
    Verdict { progress: Some(progress), warnings, ..verdict }
}

fn failure(pod: &Pod) -> Verdict {
    if let Some(Termination { error: Some(error), progress, warnings, .. }) = termination(pod) {
        let verdict = Verdict::new(Phase::Failed, error.reason, error.message);
        return Verdict { progress: Some(progress), warnings, ..verdict };
    }
    let (name, ended) = (pod.name_any(), state(pod).and_then(|state| state.terminated.as_ref()));
    if was_killed_for_memory(pod) {
        let message =
            format!("pod {name} was killed for memory. Raise executors.memory, or set maxMemory");
        return Verdict::new(Phase::Failed, Reason::OutOfMemory, message);
    }
    let code =
        ended.map(|ended| format!(" with exit code {}", ended.exit_code)).unwrap_or_default();
    let words = pod.status.as_ref().and_then(|status| status.message.as_ref());
    let words = words.or(ended.and_then(|ended| ended.message.as_ref()));
    let words = words.map(|words| format!(": {}", words.trim())).unwrap_or_default();
    Verdict::new(Phase::Failed, "DriverFailed", format!("pod {name} ended{code}{words}"))
}

/// What keeps a pod from starting, if anything does.
pub(super) fn waiting(pod: &Pod, warning: Option<&Event>) -> Option<Verdict> {
    let mut conditions = pod.status.as_ref()?.conditions.iter().flatten();
    if let Some(unplaced) = conditions.find(|c| c.type_ == "PodScheduled" && c.status == "False") {
        return held_up(&unplaced.reason, &unplaced.message);
    }
    let container = state(pod).and_then(|state| state.waiting.as_ref());
    container
        .and_then(|waiting| held_up(&waiting.reason, &waiting.message))
        .or_else(|| told(warning?))
}

fn told(event: &Event) -> Option<Verdict> {
    held_up(&event.reason, &event.message)
}

fn held_up(reason: &Option<String>, message: &Option<String>) -> Option<Verdict> {
    Some(Verdict::new(Phase::Pending, reason.as_ref()?, message.as_ref()?))
}

pub(super) fn was_killed_for_memory(pod: &Pod) -> bool {
    let ended = state(pod).and_then(|state| state.terminated.as_ref());
    ended.is_some_and(|ended| ended.reason.as_deref() == Some("OOMKilled"))
}

fn state(pod: &Pod) -> Option<&ContainerState> {
    pod.status
        .as_ref()?
        .container_statuses
        .as_ref()?
        .iter()
        .find(|c| c.name == super::pod::CONTAINER || c.name == super::executors::CONTAINER)?
        .state
        .as_ref()
}

fn termination(pod: &Pod) -> Option<Termination> {
    serde_json::from_str(state(pod)?.terminated.as_ref()?.message.as_ref()?).ok()
}

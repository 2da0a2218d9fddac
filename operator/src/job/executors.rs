//! Keeps as many executor pods as the driver wants.

use jiff::SignedDuration;
use k8s_openapi::api::batch::v1 as batch;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use lakelift_crds::Job;
use lakelift_crds::driver::{Member, PORT};
use lakelift_crds::task::Task;

use super::observe::{Observed, address, has_ended, phase};
use super::trust::CERTIFICATE_ANNOTATION;
use super::{judge, pod::set_memory};
use crate::children::to_delete;
use crate::chore::Chore;
use crate::verdict::Verdict;

pub(super) const CONTAINER: &str = "executor";
const ROLE_LABEL: &str = "app.kubernetes.io/component";
/// Time to finish the work in hand, within the two minutes that a spot node is given.
const DRAIN_SECONDS: i64 = 110;
const SHORTEST_LIFE: SignedDuration = SignedDuration::from_secs(10);

/// Those that run, including any that are draining.
pub(super) fn members(executors: &[Pod]) -> Vec<Member> {
    let member =
        |pod: &Pod| Some(Member { id: pod.uid()?, name: pod.name_any(), address: address(pod)? });
    executors.iter().filter(|pod| phase(pod) == "Running").filter_map(member).collect()
}

pub(super) fn end_all(observed: &Observed) -> Vec<Chore> {
    to_delete(&observed.executors).into_iter().map(Chore::EndPod).collect()
}

pub(super) fn tend(
    job: &Job,
    task: &Task,
    batch_job: &batch::Job,
    memory: u64,
    observed: &Observed,
) -> Vec<Chore> {
    let Observed { executors, needs, .. } = observed;
    let is_dismissed = |pod: &Pod| pod.uid().is_some_and(|uid| needs.dismissed.contains(&uid));
    let (mut unwanted, mut kept): (Vec<_>, Vec<_>) = (executors.iter()).partition(|pod| {
        let is_over = has_ended(pod) && !has_just_failed(pod, observed);
        is_over || is_dismissed(pod) || pod.metadata.deletion_timestamp.is_some()
    });
    let wanted = needs.wanted.min(task.resources.max_instances);
    // The driver knows only those that run, so it cannot dismiss the others.
    while wanted > 0 && kept.len() > wanted {
        let last = |own| kept.iter().rposition(|pod| phase(pod) == own);
        let Some(idle) = last("Failed").or_else(|| last("Pending")) else { break };
        unwanted.push(kept.remove(idle));
    }
    let names = (0..).map(|slot| format!("{}-{slot}", batch_job.name_any()));
    let free = names.filter(|name| executors.iter().all(|pod| pod.name_any() != *name));
    let new = free.take(wanted.saturating_sub(kept.len())).map(|name| {
        let mut pod = pod(job, task, batch_job, memory, name);
        pod.annotations_mut()
            .insert(CERTIFICATE_ANNOTATION.into(), observed.credentials.certificate.clone());
        Chore::StartPod(pod.into())
    });
    to_delete(unwanted).into_iter().map(Chore::EndPod).chain(new).collect()
}

/// Such a pod keeps its place for a while, so that one which cannot start is not made again and again.
fn has_just_failed(pod: &Pod, observed: &Observed) -> bool {
    let is_recent = |made: Time| observed.now.duration_since(made.0) < SHORTEST_LIFE;
    phase(pod) == "Failed"
        && !judge::was_killed_for_memory(pod)
        && pod.creation_timestamp().is_some_and(is_recent)
}

/// Made from the driver's template, so that it has the driver's image even after an upgrade.
fn pod(job: &Job, task: &Task, batch_job: &batch::Job, memory: u64, name: String) -> Pod {
    let template = batch_job.spec.as_ref().map(|spec| spec.template.clone()).unwrap_or_default();
    let mut spec = template.spec.unwrap_or_default();
    spec.termination_grace_period_seconds = Some(DRAIN_SECONDS);
    if let Some(container) = spec.containers.first_mut() {
        container.name = CONTAINER.into();
        container.command = Some(vec!["lakelift".into(), "executor".into()]);
        set_memory(container, memory);
    }
    let ObjectMeta { labels, annotations, .. } = template.metadata.unwrap_or_default();
    let mut labels = labels.unwrap_or_default();
    // The API server has added those by which a batch Job knows its own pods.
    labels.retain(|key, _| {
        !matches!(key.trim_start_matches("batch.kubernetes.io/"), "controller-uid" | "job-name")
    });
    labels.insert(ROLE_LABEL.into(), CONTAINER.into());
    let metadata = ObjectMeta {
        name: Some(name),
        labels: Some(labels),
        annotations,
        ..crate::children::metadata(job, "", &task.name, &())
    };
    Pod { metadata, spec: Some(spec), status: None }
}

/// The time of a deletion is that by which the pod should be gone.
fn is_stuck(pod: &Pod, observed: &Observed) -> bool {
    let overdue = |time: &Time| observed.now.duration_since(time.0) > SignedDuration::from_secs(30);
    pod.metadata.deletion_timestamp.as_ref().is_some_and(overdue)
}

/// Adds to a running driver's verdict what keeps an executor from starting.
pub(super) fn held_up(observed: &Observed, running: usize, verdict: Verdict) -> Verdict {
    if let Some(cause) = observed.silence.as_ref().filter(|_| running == 0) {
        let message = format!(
            "no executor can start, because the operator cannot reach the driver on port {PORT}: {cause}"
        );
        return Verdict { reason: "DriverUnreachable".into(), message, ..verdict };
    }
    if let Some(pod) = observed.executors.iter().find(|pod| is_stuck(pod, observed)) {
        let message = format!(
            "pod {} does not end, and may still hold sessions. If its node is gone, delete it with --force",
            pod.name_any()
        );
        return Verdict { reason: "ExecutorStuck".into(), message, ..verdict };
    }
    let mut waiting = observed.executors.iter().filter(|pod| phase(pod) == "Pending");
    let cause =
        waiting.find_map(|pod| Some((pod, judge::waiting(pod, observed.executor_events.last())?)));
    match cause.filter(|_| verdict.reason == "Running") {
        Some((pod, Verdict { reason, message, .. })) => {
            let wanted = observed.needs.wanted.max(running + 1);
            let message =
                format!("{running} of {wanted} executors run; pod {}: {message}", pod.name_any());
            Verdict { reason, message, ..verdict }
        }
        None => verdict,
    }
}

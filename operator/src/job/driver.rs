//! Builds the batch Job that runs a driver.

use k8s_openapi::api::batch::v1 as batch;
use k8s_openapi::api::core::v1::PodTemplateSpec;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use lakelift_crds::driver::{EXIT_INTERRUPTED, EXIT_PERMANENT};
use lakelift_crds::task::Task;
use lakelift_crds::{Job, JobSpec};
use lakelift_rpc::Credentials;

use super::pod::{self, CONTAINER, SPEC_ANNOTATION};
use super::sessions::{Server, Share};
use super::trust::{self, CERTIFICATE_ANNOTATION};
use crate::Settings;
use crate::children::{JOB_NAME_ANNOTATION, RUN_LABEL, metadata, run_id};

/// `task` has the driver's own memory. The name leaves out the image, so an upgrade stops no driver.
pub(super) fn metadata_of(job: &Job, task: &Task, credentials: &Credentials) -> ObjectMeta {
    let spec = JobSpec { suspend: None, deadline: None, ..job.spec.clone() };
    let content = (spec, task.resources.memory, &credentials.authority);
    metadata(job, &job.name_any(), &task.name, &content)
}

pub(super) fn batch_job(
    job: &Job,
    task: &Task,
    retries: i32,
    share: Option<(Server, Share)>,
    credentials: &Credentials,
    settings: &Settings,
) -> batch::Job {
    let (mut metadata, mut spec) = (metadata_of(job, task, credentials), job.spec.clone());
    let own = spec.pod.take().unwrap_or_default();
    let run = job.labels().get(RUN_LABEL).cloned().unwrap_or_else(|| run_id(job, &None));
    metadata.labels.get_or_insert_default().insert(RUN_LABEL.into(), run);
    metadata.annotations = Some([(JOB_NAME_ANNOTATION.into(), job.name_any())].into());
    if let Some(((server, share), connection)) = share.zip(task.connection()) {
        server.mark(share, &mut metadata);
        share.limit(&mut spec, connection);
    }
    let (mut labels, mut annotations) = (own.labels.clone(), own.annotations.clone());
    labels.extend(metadata.labels.clone().unwrap_or_default());
    annotations.extend(metadata.annotations.clone().unwrap_or_default());
    annotations.extend([
        (CERTIFICATE_ANNOTATION.into(), credentials.certificate.clone()),
        (SPEC_ANNOTATION.into(), serde_json::to_string(&spec).unwrap_or_default()),
    ]);
    let pod =
        ObjectMeta { labels: Some(labels), annotations: Some(annotations), ..Default::default() };
    let secret = trust::metadata_of(job, task, credentials).name;
    let spec = batch::JobSpec {
        backoff_limit: Some(retries),
        pod_failure_policy: Some(failure_policy()),
        // Two drivers at once would hold twice `maxSessions`.
        pod_replacement_policy: Some("Failed".into()),
        template: PodTemplateSpec {
            metadata: Some(pod),
            spec: Some(pod::spec(task, &own, secret, settings)),
        },
        ..Default::default()
    };
    batch::Job { metadata, spec: Some(spec), status: None }
}

/// An eviction or a deleted pod costs no try, and a failure that would recur gets no second one.
fn failure_policy() -> batch::PodFailurePolicy {
    let on_exit = |action: &str, code: u8| batch::PodFailurePolicyRule {
        action: action.into(),
        on_exit_codes: Some(batch::PodFailurePolicyOnExitCodesRequirement {
            container_name: Some(CONTAINER.into()),
            operator: "In".into(),
            values: vec![code.into()],
        }),
        ..Default::default()
    };
    let disrupted = batch::PodFailurePolicyOnPodConditionsPattern {
        type_: "DisruptionTarget".into(),
        status: "True".into(),
    };
    let on_disruption = batch::PodFailurePolicyRule {
        action: "Ignore".into(),
        on_pod_conditions: Some(vec![disrupted]),
        ..Default::default()
    };
    let rules = vec![
        on_disruption,
        on_exit("Ignore", EXIT_INTERRUPTED),
        on_exit("FailJob", EXIT_PERMANENT),
    ];
    batch::PodFailurePolicy { rules }
}

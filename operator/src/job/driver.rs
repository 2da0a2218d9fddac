//! Builds the batch Job that runs a driver.

use std::collections::BTreeMap;

use k8s_openapi::api::batch::v1 as batch;
use k8s_openapi::api::core::v1::*;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use lakelift_crds::driver::{
    CERTIFICATE_FILE, EXIT_INTERRUPTED, EXIT_PERMANENT, JOB_FILE, KEY_FILE, MEMORY_VARIABLE, PORT,
    SECRETS_FOLDER,
};
use lakelift_crds::task::Task;
use lakelift_crds::{Job, quantity};
use lakelift_rpc::Credentials;

use super::trust::{self, CERTIFICATE_ANNOTATION};
use crate::Settings;
use crate::children::{JOB_NAME_ANNOTATION, metadata};

pub(super) const CONTAINER: &str = "driver";
/// The spec reaches the pod as a file through this annotation, so the driver needs no API access.
const SPEC_ANNOTATION: &str = "lakelift.dev/spec";
const DEFAULT_MILLICORES: u64 = 1000;
/// With Kubernetes' back-off, these tries span about half an hour.
const RETRIES: i32 = 9;

/// `task` has the driver's own memory.
pub(super) fn batch_job(
    job: &Job,
    task: &Task,
    credentials: &Credentials,
    settings: &Settings,
) -> batch::Job {
    let content = (&job.spec, task.resources.memory, &credentials.authority);
    let metadata = metadata(job, &job.name_any(), &task.name, &content);
    let secret = trust::metadata_of(job, task, credentials).name;
    let annotations = [
        (CERTIFICATE_ANNOTATION.into(), credentials.certificate.clone()),
        (JOB_NAME_ANNOTATION.into(), job.name_any()),
        (SPEC_ANNOTATION.into(), serde_json::to_string(&job.spec).unwrap_or_default()),
    ];
    let pod = ObjectMeta {
        labels: metadata.labels.clone(),
        annotations: Some(annotations.into()),
        ..Default::default()
    };
    let spec = batch::JobSpec {
        backoff_limit: Some(RETRIES),
        pod_failure_policy: Some(failure_policy()),
        // Two drivers at once would hold twice `maxSessions`.
        pod_replacement_policy: Some("Failed".into()),
        template: PodTemplateSpec {
            metadata: Some(pod),
            spec: Some(pod_spec(task, secret, settings)),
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

fn pod_spec(task: &Task, secret: Option<String>, settings: &Settings) -> PodSpec {
    let (volumes, mounts) = volumes(task, secret).into_iter().unzip();
    let pull_secret = |name: &String| LocalObjectReference { name: name.clone() };
    PodSpec {
        containers: vec![container(task, settings, mounts)],
        volumes: Some(volumes),
        restart_policy: Some("Never".into()),
        automount_service_account_token: Some(false),
        enable_service_links: Some(false),
        image_pull_secrets: Some(settings.image_pull_secrets.iter().map(pull_secret).collect()),
        security_context: Some(PodSecurityContext {
            run_as_non_root: Some(true),
            seccomp_profile: Some(SeccompProfile {
                type_: "RuntimeDefault".into(),
                ..Default::default()
            }),
            ..Default::default()
        }),
        ..Default::default()
    }
}

pub(super) fn resources(task: &Task, memory: u64) -> ResourceRequirements {
    let millicores = task.resources.millicores.unwrap_or(DEFAULT_MILLICORES);
    let size = BTreeMap::from([
        ("cpu".into(), Quantity(format!("{millicores}m"))),
        ("memory".into(), Quantity(quantity::Quantity::from_bytes(memory).to_string())),
    ]);
    ResourceRequirements { requests: Some(size.clone()), limits: Some(size), ..Default::default() }
}

fn container(task: &Task, settings: &Settings, mounts: Vec<VolumeMount>) -> Container {
    let limit = ResourceFieldSelector { resource: "limits.memory".into(), ..Default::default() };
    let limit = EnvVarSource { resource_field_ref: Some(limit), ..Default::default() };
    let memory = EnvVar { name: MEMORY_VARIABLE.into(), value_from: Some(limit), value: None };
    let port = ContainerPort {
        name: Some("grpc".into()),
        container_port: PORT.into(),
        ..Default::default()
    };
    Container {
        name: CONTAINER.into(),
        image: Some(settings.image.clone()),
        image_pull_policy: settings.image_pull_policy.clone(),
        command: Some(vec!["lakelift".into(), "driver".into()]),
        ports: Some(vec![port]),
        env: Some(vec![memory]),
        resources: Some(resources(task, task.resources.memory)),
        termination_message_policy: Some("FallbackToLogsOnError".into()),
        volume_mounts: Some(mounts),
        security_context: Some(SecurityContext {
            allow_privilege_escalation: Some(false),
            read_only_root_filesystem: Some(true),
            capabilities: Some(Capabilities { drop: Some(vec!["ALL".into()]), add: None }),
            ..Default::default()
        }),
        ..Default::default()
    }
}

fn volumes(task: &Task, secret_name: Option<String>) -> Vec<(Volume, VolumeMount)> {
    let mounted = |volume: Volume, path: String| {
        let mount = VolumeMount {
            name: volume.name.clone(),
            mount_path: path,
            read_only: Some(true),
            ..Default::default()
        };
        (volume, mount)
    };
    let folder_of = |path: &str| path.rsplit_once('/').unwrap_or_default().0.into();
    let item = |(path, annotation): (&str, &str)| {
        let field_path = format!("metadata.annotations['{annotation}']");
        DownwardAPIVolumeFile {
            path: path.rsplit_once('/').unwrap_or_default().1.into(),
            field_ref: Some(ObjectFieldSelector { field_path, api_version: None }),
            ..Default::default()
        }
    };
    let items = [(JOB_FILE, SPEC_ANNOTATION), (CERTIFICATE_FILE, CERTIFICATE_ANNOTATION)].map(item);
    let source = DownwardAPIVolumeSource { items: Some(items.into()), ..Default::default() };
    let spec = Volume { name: "spec".into(), downward_api: Some(source), ..Default::default() };
    let secrets = task.secrets().into_iter().enumerate().map(|(index, name)| {
        let source = SecretVolumeSource { secret_name: Some(name.into()), ..Default::default() };
        let volume =
            Volume { name: format!("secret-{index}"), secret: Some(source), ..Default::default() };
        mounted(volume, format!("{SECRETS_FOLDER}/{name}"))
    });
    // The engine spills here.
    let scratch = Volume {
        name: "scratch".into(),
        empty_dir: Some(Default::default()),
        ..Default::default()
    };
    let mut scratch = mounted(scratch, "/tmp".into());
    scratch.1.read_only = None;
    let tls = SecretVolumeSource { secret_name, ..Default::default() };
    let tls = Volume { name: "tls".into(), secret: Some(tls), ..Default::default() };
    [mounted(spec, folder_of(JOB_FILE)), mounted(tls, folder_of(KEY_FILE)), scratch]
        .into_iter()
        .chain(secrets)
        .collect()
}

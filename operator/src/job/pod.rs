//! Builds a driver's pod, from the step and from `spec.pod`.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::*;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use lakelift_crds::driver::{
    CERTIFICATE_FILE, CONFIG_MAPS_FOLDER, JOB_FILE, KEY_FILE, MEMORY_VARIABLE, OWN_PREFIX, PORT,
    RUN_VARIABLE, SCRATCH_FOLDER, SCRATCH_VOLUME, SECRETS_FOLDER,
};
use lakelift_crds::task::Task;
use lakelift_crds::{quantity, spec};

use super::trust::CERTIFICATE_ANNOTATION;
use crate::Settings;
use crate::children::RUN_LABEL;

pub(super) const CONTAINER: &str = "driver";
/// The spec reaches the pod as a file through this annotation, so the driver needs no API access.
pub(super) const SPEC_ANNOTATION: &str = "lakelift.dev/spec";
const DEFAULT_MILLICORES: u64 = 1000;

fn unless_empty<T: Clone + Default + PartialEq>(value: &T) -> Option<T> {
    (*value != T::default()).then(|| value.clone())
}

/// `tls` is the Secret with the Job's key.
pub(super) fn spec(
    task: &Task,
    own: &spec::Pod,
    tls: Option<String>,
    settings: &Settings,
) -> PodSpec {
    let (mut volumes, mut mounts): (Vec<_>, Vec<_>) = given_files(task, tls).into_iter().unzip();
    volumes.extend(own.volumes.iter().cloned().map(volume));
    mounts.extend(own.volume_mounts.iter().cloned().map(mount));
    if own.volumes.iter().all(|volume| volume.name != SCRATCH_VOLUME) {
        let folder = EmptyDirVolumeSource { size_limit: scratch_size(own), ..Default::default() };
        volumes.push(Volume {
            name: SCRATCH_VOLUME.into(),
            empty_dir: Some(folder),
            ..Default::default()
        });
    }
    mounts.push(VolumeMount {
        name: SCRATCH_VOLUME.into(),
        mount_path: SCRATCH_FOLDER.into(),
        ..Default::default()
    });
    let pull_secrets = settings
        .image_pull_secrets
        .iter()
        .chain(own.image_pull_secrets.iter().map(|secret| &secret.name));
    PodSpec {
        containers: vec![container(task, own, settings, mounts)],
        volumes: Some(volumes),
        restart_policy: Some("Never".into()),
        // A cloud's workload identity has a token of its own, for another audience.
        automount_service_account_token: Some(false),
        service_account_name: own.service_account_name.clone(),
        enable_service_links: Some(false),
        image_pull_secrets: Some(
            pull_secrets.map(|name| LocalObjectReference { name: name.clone() }).collect(),
        ),
        node_selector: unless_empty(&own.node_selector),
        tolerations: unless_empty(&own.tolerations),
        affinity: own.affinity.clone(),
        topology_spread_constraints: unless_empty(&own.topology_spread_constraints),
        priority_class_name: own.priority_class_name.clone(),
        security_context: Some(PodSecurityContext {
            run_as_non_root: Some(true),
            fs_group: own.fs_group,
            // Or else each pod would first walk the whole of a lake on a volume.
            fs_group_change_policy: own.fs_group.map(|_| "OnRootMismatch".into()),
            seccomp_profile: Some(SeccompProfile {
                type_: "RuntimeDefault".into(),
                ..Default::default()
            }),
            ..Default::default()
        }),
        ..Default::default()
    }
}

fn bytes(bytes: u64) -> Quantity {
    Quantity(quantity::Quantity::from_bytes(bytes).to_string())
}

fn scratch_size(own: &spec::Pod) -> Option<Quantity> {
    own.scratch_size.as_ref()?.bytes().ok().map(bytes)
}

pub(super) fn set_memory(container: &mut Container, memory: u64) {
    let ResourceRequirements { requests, limits, .. } = container.resources.get_or_insert_default();
    for size in [requests, limits] {
        size.get_or_insert_default().insert("memory".into(), bytes(memory));
    }
}

fn resources(task: &Task, own: &spec::Pod) -> ResourceRequirements {
    let millicores = task.resources.millicores.unwrap_or(DEFAULT_MILLICORES);
    let limits = BTreeMap::from([
        ("cpu".into(), Quantity(format!("{millicores}m"))),
        ("memory".into(), bytes(task.resources.memory)),
    ]);
    let mut requests = limits.clone();
    requests.extend(scratch_size(own).map(|size| ("ephemeral-storage".into(), size)));
    ResourceRequirements { requests: Some(requests), limits: Some(limits), ..Default::default() }
}

fn field(path: String) -> Option<ObjectFieldSelector> {
    Some(ObjectFieldSelector { field_path: path, api_version: None })
}

fn container(
    task: &Task,
    own: &spec::Pod,
    settings: &Settings,
    mounts: Vec<VolumeMount>,
) -> Container {
    let variable =
        |name: &str, from| EnvVar { name: name.into(), value_from: Some(from), value: None };
    let limit = ResourceFieldSelector { resource: "limits.memory".into(), ..Default::default() };
    let run = field(format!("metadata.labels['{RUN_LABEL}']"));
    let variables = [
        variable(
            MEMORY_VARIABLE,
            EnvVarSource { resource_field_ref: Some(limit), ..Default::default() },
        ),
        variable(RUN_VARIABLE, EnvVarSource { field_ref: run, ..Default::default() }),
    ];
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
        env: Some([&variables, &own.env[..]].concat()),
        env_from: unless_empty(&own.env_from),
        resources: Some(resources(task, own)),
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

/// The spec, the Job's TLS files, and the Secrets and ConfigMaps that the step names.
fn given_files(task: &Task, tls: Option<String>) -> Vec<(Volume, VolumeMount)> {
    let mounted = |name: &str, volume: Volume, path: String| {
        let name = format!("{OWN_PREFIX}{name}");
        let mount = VolumeMount {
            name: name.clone(),
            mount_path: path,
            read_only: Some(true),
            ..Default::default()
        };
        (Volume { name, ..volume }, mount)
    };
    let secret = |secret_name| {
        let source = SecretVolumeSource { secret_name, ..Default::default() };
        Volume { secret: Some(source), ..Default::default() }
    };
    let folder_of = |path: &str| path.rsplit_once('/').unwrap_or_default().0.into();
    let item = |(path, annotation): (&str, &str)| DownwardAPIVolumeFile {
        path: path.rsplit_once('/').unwrap_or_default().1.into(),
        field_ref: field(format!("metadata.annotations['{annotation}']")),
        ..Default::default()
    };
    let items = [(JOB_FILE, SPEC_ANNOTATION), (CERTIFICATE_FILE, CERTIFICATE_ANNOTATION)].map(item);
    let source = DownwardAPIVolumeSource { items: Some(items.into()), ..Default::default() };
    let spec = Volume { downward_api: Some(source), ..Default::default() };
    let secrets = task.secrets().into_iter().enumerate().map(|(index, name)| {
        mounted(
            &format!("secret-{index}"),
            secret(Some(name.into())),
            format!("{SECRETS_FOLDER}/{name}"),
        )
    });
    let config_maps = task.config_maps().into_iter().enumerate().map(|(index, name)| {
        let source = ConfigMapVolumeSource { name: name.into(), ..Default::default() };
        let volume = Volume { config_map: Some(source), ..Default::default() };
        mounted(&format!("config-{index}"), volume, format!("{CONFIG_MAPS_FOLDER}/{name}"))
    });
    [mounted("spec", spec, folder_of(JOB_FILE)), mounted("tls", secret(tls), folder_of(KEY_FILE))]
        .into_iter()
        .chain(secrets)
        .chain(config_maps)
        .collect()
}

fn volume(own: spec::Volume) -> Volume {
    Volume {
        name: own.name,
        config_map: own.config_map,
        csi: own.csi,
        downward_api: own.downward_api,
        empty_dir: own.empty_dir,
        ephemeral: own.ephemeral,
        persistent_volume_claim: own.persistent_volume_claim,
        projected: own.projected,
        secret: own.secret,
        ..Default::default()
    }
}

fn mount(
    spec::VolumeMount { name, mount_path, sub_path, read_only }: spec::VolumeMount,
) -> VolumeMount {
    VolumeMount { name, mount_path, sub_path, read_only, ..Default::default() }
}

//! Checks `pod`. The API server checks the rest of it when the pods are made.

use std::collections::BTreeMap;
use std::path::Path;

use super::{size_within, unique};
use crate::driver::{OWN_FOLDERS, OWN_PREFIX, OWN_VARIABLES, SCRATCH_VOLUME};
use crate::quantity::{GIB, MIB};
use crate::{Problems, did_you_mean, spec};

const OWN_LABELS: [&str; 2] = ["app.kubernetes.io/managed-by", "app.kubernetes.io/component"];

pub(super) fn check(pod: &spec::Pod, problems: &mut Problems) {
    let mut reserved = |field: &str, entries: &BTreeMap<String, String>, own: &[&str]| {
        let is_own = |key: &&String| key.starts_with("lakelift.dev/") || own.contains(&&***key);
        for key in entries.keys().filter(is_own) {
            problems
                .add(format!("spec.pod.{field}"), format!("the operator sets `{key}`; remove it"));
        }
    };
    reserved("labels", &pod.labels, &OWN_LABELS);
    reserved("annotations", &pod.annotations, &[]);
    for (index, variable) in pod.env.iter().enumerate() {
        if OWN_VARIABLES.contains(&variable.name.as_str()) {
            let message = format!("the operator sets `{}`; remove it", variable.name);
            problems.add(format!("spec.pod.env[{index}].name"), message);
        }
    }
    if let Some(size) = &pod.scratch_size {
        problems.note("spec.pod.scratchSize", size_within(size, MIB..=1_048_576 * GIB));
        if pod.volumes.iter().any(|volume| volume.name == SCRATCH_VOLUME) {
            let message =
                "the volume `scratch` takes the place of the node's disk; keep one of them";
            problems.add("spec.pod.scratchSize", message);
        }
    }
    volumes(pod, problems);
}

fn volumes(pod: &spec::Pod, problems: &mut Problems) {
    let names = pod.volumes.iter().map(|volume| volume.name.as_str());
    unique("spec.pod.volumes", names.clone(), problems);
    for (index, volume) in pod.volumes.iter().enumerate() {
        let path = format!("spec.pod.volumes[{index}]");
        if volume.name.starts_with(OWN_PREFIX) {
            let message =
                format!("names that start with `{OWN_PREFIX}` are the operator's; choose another");
            problems.add(format!("{path}.name"), message);
        }
        // Only fields that are set are serialised, and the name is one of them.
        if serde_json::json!(volume).as_object().is_none_or(|fields| fields.len() != 2) {
            problems.add(path, "give one source, such as `configMap` or `persistentVolumeClaim`");
        }
    }
    for (index, mount) in pod.volume_mounts.iter().enumerate() {
        let (path, place) =
            (format!("spec.pod.volumeMounts[{index}]"), Path::new(&mount.mount_path));
        if !names.clone().any(|name| name == mount.name) {
            let hint = did_you_mean(&mount.name, names.clone());
            problems.add(
                format!("{path}.name"),
                format!("there is no volume `{}`; {hint}", mount.name),
            );
        }
        let clashes = |own: &&str| place.starts_with(own) || Path::new(own).starts_with(place);
        if !place.has_root() || OWN_FOLDERS.iter().any(clashes) {
            let message = format!(
                "give an absolute path apart from {}. To spill to a volume, name it `{SCRATCH_VOLUME}`",
                OWN_FOLDERS.join(" and ")
            );
            problems.add(format!("{path}.mountPath"), message);
        }
    }
}

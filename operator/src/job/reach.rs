//! Refuses what works only on a machine with files of its own, or cannot be handed to a pod.

use std::path::{Component, Path};

use lakelift_crds::JobSpec;
use lakelift_crds::location::{Database, Store};
use lakelift_crds::spec::Volume;
use lakelift_crds::task::{Origin, Storage, Task};

/// A pod's annotations end at 256 KiB, and the spec is one of them.
const MOST_BYTES: usize = 240 << 10;

pub(crate) fn fits_a_cluster(spec: &JobSpec, task: &Task) -> Result<(), String> {
    if serde_json::to_string(spec).is_ok_and(|json| json.len() > MOST_BYTES) {
        return Err(format!(
            "step `{}` is over 240 KiB; use patterns in `tables`, or several steps",
            task.name
        ));
    }
    let lasts = |volume: &Volume| volume.persistent_volume_claim.is_some() || volume.csi.is_some();
    if let Store::Folder(path) = &task.storage.store
        && !volume_of(spec, path).is_some_and(lasts)
    {
        return Err(
            "spec.storage.url: a folder would vanish with the pod, and no other pod would see it; \
             use s3://, gs://, az:// or hdfs://, or a path on a persistentVolumeClaim in spec.pod"
                .into(),
        );
    }
    let is_beyond = |path: &str| volume_of(spec, path).is_none();
    if let Some(files) = task
        .files_read()
        .find(|own| matches!(&own.origin, Origin::Url(Storage { store: Store::Folder(path), .. }) if is_beyond(path)))
    {
        return Err(format!(
            "spec.files: a pod cannot reach the folder of `{}`; use s3://, gs://, az:// or hdfs://, or mount it in spec.pod",
            files.name
        ));
    }
    let mut idls = task.files_read().flat_map(|own| &own.thrift).chain(&task.output.thrift);
    if let Some(idl) = idls.find(|own| own.config_map.is_none() && is_beyond(&own.file)) {
        return Err(format!(
            "step `{}`: a pod cannot reach {}; put it in a ConfigMap, and name that in thrift.configMapRef",
            task.name, idl.file
        ));
    }
    match task.connection() {
        Some(own) if matches!(&own.database, Some(Database::Sqlite(path)) if is_beyond(path)) => {
            Err(format!(
                "spec.connections: `{}` is a SQLite file, which a pod cannot reach; mount it in spec.pod, or use `lakelift run`",
                own.name
            ))
        }
        _ => Ok(()),
    }
}

/// The user's volume that holds a path.
fn volume_of<'a>(spec: &'a JobSpec, path: &str) -> Option<&'a Volume> {
    let (pod, path) = (spec.pod.as_ref()?, Path::new(path));
    let is_plain = path.components().all(|part| part != Component::ParentDir);
    let mounts =
        pod.volume_mounts.iter().filter(|mount| is_plain && path.starts_with(&mount.mount_path));
    let mount = mounts.max_by_key(|mount| mount.mount_path.len())?;
    pod.volumes.iter().find(|volume| volume.name == mount.name)
}

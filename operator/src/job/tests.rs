use k8s_openapi::api::core::v1::Pod;
use lakelift_crds::driver::Termination;
use lakelift_crds::report::{Progress, Reason};
use serde_json::{Value, from_value, json};

use super::*;

struct Scene {
    job: Job,
    observed: Observed,
}

impl Scene {
    fn new() -> Self {
        let job = json!({
            "metadata": {"name": "shop-raw", "namespace": "data", "uid": "1", "generation": 1},
            "spec": {
                "connections": [{"name": "db", "secretRef": {"name": "db"}}],
                "storage": {"url": "s3://lake"},
                "executors": {"cores": 4, "memory": "8Gi"},
                "step": {"name": "raw", "dump": {"connection": "db"}, "executors": {"cores": "300m"}},
            },
        });
        Self { job: from_value(job).unwrap(), observed: Observed::default() }
    }

    fn started() -> Self {
        let mut scene = Self::new();
        let mut batch_job = scene.plan().create.unwrap();
        batch_job.metadata.uid = Some("2".into());
        scene.observed.batch_jobs.push(batch_job);
        scene
    }

    fn ended(mut self, how: &str) -> Self {
        let status =
            json!({"conditions": [{"type": how, "status": "True", "message": "too many tries"}]});
        self.observed.batch_jobs[0].status = from_value(status).unwrap();
        self
    }

    fn pod(mut self, phase: &str, state: Value) -> Self {
        let owner = json!({"apiVersion": "batch/v1", "kind": "Job", "name": "", "uid": "2", "controller": true});
        let container = json!({"name": "driver", "state": state});
        let pod = json!({
            "metadata": {"name": "pod", "ownerReferences": [owner]},
            "status": {"phase": phase, "containerStatuses": [container]},
        });
        self.observed.pods.push(from_value::<Pod>(pod).unwrap());
        self
    }

    fn failed_pod(self, reason: Reason) -> Self {
        let message = Termination::from(reason.because("the driver's words")).encode();
        self.pod("Failed", json!({"terminated": {"exitCode": 1, "message": message}}))
    }

    fn plan(&self) -> Plan<batch::Job> {
        self.job.plan(&self.observed, &Settings::default())
    }

    fn says(&self) -> String {
        let Verdict { phase, reason, message, .. } = self.plan().verdict;
        format!("{phase:?} {reason}: {message}")
    }
}

#[test]
fn the_pod_asks_for_and_is_held_to_the_steps_resources() {
    let pod = Scene::new().plan().create.unwrap().spec.unwrap().template.spec.unwrap();
    let size = json!({"cpu": "300m", "memory": "8Gi"});
    assert_eq!(json!(pod.containers[0].resources), json!({"requests": size, "limits": size}));
    assert_eq!(pod.automount_service_account_token, Some(false));
}

#[test]
fn a_waiting_pod_is_explained_in_the_clusters_words() {
    let pulling = json!({"waiting": {"reason": "ImagePullBackOff", "message": "no such image"}});
    assert_eq!(
        Scene::started().pod("Pending", pulling).says(),
        "Pending ImagePullBackOff: no such image"
    );

    let mut scene =
        Scene::started().pod("Pending", json!({"waiting": {"reason": "ContainerCreating"}}));
    assert_eq!(scene.says(), "Pending Starting: the driver is starting");
    let event = json!({"metadata": {}, "involvedObject": {}, "reason": "FailedMount", "message": "no secret"});
    scene.observed.events.push(from_value(event).unwrap());
    assert_eq!(scene.says(), "Pending FailedMount: no secret");
}

#[test]
fn a_setback_shows_until_the_next_driver_reads_rows() {
    let mut scene =
        Scene::started().failed_pod(Reason::SourceUnavailable).pod("Running", json!({}));
    assert_eq!(scene.says(), "Running SourceUnavailable: trying again, after: the driver's words");
    scene.observed.progress = Some(Progress { rows_read: 1, ..Progress::default() });
    assert_eq!(scene.says(), "Running Running: the driver is at work");
}

#[test]
fn a_failure_is_told_by_the_driver_or_else_the_kernel_or_else_the_batch_job() {
    let failed = || Scene::started().ended("Failed");
    assert_eq!(
        failed().failed_pod(Reason::ForeignFiles).says(),
        "Failed ForeignFiles: the driver's words"
    );
    let killed = json!({"terminated": {"exitCode": 137, "reason": "OOMKilled"}});
    assert!(
        failed().pod("Failed", killed).says().starts_with("Failed OutOfMemory: pod pod was killed")
    );
    assert_eq!(failed().says(), "Failed DriverFailed: too many tries");
}

#[test]
fn a_finished_job_starts_nothing_after_its_batch_job_is_cleaned_away() {
    let mut scene = Scene::started().ended("Complete");
    scene.job.status =
        Some(scene.job.next_status(&scene.observed, &scene.plan().verdict, Timestamp::UNIX_EPOCH));
    scene.observed = Observed::default();
    let Plan { verdict, create, again, .. } = scene.plan();
    assert_eq!((verdict.phase, create, again), (Phase::Complete, None, None));
}

#[test]
fn an_edit_stops_the_old_driver_before_it_starts_the_new() {
    let mut scene = Scene::started();
    scene.job.spec.run = Some("2".into());
    let Plan { create, delete, .. } = scene.plan();
    assert_eq!((create, delete), (None, vec![scene.observed.batch_jobs[0].name_any()]));
}

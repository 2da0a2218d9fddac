use k8s_openapi::api::core::v1::Pod;
use lakelift_crds::driver::{Needs, Termination};
use lakelift_crds::report::{Progress, Reason};
use serde_json::{Value, from_value, json};

use super::*;
use crate::chore::Chore;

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
        Self::new().start()
    }

    fn start(mut self) -> Self {
        let mut batch_job = self.plan().create.unwrap();
        batch_job.metadata.uid = Some("2".into());
        self.observed.batch_jobs.push(batch_job);
        self
    }

    fn with_executors() -> Self {
        let mut scene = Self::new();
        let executors =
            json!({"instances": 1, "maxInstances": 3, "memory": "8Gi", "maxMemory": "20Gi"});
        scene.job.spec.executors = from_value(executors).unwrap();
        scene.start()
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
        let spec = self.observed.batch_jobs[0].spec.clone().unwrap().template.spec;
        let pod = json!({
            "metadata": {"name": "pod", "ownerReferences": [owner]},
            "spec": spec,
            "status": {"phase": phase, "containerStatuses": [container]},
        });
        self.observed.pods.push(from_value::<Pod>(pod).unwrap());
        self
    }

    fn failed_pod(self, reason: Reason) -> Self {
        let message = Termination::from(reason.because("the driver's words")).encode();
        self.pod("Failed", json!({"terminated": {"exitCode": 1, "message": message}}))
    }

    /// Does what the plan says to executors, and to the status.
    fn step(&mut self) -> Vec<String> {
        let plan = self.plan();
        self.job.status =
            Some(self.job.next_status(&self.observed, &plan.verdict, Timestamp::UNIX_EPOCH));
        let apply = |chore| match chore {
            Chore::StartPod(mut pod) => {
                (pod.metadata.uid, pod.status) = (
                    pod.metadata.name.clone(),
                    from_value(json!({"phase": "Running", "podIP": "10.0.0.1"})).unwrap(),
                );
                let done = format!(
                    "start {} {}",
                    pod.name_any().pop().unwrap(),
                    json!(pod.spec)["containers"][0]["resources"]["limits"]["memory"]
                );
                self.observed.executors.push(*pod);
                Some(done)
            }
            Chore::EndPod(mut name) => {
                self.observed.executors.retain(|pod| pod.name_any() != name);
                Some(format!("end {}", name.pop().unwrap()))
            }
            Chore::Event(event) => event.reason,
            _ => None,
        };
        plan.chores.into_iter().filter_map(apply).collect()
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

fn killed_for_memory() -> Value {
    json!({"terminated": {"exitCode": 137, "reason": "OOMKilled"}})
}

#[test]
fn executors_come_and_go_as_the_driver_says_and_all_go_at_the_end() {
    let mut scene = Scene::with_executors().pod("Running", json!({}));
    assert!(scene.step().is_empty());
    scene.observed.needs = Needs { wanted: 50, dismissed: Vec::new() };
    assert_eq!(scene.step(), [r#"start 0 "8Gi""#, r#"start 1 "8Gi""#, r#"start 2 "8Gi""#]);
    assert!(scene.step().is_empty());
    scene.observed.needs =
        Needs { wanted: 1, dismissed: vec![scene.observed.executors[1].name_any()] };
    assert_eq!(scene.step(), ["end 1"]);
    assert_eq!(scene.ended("Complete").step(), ["end 0", "end 2"]);
}

#[test]
fn an_executor_killed_for_memory_comes_back_larger_up_to_the_limit() {
    let mut scene = Scene::with_executors().pod("Running", json!({}));
    scene.observed.needs.wanted = 1;
    scene.step();
    for (event, slot, size) in
        [("MemoryRaised", 1, "16Gi"), ("MemoryRaised", 0, "20Gi"), ("OutOfMemory", 1, "20Gi")]
    {
        let status = json!({"phase": "Failed", "containerStatuses": [{"name": "executor", "state": killed_for_memory()}]});
        scene.observed.executors[0].status = from_value(status).unwrap();
        let done = [scene.step(), scene.step()].concat();
        assert_eq!(
            done,
            [event.into(), format!("end {}", 1 - slot), format!("start {slot} \"{size}\"")]
        );
    }
}

#[test]
fn a_driver_killed_for_memory_comes_back_larger_even_at_its_last_try() {
    let mut scene = Scene::with_executors().pod("Failed", killed_for_memory()).ended("Failed");
    assert_eq!(scene.step(), ["MemoryRaised"]);
    assert_eq!(scene.plan().delete, [scene.observed.batch_jobs[0].name_any()]);
    scene.step();
    scene.observed = Observed::default();
    let pod = scene.plan().create.unwrap().spec.unwrap().template.spec;
    assert_eq!(json!(pod)["containers"][0]["resources"]["limits"]["memory"], "16Gi");
}

#[test]
fn a_driver_that_cannot_be_reached_matters_only_if_it_needs_executors() {
    for (scene, reason) in
        [(Scene::started(), "Running"), (Scene::with_executors(), "DriverUnreachable")]
    {
        let mut scene = scene.pod("Running", json!({}));
        scene.observed.silence = Some("timed out".into());
        assert_eq!(scene.plan().verdict.reason, reason);
    }
}

#[test]
fn an_executor_that_outstays_its_deletion_is_named() {
    let mut scene = Scene::with_executors().pod("Running", json!({}));
    scene.observed.needs.wanted = 1;
    scene.step();
    scene.observed.executors[0].metadata.deletion_timestamp =
        from_value(json!("1970-01-01T00:00:00Z")).unwrap();
    assert_eq!(scene.plan().verdict.reason, "Running");
    scene.observed.now = Timestamp::from_second(60).unwrap();
    assert!(scene.says().contains("-0 does not end"), "{}", scene.says());
}

#[test]
fn a_running_pod_gets_each_new_certificate() {
    let mut scene = Scene::started().pod("Running", json!({}));
    scene.observed.credentials.certificate = "new".into();
    let Plan { chores, create, delete, .. } = scene.plan();
    assert!(matches!(&chores[..], [Chore::Certify { certificate, .. }] if certificate == "new"));
    assert!(create.is_none() && delete.is_empty());
}

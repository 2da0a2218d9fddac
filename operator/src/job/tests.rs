use jiff::Timestamp;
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
        let mut batch_job = self.plan().create.remove(0);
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
        self.job.status = Some(self.job.next_status(&plan.verdict, (), Timestamp::UNIX_EPOCH));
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

    fn plan(&self) -> Plan {
        self.job.plan(&self.observed, &Settings::default())
    }

    fn says(&self) -> String {
        let Verdict { phase, reason, message, .. } = self.plan().verdict;
        format!("{phase:?} {reason}: {message}")
    }
}

#[test]
fn the_pod_asks_for_and_is_held_to_the_steps_resources() {
    let pod = Scene::new().plan().create.remove(0).spec.unwrap().template.spec.unwrap();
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
        Some(scene.job.next_status(&scene.plan().verdict, (), Timestamp::UNIX_EPOCH));
    scene.observed = Observed::default();
    let Plan { verdict, create, again, .. } = scene.plan();
    assert_eq!((verdict.phase, create, again), (Phase::Complete, vec![], None));
}

#[test]
fn an_edit_stops_the_old_driver_before_it_starts_the_new() {
    let mut scene = Scene::started();
    scene.job.spec.run = Some("2".into());
    let Plan { create, delete, .. } = scene.plan();
    assert_eq!((create, delete), (vec![], vec![scene.observed.batch_jobs[0].name_any()]));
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
fn an_executor_that_fails_at_once_is_replaced_only_after_a_pause() {
    let mut scene = Scene::with_executors().pod("Running", json!({}));
    scene.observed.needs.wanted = 1;
    scene.step();
    let pod = &mut scene.observed.executors[0];
    pod.metadata.creation_timestamp = from_value(json!(scene.observed.now)).unwrap();
    pod.status = from_value(json!({"phase": "Failed"})).unwrap();
    assert!(scene.step().is_empty());
    scene.observed.now += SignedDuration::from_secs(10);
    assert_eq!(scene.step(), ["end 0", r#"start 1 "8Gi""#]);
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
    let pod = scene.plan().create.remove(0).spec.unwrap().template.spec;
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
    assert!(create.is_empty() && delete.is_empty());
}

#[test]
fn spec_pod_reaches_the_driver_and_its_executors() {
    let mut scene = Scene::new();
    let same = json!({
        "serviceAccountName": "lake",
        "priorityClassName": "low",
        "nodeSelector": {"pool": "spot"},
        "tolerations": [{"key": "spot", "operator": "Exists"}],
        "affinity": {"podAntiAffinity": {}},
        "topologySpreadConstraints": [{"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "DoNotSchedule"}],
        "imagePullSecrets": [{"name": "registry"}],
    });
    let mut own = same.clone();
    (own["labels"], own["annotations"], own["scratchSize"]) =
        (json!({"team": "a"}), json!({"note": "b"}), json!("9Gi"));
    (scene.job.spec.pod, scene.job.spec.executors) =
        (from_value(own).unwrap(), from_value(json!({"instances": 1})).unwrap());
    let mut scene = scene.start().pod("Running", json!({}));
    scene.observed.needs.wanted = 1;
    scene.step();
    for pod in [
        json!(scene.observed.batch_jobs[0])["spec"]["template"].take(),
        json!(scene.observed.executors[0]),
    ] {
        same.as_object()
            .unwrap()
            .iter()
            .for_each(|(field, value)| assert_eq!(pod["spec"][field], *value));
        assert_eq!(
            [&pod["metadata"]["labels"]["team"], &pod["metadata"]["annotations"]["note"]],
            ["a", "b"]
        );
        assert_eq!(pod["metadata"]["annotations"]["lakelift.dev/sessions"], "4/4");
        assert_eq!(
            pod["spec"]["containers"][0]["resources"]["requests"]["ephemeral-storage"],
            "9Gi"
        );
    }
}

#[test]
fn a_suspended_job_stops_its_pods_unless_it_has_ended() {
    let mut scene = Scene::started().pod("Running", json!({}));
    scene.job.spec.suspend = Some(true);
    assert_eq!(
        (scene.says(), scene.plan().delete.len()),
        ("Running Suspending: the pods are stopping".into(), 1)
    );
    let mut scene = scene.ended("Complete");
    assert_eq!((scene.plan().verdict.phase, scene.plan().delete.len()), (Phase::Complete, 0));
    scene.observed = Observed::default();
    assert_eq!((scene.plan().verdict.phase, scene.plan().create.len()), (Phase::Suspended, 0));
}

#[test]
fn the_time_left_follows_from_the_drivers_rate() {
    let mut scene = Scene::started().pod("Running", json!({}));
    scene.observed.progress =
        Some(Progress { rows_read: 1000, rows_estimated: 433_000, ..Progress::default() });
    scene.observed.rows_per_second = Some(100);
    scene.step();
    assert_eq!(scene.job.status.unwrap().time_left.unwrap(), "1h12m");
}

fn dumping(name: &str, url: &str, sessions: usize) -> Scene {
    let mut scene = Scene::new();
    scene.job.metadata.name = Some(name.into());
    let connection =
        json!([{"name": "db", "url": url, "maxSessions": sessions, "maxRowsPerSecond": 1000}]);
    scene.job.spec.connections = from_value(connection).unwrap();
    scene
}

#[test]
fn jobs_that_name_one_server_share_its_sessions_and_rate_and_the_rest_wait_in_order() {
    let urls = [
        ("a", "postgres://db/x"),
        ("b", "postgres://u@DB:5432/y"),
        ("c", "postgres://db/x"),
        ("d", "postgres://db:1/x"),
    ];
    let [mut a, mut b, mut c, mut d] = urls.map(|(name, url)| dumping(name, url, 4));
    let all = [&a, &b, &c, &d].map(|scene| scene.job.clone());
    for scene in [&mut a, &mut b, &mut c, &mut d] {
        scene.observed.queue = Server::of(&scene.job.spec).unwrap().place(&scene.job, all.iter());
    }
    assert_eq!((a.plan().verdict.sessions, d.plan().verdict.sessions), (Some(2), Some(4)));
    assert_eq!(
        c.says(),
        "Pending WaitingForSessions: waiting for sessions on db:5432, behind Job b"
    );
    let batch_job = a.plan().create.remove(0);
    let spec = json!(batch_job)["spec"]["template"]["metadata"]["annotations"]["lakelift.dev/spec"]
        .to_string();
    assert!(spec.replace('\\', "").contains(r#""maxSessions":2,"maxRowsPerSecond":500"#), "{spec}");

    c.observed.queue.behind = None;
    c.observed.queue.holders =
        ["a", "b"].map(|name| (name.into(), Share::read(&batch_job.metadata).unwrap())).into();
    assert!(
        c.says().ends_with("db:5432: 4 are allowed, and Job a has 2, Job b has 2")
            && c.plan().create.is_empty()
    );
}

#[test]
fn no_job_at_work_ever_sees_more_sessions_than_its_own_limit_and_every_job_gets_its_turn() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut waiting: Vec<_> = (0..8).map(|_| random.usize(1..10)).collect();
        let mut working = Vec::<(usize, Share)>::new();
        while let Some(&most) = waiting.last() {
            let mut scene = dumping("a", "postgres://db/x", most);
            scene.observed.queue.followers = waiting.iter().rev().skip(1).copied().collect();
            scene.observed.queue.holders =
                working.iter().map(|(_, share)| (String::new(), *share)).collect();
            match scene.plan().create.first() {
                Some(made) => {
                    working.push((waiting.pop().unwrap(), Share::read(&made.metadata).unwrap()))
                }
                None => drop(working.remove(random.usize(..working.len()))),
            }
            let open: usize = working.iter().map(|(_, share)| share.sessions).sum();
            assert!(
                working.iter().all(|(most, share)| open <= *most && share.sessions > 0),
                "seed {seed}"
            );
        }
    }
}

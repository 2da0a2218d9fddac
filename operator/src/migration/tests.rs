use serde_json::{Value, from_value, json};

use super::*;
use crate::events::turns;

/// A Migration and its Jobs, in a cluster that does at once what a plan says.
struct Scene {
    migration: Migration,
    observed: Observed,
    /// The reasons of its Events.
    told: Vec<String>,
    /// The step and slot of every Job that was made.
    made: Vec<String>,
}

fn time(text: &str) -> Timestamp {
    text.parse().unwrap()
}

fn dump(name: &str) -> Value {
    json!({"name": name, "dump": {"connection": "db"}})
}

fn reader(name: &str, of: &str) -> Value {
    json!({"name": name, "sql": format!("SELECT * FROM {of}.t")})
}

impl Scene {
    fn new(steps: &[Value]) -> Self {
        Self::at("2026-01-01T12:00:00Z", json!({"steps": steps}))
    }

    fn at(now: &str, mut spec: Value) -> Self {
        spec["connections"] = json!([{"name": "db", "url": "postgres://db/shop"}]);
        spec["storage"] = json!({"url": "s3://lake"});
        let metadata = json!({"name": "shop", "namespace": "data", "uid": "1", "generation": 1, "creationTimestamp": now});
        let migration = from_value(json!({"metadata": metadata, "spec": spec})).unwrap();
        let observed = Observed { jobs: Vec::new(), now: time(now) };
        Self { migration, observed, told: Vec::new(), made: Vec::new() }
    }

    fn scheduled(now: &str, schedule: Value) -> Self {
        let mut scene = Self::at(now, json!({"steps": [dump("a")], "schedule": schedule}));
        scene.settle();
        scene
    }

    fn plan(&self) -> Plan {
        self.migration.plan(&self.observed, &Settings::default())
    }

    /// One reconcile. If the operator `dies`, the status is not written.
    fn reconcile(&mut self, dies: bool) -> bool {
        let Plan { create, delete, verdict, notes, turns: own, .. } = self.plan();
        let acts = !create.is_empty() || !delete.is_empty();
        self.observed.jobs.retain(|job| !delete.contains(&job.name_any()));
        for mut job in create {
            assert!(self.observed.jobs.iter().all(|other| other.name_any() != job.name_any()));
            let slot = job
                .spec
                .schedule_time
                .as_ref()
                .map(|slot| slot.0.strftime(" %d %H:%M").to_string());
            self.made.push(job.spec.step.name.clone() + &slot.unwrap_or_default());
            job.metadata.generation = Some(1);
            self.observed.jobs.push(job);
        }
        let (before, after) = (
            self.migration.status.clone(),
            self.migration.next_status(&verdict, notes, self.observed.now),
        );
        let writes = before.as_ref() != Some(&after);
        if writes && !dies {
            let turns = turns(before.as_ref().map(Migration::overall), &after.overall, &verdict);
            self.told.extend(own.into_iter().chain(turns).map(|turn| turn.reason));
            self.migration.status = Some(after);
        }
        acts || writes
    }

    fn settle(&mut self) -> &mut Self {
        assert!((0..9).any(|_| !self.reconcile(false)), "it does not come to rest");
        self
    }

    fn edit(&mut self, pointer: &str, value: Value) -> &mut Self {
        let (mut spec, (parent, field)) =
            (json!(self.migration.spec), pointer.rsplit_once('/').unwrap());
        spec.pointer_mut(parent).unwrap()[field] = value;
        self.migration.spec = from_value(spec).unwrap();
        self.migration.metadata.generation =
            self.migration.metadata.generation.map(|last| last + 1);
        self.settle()
    }

    fn wait_until(&mut self, now: &str) -> &mut Self {
        self.observed.now = time(now);
        self.settle()
    }

    /// Gives the unfinished Jobs of these steps a phase and ten rows.
    fn set(&mut self, steps: &str, phase: Phase) -> &mut Self {
        let reason = if phase == Phase::Failed { "Broken".into() } else { format!("{phase:?}") };
        let mut verdict = Verdict::new(phase, reason, "its words");
        verdict.progress.get_or_insert_default().rows_read = 10;
        for job in self
            .observed
            .jobs
            .iter_mut()
            .filter(|job| steps.contains(&job.spec.step.name) && !has_ended(job))
        {
            job.status = Some(verdict.status(None, 1, self.observed.now));
        }
        self.settle()
    }

    fn says(&self) -> String {
        let Verdict { phase, reason, message, .. } = self.plan().verdict;
        format!("{phase:?} {reason}: {message}")
    }

    /// The slots that run while the operator looks when it asks to, and each run ends at once.
    fn slots_until(&mut self, end: &str) -> &[String] {
        while self.observed.now < time(end) {
            self.settle().set("a", Phase::Complete);
            self.observed.now += self.plan().again.unwrap();
        }
        &self.made
    }
}

#[test]
fn steps_run_side_by_side_but_after_those_that_they_read_and_their_rows_add_up() {
    let mut scene = Scene::new(&[reader("c", "a"), dump("a"), dump("b")]);
    assert_eq!(scene.settle().set("ab", Phase::Running).made, ["a", "b"]);
    assert_eq!(scene.says(), "Running Running: step `a` (1 other goes on): its words");
    assert_eq!(scene.set("a", Phase::Complete).made, ["a", "b", "c"]);
    let Plan { verdict, again, .. } = scene.set("bc", Phase::Complete).plan();
    assert_eq!(
        (verdict.phase, verdict.progress.unwrap().rows_read, again),
        (Phase::Complete, 30, None)
    );
    assert_eq!(
        scene.told,
        ["Starting", "Running", "StepComplete", "StepComplete", "StepComplete", "Complete"]
    );
}

#[test]
fn a_failed_step_holds_back_only_its_readers_and_then_fails_the_migration_in_its_own_words() {
    let mut scene = Scene::new(&[dump("a"), dump("b"), reader("c", "a"), reader("d", "b")]);
    assert_eq!(
        scene.settle().set("b", Phase::Running).set("a", Phase::Failed).says(),
        "Running Broken: step `a` (1 other goes on): its words"
    );
    assert_eq!(
        scene.set("b", Phase::Complete).set("d", Phase::Complete).says(),
        "Failed Broken: step `a`: its words"
    );
    assert_eq!(scene.made, ["a", "b", "d"]);
}

#[test]
fn an_edited_step_starts_only_when_its_old_job_is_gone() {
    let mut scene = Scene::new(&[dump("a")]);
    let old = scene.settle().observed.jobs[0].name_any();
    scene.migration.spec.run = Some("2".into());
    let Plan { verdict, create, delete, turns, .. } = scene.plan();
    assert_eq!((&*verdict.reason, create, delete), ("Waiting", vec![], vec![old.clone()]));
    assert_eq!(turns[0].reason, "Outdated");
    assert_ne!(scene.settle().observed.jobs[0].name_any(), old);
}

#[test]
fn an_invalid_edit_stops_the_work_that_it_calls_failed() {
    let mut scene = Scene::new(&[dump("a")]);
    let says = scene.settle().edit("/run", json!("x".repeat(300_000))).says();
    assert!(says.starts_with("Failed InvalidSpec") && says.contains("over 240 KiB"));
    assert!(scene.observed.jobs.is_empty());
}

#[test]
fn an_edit_replaces_the_jobs_of_the_steps_that_read_it_and_no_others() {
    let mut scene = Scene::new(&[dump("a"), dump("b"), reader("c", "a")]);
    scene.settle().set("ab", Phase::Complete).set("c", Phase::Complete);
    scene.edit("/historyLimit", json!(1)).edit("/deadline", json!("1h"));
    scene.edit("/steps/0/dump/chunkRows", json!(9)).set("a", Phase::Complete);
    assert_eq!(scene.made, ["a", "b", "c", "a", "c"]);
}

#[test]
fn an_edit_that_is_undone_runs_again_though_the_old_job_is_in_the_history() {
    for phase in [Phase::Running, Phase::Complete] {
        let mut scene = Scene::new(&[dump("a")]);
        scene.settle().set("a", Phase::Complete).edit("/run", json!("2")).set("a", phase);
        assert_eq!(scene.observed.jobs.len(), 2);
        assert!(scene.edit("/run", Value::Null).says().starts_with("Pending Starting"));
        assert_eq!(scene.set("a", Phase::Complete).made.len(), 3);
    }
}

#[test]
fn the_history_keeps_the_newest_jobs_of_the_steps_that_there_are() {
    let mut scene = Scene::new(&[dump("a"), dump("b")]);
    for run in 0..12 {
        scene.edit("/run", json!(run.to_string())).set("ab", Phase::Complete);
    }
    assert_eq!(scene.observed.jobs.len(), 8);
    let jobs =
        &scene.edit("/steps", json!([dump("a")])).edit("/historyLimit", json!(1)).observed.jobs;
    assert_eq!(
        jobs.iter().map(|job| job.spec.run.as_deref().unwrap()).collect::<Vec<_>>(),
        ["10", "11"]
    );
}

#[test]
fn suspend_stops_what_is_unfinished_and_lifting_it_starts_only_that() {
    let mut scene = Scene::new(&[dump("a"), dump("b")]);
    scene.settle().set("a", Phase::Complete).set("b", Phase::Running).told.clear();
    assert!(scene.edit("/suspend", json!(true)).says().starts_with("Suspended Suspended"));
    assert_eq!(
        (scene.observed.jobs.len(), scene.plan().verdict.progress.unwrap().rows_read),
        (1, 20)
    );
    assert_eq!(scene.edit("/suspend", json!(false)).made, ["a", "b", "b"]);
    assert_eq!(scene.told, ["Suspending", "Suspended", "Resumed", "Starting"]);
}

#[test]
fn a_run_fails_at_its_deadline_and_stays_so_until_an_edit_or_the_next_slot() {
    let schedule = json!({"cron": "0 2 * * *", "immediate": true});
    let mut scene = Scene::at(
        "2026-01-01T12:00:00Z",
        json!({"steps": [dump("a")], "deadline": "30m", "schedule": schedule}),
    );
    assert_eq!(
        scene.settle().wait_until("2026-01-01T12:20:00Z").plan().again.unwrap().as_secs(),
        600
    );
    let says = scene.wait_until("2026-01-01T12:30:00Z").wait_until("2026-01-01T23:00:00Z").says();
    assert!(
        says.starts_with("Failed DeadlineExceeded: the run is stopped at its deadline of 30m"),
        "{says}"
    );
    assert_eq!((scene.observed.jobs.len(), scene.made.len()), (0, 1));
    assert_eq!(scene.wait_until("2026-01-02T02:00:00Z").made, ["a", "a 02 02:00"]);
    scene.wait_until("2026-01-02T03:00:00Z").edit("/deadline", json!("2h"));
    assert!(
        scene
            .set("a", Phase::Complete)
            .wait_until("2026-01-02T09:00:00Z")
            .says()
            .starts_with("Complete")
    );
}

#[test]
fn a_new_schedule_waits_for_its_first_slot_in_its_own_zone() {
    let mut scene = Scene::scheduled(
        "2026-01-01T12:00:00Z",
        json!({"cron": "0 2 * * *", "timeZone": "Asia/Seoul"}),
    );
    assert_eq!(
        scene.says(),
        "Scheduled Scheduled: it has not run yet; the next run is at 2026-01-02 02:00:00 KST"
    );
    assert_eq!(scene.slots_until("2026-01-03T00:00:00Z"), ["a 01 17:00", "a 02 17:00"]);
}

#[test]
fn a_fixed_time_comes_once_a_day_through_both_changes_of_the_clocks() {
    let slots = |cron: &str, zone: &str, from: &str, to: &str| {
        Scene::scheduled(from, json!({"cron": cron, "timeZone": zone})).slots_until(to).to_vec()
    };
    // New York goes from 02:00 to 03:00 at 07:00 UTC on 8 March, and from 02:00 to 01:00 at 06:00 UTC on 1 November.
    let (york, spring, autumn) =
        ("America/New_York", "2026-03-07T00:00:00Z", "2026-10-31T00:00:00Z");
    assert_eq!(
        slots("30 2 * * *", york, spring, "2026-03-10T00:00:00Z"),
        ["a 07 07:30", "a 08 07:00", "a 09 06:30"]
    );
    assert_eq!(
        slots("0,30 2,3 8 * *", york, spring, "2026-03-10T00:00:00Z"),
        ["a 08 07:00", "a 08 07:30"]
    );
    assert_eq!(
        slots("30 1 * * *", york, autumn, "2026-11-03T00:00:00Z"),
        ["a 31 05:30", "a 01 05:30", "a 02 06:30"]
    );
    // An hourly one neither pauses nor doubles.
    assert_eq!(
        slots("30 * * * *", york, "2026-03-08T06:00:00Z", "2026-03-08T08:00:00Z"),
        ["a 08 06:30", "a 08 07:30"]
    );
    assert_eq!(
        slots("30 * * * *", york, "2026-11-01T05:00:00Z", "2026-11-01T08:00:00Z"),
        ["a 01 05:30", "a 01 06:30", "a 01 07:30"]
    );
    // Santiago has no midnight on 6 September, and Lord Howe repeats half an hour on 5 April.
    assert_eq!(
        slots("@daily", "America/Santiago", "2026-09-05T12:00:00Z", "2026-09-07T12:00:00Z"),
        ["a 06 04:00", "a 07 03:00"]
    );
    assert_eq!(
        slots("45 1 * * *", "Australia/Lord_Howe", "2026-04-04T00:00:00Z", "2026-04-06T00:00:00Z"),
        ["a 04 14:45", "a 05 15:15"]
    );
}

#[test]
fn slots_that_pass_during_downtime_a_run_or_a_suspension_make_one_run() {
    let mut scene = Scene::scheduled("2026-01-01T12:10:00Z", json!({"cron": "@hourly"}));
    assert_eq!(scene.wait_until("2026-03-05T07:20:00Z").made, ["a 05 07:00"]);
    assert_eq!(scene.wait_until("2026-03-05T10:20:00Z").made.len(), 1);
    scene.told.clear();
    assert_eq!(scene.set("a", Phase::Complete).made[1..], ["a 05 10:00"]);
    assert_eq!(scene.told, ["StepComplete", "Complete", "Due", "Starting"]);
    scene.set("a", Phase::Failed).edit("/suspend", json!(true)).wait_until("2026-03-09T01:20:00Z");
    assert_eq!(scene.edit("/suspend", Value::Null).made[2..], ["a 09 01:00"]);
}

#[test]
fn an_edit_that_starts_nothing_is_no_new_ending_and_a_failure_is_remembered_through_the_next_run() {
    let mut scene = Scene::scheduled("2026-01-01T12:10:00Z", json!({"cron": "@hourly"}));
    scene.wait_until("2026-01-01T13:00:00Z").set("a", Phase::Failed).told.clear();
    scene.wait_until("2026-01-01T13:30:00Z").edit("/historyLimit", json!(1));
    assert!(scene.told.is_empty(), "{:?}", scene.told);
    let status = scene.wait_until("2026-01-01T14:00:00Z").migration.status.clone().unwrap();
    assert_eq!(status.overall.phase, Some(Phase::Pending));
    assert_eq!(status.last_failure_time.unwrap().0, time("2026-01-01T13:00:00Z"));
}

#[test]
fn a_slot_is_skipped_after_its_starting_deadline() {
    let mut scene = Scene::scheduled(
        "2026-01-01T12:00:00Z",
        json!({"cron": "0 2 * * *", "startingDeadline": "1h"}),
    );
    assert!(scene.wait_until("2026-01-02T12:00:00Z").made.is_empty());
    assert_eq!(scene.told, ["Scheduled", "SlotMissed"]);
    assert_eq!(scene.wait_until("2026-01-05T02:59:00Z").made, ["a 05 02:00"]);
}

#[test]
fn adding_changing_or_removing_a_schedule_starts_nothing() {
    let mut scene = Scene::new(&[dump("a")]);
    scene.settle().set("a", Phase::Complete).wait_until("2026-02-01T12:30:00Z");
    scene.edit("/schedule", json!({"cron": "@yearly"})).wait_until("2026-02-09T12:30:00Z");
    assert_eq!(scene.edit("/schedule/cron", json!("@hourly")).made, ["a"]);
    scene
        .wait_until("2026-02-09T13:00:00Z")
        .set("a", Phase::Complete)
        .edit("/schedule", Value::Null);
    assert_eq!(scene.wait_until("2026-03-01T00:00:00Z").made, ["a", "a 09 13:00"]);
}

#[test]
fn each_slot_has_one_job_wherever_the_operator_dies() {
    for seed in 0..50 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut scene = Scene::scheduled("2026-01-01T00:30:00Z", json!({"cron": "@hourly"}));
        for hour in 1..=6 {
            scene.observed.now = time(&format!("2026-01-01T0{hour}:0{}:00Z", random.u8(..10)));
            while scene.reconcile(random.bool()) {}
            scene.set("a", if random.bool() { Phase::Complete } else { Phase::Failed });
        }
        assert_eq!(
            scene.made,
            (1..=6).map(|hour| format!("a 01 0{hour}:00")).collect::<Vec<_>>(),
            "seed {seed}"
        );
        assert_eq!(scene.observed.jobs.len(), 4);
    }
}

#[test]
fn the_longest_names_give_a_valid_child() {
    let mut scene = Scene::new(&[dump(&format!("{}_", "s".repeat(62)))]);
    scene.migration.metadata.name = Some(format!("{}.{}", "m".repeat(45), "m".repeat(207)));
    let job = scene.plan().create.remove(0);
    assert!(job.name_any().len() <= 57 && !job.name_any().contains("--"), "{}", job.name_any());
    assert!(job.labels().values().all(|value| value.len() <= 63 && !value.ends_with('_')));
}

#[test]
fn a_folder_is_refused_unless_it_is_on_a_volume_that_lasts() {
    let mut scene = Scene::new(&[dump("a")]);
    let pod = |source: &str, fields: Value| json!({"volumes": [{"name": "v", source: fields}], "volumeMounts": [{"name": "v", "mountPath": "/mnt"}]});
    let refused = |scene: &Scene| {
        scene.says().starts_with("Failed InvalidSpec: spec.storage.url: a folder would vanish")
    };
    assert!(refused(scene.edit("/storage/url", json!("/mnt/lake"))));
    assert!(refused(scene.edit("/pod", pod("emptyDir", json!({})))));
    assert!(!refused(scene.edit("/pod", pod("persistentVolumeClaim", json!({"claimName": "c"})))));
    assert!(refused(scene.edit("/storage/url", json!("/mnt/../tmp"))));
}

use serde_json::json;

use super::*;

fn migration(steps: &[&str]) -> Migration {
    let steps: Vec<_> =
        steps.iter().map(|name| json!({"name": name, "dump": {"connection": "db"}})).collect();
    serde_json::from_value(json!({
        "metadata": {"name": "shop", "namespace": "data", "uid": "1", "generation": 1},
        "spec": {
            "connections": [{"name": "db", "url": "postgres://db/shop"}],
            "storage": {"url": "s3://lake"},
            "steps": steps,
        },
    }))
    .unwrap()
}

fn plan(migration: &Migration, jobs: &[Job]) -> Plan<Job> {
    migration.plan(&jobs.to_vec(), &Settings::default())
}

/// Makes the next Job, and gives it a phase and ten rows.
fn next_job(migration: &Migration, jobs: &[Job], phase: Phase) -> Job {
    let mut job = plan(migration, jobs).create.unwrap();
    let mut verdict = Verdict::new(phase, "SomeReason", "some message");
    verdict.progress.get_or_insert_default().rows_read = 10;
    (job.metadata.generation, job.status) =
        (Some(1), Some(verdict.status(None, 1, Timestamp::UNIX_EPOCH)));
    job
}

#[test]
fn steps_run_one_after_another_and_their_rows_add_up() {
    let migration = migration(&["a", "b"]);
    assert!(plan(&migration, &[next_job(&migration, &[], Phase::Running)]).create.is_none());

    let mut jobs = vec![next_job(&migration, &[], Phase::Complete)];
    assert_eq!(plan(&migration, &jobs).verdict.phase, Phase::Running);
    jobs.push(next_job(&migration, &jobs, Phase::Complete));
    assert_eq!(jobs[1].spec.step.name, "b");

    let Plan { verdict, create, delete, again, .. } = plan(&migration, &jobs);
    assert_eq!((verdict.phase, verdict.progress.unwrap().rows_read), (Phase::Complete, 20));
    assert_eq!((create, delete, again), (None, vec![], None));
}

#[test]
fn a_failed_step_fails_the_migration_in_its_own_words() {
    let migration = migration(&["a", "b"]);
    let Plan { verdict, create, .. } =
        plan(&migration, &[next_job(&migration, &[], Phase::Failed)]);
    assert_eq!((verdict.phase, &*verdict.reason), (Phase::Failed, "SomeReason"));
    assert_eq!((&*verdict.message, create), ("step `a`: some message", None));
}

#[test]
fn an_edited_step_starts_only_when_its_old_job_is_gone() {
    let mut migration = migration(&["a"]);
    let old = next_job(&migration, &[], Phase::Running);
    migration.spec.run = Some("2".into());
    let Plan { verdict, create, delete, .. } = plan(&migration, std::slice::from_ref(&old));
    assert_eq!((&*verdict.reason, create, delete), ("Waiting", None, vec![old.name_any()]));
    assert_ne!(plan(&migration, &[]).create.unwrap().name_any(), old.name_any());
}

#[test]
fn a_step_put_in_front_waits_for_the_one_that_is_running() {
    let running = [next_job(&migration(&["b"]), &[], Phase::Running)];
    let Plan { verdict, create, delete, .. } = plan(&migration(&["a", "b"]), &running);
    assert_eq!((&*verdict.reason, create, delete), ("Waiting", None, vec![]));
}

#[test]
fn an_invalid_edit_stops_the_work_that_it_calls_failed() {
    let mut migration = migration(&["a"]);
    let running = [next_job(&migration, &[], Phase::Running)];
    migration.spec.run = Some("x".repeat(300_000));
    let Plan { verdict, delete, .. } = plan(&migration, &running);
    assert!(verdict.phase == Phase::Failed && verdict.message.contains("over 240 KiB"));
    assert_eq!(delete, [running[0].name_any()]);
}

#[test]
fn an_edit_replaces_the_jobs_of_the_steps_that_read_it_and_no_others() {
    let mut migration = migration(&["a", "b"]);
    migration
        .spec
        .steps
        .push(serde_json::from_value(json!({"name": "c", "sql": "SELECT * FROM a.t"})).unwrap());
    let mut jobs = Vec::new();
    for _ in 0..3 {
        jobs.push(next_job(&migration, &jobs, Phase::Complete));
    }
    migration.spec.steps[0].dump.as_mut().unwrap().chunk_rows = Some(9);
    assert_eq!(plan(&migration, &jobs).delete, [jobs[0].name_any(), jobs[2].name_any()]);
}

#[test]
fn adding_a_step_leaves_the_others_alone() {
    let done = [next_job(&migration(&["a"]), &[], Phase::Complete)];
    let Plan { create, delete, .. } = plan(&migration(&["a", "b"]), &done);
    assert_eq!((create.unwrap().spec.step.name, delete), ("b".into(), vec![]));
}

#[test]
fn the_longest_names_give_a_valid_child() {
    let mut migration = migration(&[&format!("{}_", "s".repeat(62))]);
    migration.metadata.name = Some(format!("{}.{}", "m".repeat(45), "m".repeat(207)));
    let job = plan(&migration, &[]).create.unwrap();
    assert!(job.name_any().len() <= 57 && !job.name_any().contains("--"), "{}", job.name_any());
    assert!(job.labels().values().all(|value| value.len() <= 63 && !value.ends_with('_')));
}

#[test]
fn a_folder_is_refused_because_it_would_vanish_with_the_pod() {
    let mut migration = migration(&["a"]);
    migration.spec.storage.url = "lake".into();
    let Plan { verdict, create, .. } = plan(&migration, &[]);
    assert_eq!((verdict.phase, create), (Phase::Failed, None));
    assert!(verdict.message.starts_with("spec.storage.url: a folder would vanish"), "{verdict:?}");
}

use std::fs;

use crate::{MANIFEST, Project};

#[test]
fn the_same_manifest_does_no_work_and_writes_nothing() {
    let project = Project::new();
    assert_eq!(project.run()["outcome"], "published");
    let state = || {
        ["lake/raw/a", "lake/_lakelift/ledger/raw", "lake/_lakelift/runs/raw"]
            .map(|f| project.files(f))
    };
    let before = state();
    fs::remove_file(project.path("shop.db")).unwrap();
    project.write("m.yaml", format!("{MANIFEST}      executors: {{memory: 2Gi}}"));
    let report = project.run();
    assert_eq!((&report["outcome"], &report["rowsReused"]), (&"upToDate".into(), &2.into()));
    assert_eq!(state(), before);
}

#[test]
fn an_edit_replaces_the_version_and_removes_a_table_that_it_no_longer_has() {
    let project = Project::new();
    project.run();
    let old = project.files("lake/raw/a");
    project.write("m.yaml", format!("{MANIFEST}        tables: [{{name: a}}]"));
    assert_eq!(project.run()["outcome"], "published");
    assert_eq!(project.files("lake/raw"), [project.path("lake/raw/a")]);
    assert!(project.files("lake/raw/a").len() == 2 && project.files("lake/raw/a") != old);
}

#[test]
fn again_reads_the_database_again() {
    let project = Project::new();
    project.run();
    project.sql("INSERT INTO a VALUES (3)");
    assert_eq!(project.run()["rowsWritten"], 2);
    assert_eq!(project.lakelift(&["run", "m.yaml", "--again"]).json["steps"][0]["rowsWritten"], 3);
}

#[test]
fn a_failed_edit_leaves_the_last_version_and_undoing_it_costs_nothing() {
    let project = Project::new();
    project.run();
    let before = project.files("lake/raw/a");
    project.write("m.yaml", format!("{MANIFEST}        tables: [{{name: c}}]"));
    assert_eq!(project.run()["error"]["reason"], "SourceMismatch");
    project.write("m.yaml", MANIFEST);
    assert_eq!(project.run()["outcome"], "upToDate");
    assert_eq!(project.files("lake/raw/a"), before);
}

#[test]
fn a_lost_file_is_made_again_and_a_lost_marker_is_only_put_back() {
    let project = Project::new();
    project.run();
    fs::remove_file(project.path("lake/raw/a/_SUCCESS")).unwrap();
    assert_eq!(project.run()["outcome"], "upToDate");
    fs::remove_file(&project.files("lake/raw/a")[1]).unwrap();
    let report = project.run();
    assert!(
        report["outcome"] == "published"
            && report["warnings"][0].as_str().unwrap().contains("is missing")
    );
}

#[test]
fn a_folder_with_someone_elses_files_is_refused_and_left_alone() {
    for theirs in ["lake/raw/a/part-0.parquet", "lake/raw/other/_SUCCESS", "lake/raw/notes.txt"] {
        let project = Project::new();
        project.write(theirs, "");
        let ended = project.lakelift(&["run", "m.yaml"]);
        assert_eq!((ended.code, ended.json["error"]["reason"].as_str()), (1, Some("ForeignFiles")));
        assert!(ended.errors.contains(theirs.trim_start_matches("lake/")), "{}", ended.errors);
        assert!(project.path(theirs).exists() && !project.path("lake/_lakelift").exists());
    }
}

#[test]
fn a_damaged_or_newer_ledger_stops_the_run() {
    for (record, expected) in
        [("{\"formatVersion\": 2}", "Upgrade Lakelift"), ("{\"form", "Restore it")]
    {
        let project = Project::new();
        project.run();
        fs::write(project.files("lake/_lakelift/ledger/raw").last().unwrap(), record).unwrap();
        let error = &project.run()["error"];
        assert!(
            error["reason"] == "LedgerUnreadable"
                && error["message"].as_str().unwrap().contains(expected)
        );
    }
}

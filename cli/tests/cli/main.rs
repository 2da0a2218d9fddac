//! The command as users run it, as far as that needs no service.

#![allow(clippy::unwrap_used, reason = "tests")]

mod ledger;
mod manifest;

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

const MANIFEST: &str = "\
apiVersion: lakelift.dev/v1alpha1
kind: Migration
metadata: {name: shop}
spec:
  connections:
    - {name: shop, url: 'sqlite:shop.db'}
  storage: {url: lake}
  steps:
    - name: raw
      dump:
        connection: shop
";

/// A folder with a manifest and a database of two tables.
struct Project(TempDir);

struct Ended {
    code: i32,
    json: Value,
    errors: String,
}

impl Project {
    fn new() -> Self {
        let project = Self(tempfile::tempdir().unwrap());
        project.write("m.yaml", MANIFEST);
        project.sql("CREATE TABLE a (id INTEGER PRIMARY KEY); CREATE TABLE b (x TEXT); INSERT INTO a VALUES (1), (2)");
        project
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    fn sql(&self, sql: &str) {
        rusqlite::Connection::open(self.path("shop.db")).unwrap().execute_batch(sql).unwrap();
    }

    /// The files in a folder, sorted.
    fn files(&self, folder: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.path(folder)).into_iter().flatten();
        let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        files.sort();
        files
    }

    fn lakelift(&self, arguments: &[&str]) -> Ended {
        let mut command = Command::new(env!("CARGO_BIN_EXE_lakelift"));
        let output = command
            .current_dir(&self.0)
            .args(arguments)
            .args(["--output", "json"])
            .output()
            .unwrap();
        let errors = String::from_utf8(output.stderr).unwrap();
        Ended {
            code: output.status.code().unwrap(),
            json: serde_json::from_slice(&output.stdout).unwrap(),
            errors,
        }
    }

    /// Runs the manifest, and gives its step's report.
    fn run(&self) -> Value {
        self.lakelift(&["run", "m.yaml"]).json["steps"][0].take()
    }
}

#[test]
fn the_demo_runs_and_does_not_touch_a_folder_in_use() {
    let project = Project::new();
    let demo = project.lakelift(&["demo"]);
    assert_eq!(
        (demo.code, &demo.json["steps"][0]["rowsWritten"]),
        (0, &100_500.into()),
        "{}",
        demo.errors
    );
    assert_eq!(project.files("lakelift-demo/lake/raw/orders").len(), 2);

    let nested = "SELECT sum(cardinality(lines)) = (SELECT count(*) FROM lines) FROM orders";
    let asked = project.lakelift(&["query", "lakelift-demo/migration.yaml", nested]);
    assert_eq!(asked.json["rows"][0][0], "true", "{}", asked.errors);

    let refused = project.lakelift(&["demo", "."]);
    assert!(
        refused.code == 2 && refused.errors.contains("holds other files"),
        "{}",
        refused.errors
    );
}

#[test]
fn a_bad_flag_is_refused_in_json_too() {
    let ended = Project::new().lakelift(&["run", "m.yaml", "--memory", "1x"]);
    assert_eq!((ended.code, &ended.json["error"]["reason"]), (2, &"InvalidSpec".into()));
    assert!(ended.json["error"]["message"].as_str().unwrap().starts_with("invalid value '1x'"));
}

#[test]
fn a_query_is_planned_with_the_manifests_types_and_cannot_be_verified() {
    let project = Project::new();
    let sql = "SELECT 1.5::decimal(9,2) AS d, [{n: 1, s: 'x'}] AS l, map(['k'], [true]) AS m";
    project.write("m.yaml", format!("{MANIFEST}    - {{name: q, sql: \"{sql}\"}}\n"));
    let planned = project.lakelift(&["plan", "m.yaml", "--step=q"]).json;
    let types = [0, 1, 2].map(|place| &planned["steps"][0]["columns"][place]["type"]);
    assert_eq!(
        types,
        ["decimal(9,2)", "list<record<n: bigint, s: string>>", "map<string, boolean>"]
    );

    let verified = project.lakelift(&["verify", "m.yaml", "--step=q"]);
    assert!(verified.code == 2 && verified.errors.contains("nothing to verify"));
}

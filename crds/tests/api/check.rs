use lakelift_crds::MigrationSpec;
use lakelift_crds::task::Task;
use serde_json::{Value, json};

/// The smallest spec, with one value set.
fn with(pointer: &str, value: Value) -> Result<Task, String> {
    let mut spec = json!({
        "connections": [{"name": "shop", "url": "postgres://db/shop"}],
        "storage": {"url": "s3://lake/shop"},
        "steps": [{"name": "raw", "dump": {"connection": "shop"}}],
    });
    let (parent, field) = pointer.rsplit_once('/').unwrap();
    spec.pointer_mut(parent).unwrap()[field] = value;
    let spec: MigrationSpec = serde_json::from_value(spec).unwrap();
    spec.check().map(|mut tasks| tasks.remove(0)).map_err(|problems| problems.to_string())
}

fn definition(pointer: &str, value: Value) -> String {
    with(pointer, value).unwrap().definition
}

#[test]
fn a_steps_definition_is_the_same_in_every_release() {
    // printf '[{"dump":{"connection":"shop"},"name":"raw"},null]' | sha256sum
    assert_eq!(
        definition("/run", Value::Null),
        "786e351f58d98c7fdbed39e2c222ff6e3e4ee5fef3f70ff2d1b520cfb4899ba2"
    );
}

#[test]
fn resources_and_credentials_are_no_part_of_a_definition_but_edits_and_run_are() {
    let plain = definition("/run", Value::Null);
    assert_eq!(definition("/executors", json!({"memory": "2Gi"})), plain);
    assert_eq!(definition("/steps/0/executors", json!({"cores": 8})), plain);
    assert_eq!(definition("/connections/0/secretRef", json!({"name": "other"})), plain);
    assert_eq!(definition("/connections/0/maxSessions", json!(9)), plain);
    assert_eq!(definition("/pod", json!({"serviceAccountName": "x"})), plain);
    assert_eq!(definition("/schedule", json!({"cron": "@daily"})), plain);
    assert_ne!(definition("/run", json!("2")), plain);
    assert_ne!(definition("/steps/0/dump/tables", json!([{"name": "orders"}])), plain);
}

#[test]
fn each_fault_names_its_field_and_its_mend() {
    let step = json!({"name": "raw", "dump": {"connection": "shop"}});
    let cases = [
        (
            "/executors",
            json!({"memory": "512m"}),
            "spec.executors.memory: `512m` means thousandths",
        ),
        ("/executors", json!({"memory": 512}), "`512` is out of range; give from 128Mi"),
        ("/connections/0/url", json!("cassandra://db"), "can be loaded, but not dumped"),
        (
            "/steps/0/output",
            json!({"format": "sequenceFile", "key": ["id"], "thrift": {"file": "a.thrift", "struct": "A"}}),
            "a dump writes no SequenceFiles",
        ),
        ("/storage/configMapRef", json!({"name": "hadoop"}), "applies only with `hdfs://`"),
        ("/storage/url", json!("hdfs://etl@nn/lake"), "a user goes in `secretRef`"),
        ("/files", json!([{"name": "a"}]), "spec.files[0]: give one of `url` and `table`"),
        ("/files", json!([{"name": "a", "table": "d.t"}]), "give spec.catalog"),
        ("/catalog", json!({"url": "thrift://hive/shop"}), "the database goes in `database`"),
        (
            "/catalog",
            json!({"url": "glue://", "options": {"regin": "x"}}),
            "did you mean `region`?",
        ),
        (
            "/catalog",
            json!({"url": "glue://", "database": "d", "grants": [{"principal": "p", "dataset": "rw.t"}]}),
            "grants[0].dataset: no step publishes `rw.t`",
        ),
        (
            "/steps",
            json!([{"name": "l", "load": {"from": "x", "connection": "shop", "table": "k.t"}}]),
            "a load writes to `cassandra://`, which `shop` is not",
        ),
        ("/steps/0/name", json!("../raw"), "spec.steps[0].name: `../raw` cannot name a step"),
        ("/steps/0/name", json!("_lakelift"), "starting with a letter"),
        ("/steps/0/dump", Value::Null, "spec.steps[0]: a step needs one of"),
        ("/steps/0/dump/connection", json!("shpo"), "has no `shpo`; did you mean `shop`?"),
        ("/steps/0/dump/chunkRows", json!(0), "chunkRows: `0` is too small"),
        ("/steps/0/dump/stallTimeout", json!("5"), "stallTimeout: `5` is not a duration"),
        (
            "/steps/0/dump/tables",
            json!([{"name": "t", "where": " ;"}]),
            "tables[0].where: the SQL is empty",
        ),
        (
            "/steps/0/dump/tables",
            json!([{"name": "t", "columnTypes": {"c": "decimal(39,0)"}}]),
            "at most 38 digits",
        ),
        (
            "/steps/0/dump/tables",
            json!([{"name": "t", "columnTypes": {"c": "strng"}}]),
            "did you mean `string`?",
        ),
        ("/steps/0/output", json!({"targetFileSize": "1Ki"}), "give from 64Ki to 64Gi"),
        (
            "/steps",
            json!([step, step]),
            "spec.steps[1].name: `raw` is also the name of spec.steps[0]",
        ),
        (
            "/schedule",
            json!({"cron": "0 25 * * *"}),
            "spec.schedule.cron: `0 25 * * *` is no schedule",
        ),
        ("/schedule", json!({"cron": "0 0 30 2 *"}), "never comes"),
        (
            "/schedule",
            json!({"cron": "@daily", "timeZone": "Asia/Seol"}),
            "did you mean `Asia/Seoul`?",
        ),
        ("/schedule", json!({"cron": "@daily", "startingDeadline": "1s"}), "give 10s or more"),
        ("/deadline", json!("1d"), "spec.deadline: `1d` is not a duration"),
        ("/retryLimit", json!(-1), "spec.retryLimit: `-1` is out of range"),
        (
            "/pod",
            json!({"labels": {"lakelift.dev/server": "x"}}),
            "spec.pod.labels: the operator sets",
        ),
        (
            "/pod",
            json!({"env": [{"name": "LAKELIFT_POD_MEMORY"}]}),
            "spec.pod.env[0].name: the operator sets",
        ),
        ("/pod", json!({"volumes": [{"name": "v"}]}), "spec.pod.volumes[0]: give one source"),
        (
            "/pod",
            json!({"volumeMounts": [{"name": "v", "mountPath": "/v"}]}),
            "there is no volume `v`",
        ),
        (
            "/pod",
            json!({"volumes": [{"name": "v", "emptyDir": {}}], "volumeMounts": [{"name": "v", "mountPath": "/tmp/"}]}),
            "name it `scratch`",
        ),
        ("/steps", json!([]), "spec.steps: give from 1 to 128 steps"),
        ("/connections/0/url", Value::Null, "spec.connections[0]: give `url`"),
        (
            "/storage/secretRef",
            json!({"name": "../etc"}),
            "spec.storage.secretRef.name: `../etc` cannot",
        ),
    ];
    for (pointer, value, expected) in cases {
        let message = with(pointer, value).unwrap_err();
        assert!(message.contains(expected) && !message.contains('\n'), "{pointer}: {message}");
    }
}

#[test]
fn steps_run_after_those_that_they_read() {
    let order = |steps: Value| {
        let spec: MigrationSpec =
            serde_json::from_value(json!({"storage": {"url": "lake"}, "steps": steps})).unwrap();
        spec.check()
            .map(|tasks| tasks.into_iter().map(|task| task.name).collect::<Vec<_>>())
            .map_err(|p| p.to_string())
    };
    let step =
        |name: &str, from: &str| json!({"name": name, "sql": format!("SELECT * FROM {from}")});
    let first = json!({"name": "first", "sql": "SELECT 1"});
    assert_eq!(
        order(json!([step("c", "b_leftover.x"), step("b", "first"), first])).unwrap(),
        ["first", "b", "c"]
    );
    assert!(
        order(json!([step("a", "b"), step("b", "a")]))
            .unwrap_err()
            .contains("`a` reads `b` reads `a`")
    );
    assert!(
        order(json!([step("a", "frist"), first])).unwrap_err().ends_with("did you mean `first`?")
    );
    assert!(
        order(json!([step("a", "'../x.parquet'")]))
            .unwrap_err()
            .contains("`../x.parquet` is no dataset")
    );
}

#[test]
fn all_faults_are_listed_at_once() {
    let message = with("/executors", json!({"memory": "x", "cores": "y"})).unwrap_err();
    assert_eq!(message.lines().count(), 2, "{message}");
}

#[test]
fn an_unknown_field_deep_in_one_of_kubernetes_types_is_refused() {
    let read = |pod: Value| {
        serde_json::from_value::<lakelift_crds::spec::Pod>(pod).map_err(|error| error.to_string())
    };
    let variable = |field: &str| json!({"env": [{"name": "A", "valueFrom": {"secretKeyRef": {field: "s", "key": "k"}}}]});
    assert!(read(variable("name")).is_ok());
    assert!(
        read(variable("nmae"))
            .unwrap_err()
            .starts_with("unknown field `nmae`, expected one of `key`")
    );
    assert!(read(json!({"affinity": {"nodeAfinity": {}}})).unwrap_err().contains("`nodeAffinity`"));
}

#[test]
fn output_fields_that_do_not_go_together_are_refused() {
    let merge = |more: Value| {
        let mut output = json!({"format": "delta", "mode": "merge"});
        output.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        output
    };
    for (output, words) in [
        (json!({"mode": "merge"}), "output.mode: plain Parquet has no commits"),
        (json!({"key": ["id"]}), "output.key: it applies only with `mode: merge`"),
        (json!({"retention": "1d"}), "output.retention: it applies only with `format: delta`"),
        (merge(json!({"tableType": "mergeOnRead"})), "only with `format: hudi`"),
        (merge(json!({"retention": "soon"})), "write it as `10m`, `36h` or `7d`"),
        (merge(json!({"retention": "-1d"})), "`-1d` is not a duration"),
        (merge(json!({"rememberDeletes": "1d"})), "only with latestBy and deleteWhen"),
        (merge(json!({"key": ["id", "id"]})), "output.key: name each column once"),
        (merge(json!({"deleteWhen": "true ORDER BY 1"})), "output.deleteWhen: sql parser error"),
        (merge(json!({"deleteWhen": "id IN (SELECT id FROM x)"})), "only the row's own columns"),
    ] {
        let problems = with("/steps/0/output", output).unwrap_err();
        assert!(problems.contains(words), "{problems}");
    }
    let keyless = json!([{"name": "a", "sql": "SELECT 1", "output": merge(json!({}))}]);
    assert!(with("/steps", keyless).unwrap_err().contains("a merge needs the columns"));
}

#[test]
fn only_a_table_has_versions() {
    for (entry, words) in [
        (json!({"name": "a", "url": "a", "asOf": 3}), "asOf: only `format: delta`"),
        (json!({"name": "a", "url": "a", "format": "hudi", "since": "2026-01-01"}), "its zone"),
        (json!({"name": "a", "url": "a/*", "format": "delta"}), "with no wildcard"),
    ] {
        let problems = with("/files", json!([entry])).unwrap_err();
        assert!(problems.contains(words), "{problems}");
    }
}

#[test]
fn how_a_table_is_looked_after_is_no_part_of_a_definition() {
    let tended = json!({"format": "delta", "retention": "1d", "compactAfter": 2});
    let plain = definition("/steps/0/output", json!({"format": "delta"}));
    assert_eq!(definition("/steps/0/output", tended), plain);
}

use crate::{MANIFEST, Project};

fn refusal(manifest: impl AsRef<[u8]>) -> String {
    let project = Project::new();
    project.write("m.yaml", manifest);
    let ended = project.lakelift(&["check", "m.yaml"]);
    assert_eq!((ended.code, ended.json["error"]["reason"].as_str()), (2, Some("InvalidSpec")));
    ended.errors
}

#[test]
fn a_fault_is_given_with_its_line_its_field_and_its_mend() {
    for (from, to, expected) in [
        (
            "connection: shop",
            "conection: shop",
            "m.yaml:11: spec.steps[0].dump.conection: there is no field `conection`; did you mean `connection`?",
        ),
        (
            "connection: shop",
            "connection: shp",
            "m.yaml:11: spec.steps[0].dump.connection: spec.connections has no `shp`",
        ),
        (
            "connection: shop",
            "{connection: shop, consistency: perchunk}",
            "did you mean `perChunk`?",
        ),
        ("  storage: {url: lake}\n", "", "m.yaml:4: spec: `storage` is missing"),
        ("spec:\n", "spec:\n  run: 2026\n", "m.yaml:5: spec.run: this must be text"),
        ("spec:\n", "spec:\n  executors: {cores: 0.5}\n", "write it with a unit"),
        (
            "{url: lake}",
            "{url: 's3://b', options: {endpiont: x}}",
            "m.yaml:7: spec.storage: there is no option `endpiont`; did you mean `endpoint`?",
        ),
        ("{url: lake}", "{url: lake", "this is not valid YAML"),
        (
            "kind: Migration",
            "kind: Migratoin",
            "m.yaml:2: kind: there is no kind `Migratoin`; did you mean `Migration`?",
        ),
        ("v1alpha1", "v1", "m.yaml:1: apiVersion: write"),
        (MANIFEST, "", "there is no Migration or Job"),
    ] {
        let errors = refusal(MANIFEST.replace(from, to));
        assert!(errors.contains(expected), "{to}: {errors}");
    }
}

#[test]
fn a_line_is_counted_from_the_start_of_the_file_whatever_comes_before() {
    let errors =
        refusal(format!("---\n---\nkind: Namespace\n---\n{}", MANIFEST.replace("raw", "Raw")));
    assert!(errors.contains("m.yaml:13: spec.steps[0].name"), "{errors}");
}

#[test]
fn a_password_in_a_broken_file_is_not_shown() {
    let secret = "---\nkind: Secret\nmetadata: {name: s}\n";
    for rest in [
        "stringData: {password: 8675309}",
        "stringData: 'x8675309'",
        "data: {password: '8675309!'}",
        "stringData: {password: \"8675309}",
    ] {
        let errors = refusal(format!("{MANIFEST}{secret}{rest}"));
        assert!(errors.contains("m.yaml:15") && !errors.contains("8675309"), "{errors}");
    }
}

#[test]
fn a_manifest_reads_the_same_however_it_was_saved() {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{}", MANIFEST.replace('\n', "\r\n"));
    let saved: [Vec<u8>; 3] =
        [utf16(&marked, u16::to_le_bytes), utf16(MANIFEST, u16::to_be_bytes), marked.into()];
    let project = Project::new();
    assert_eq!(project.run()["outcome"], "published");
    for bytes in saved {
        project.write("m.yaml", bytes);
        assert_eq!(project.run()["outcome"], "upToDate");
    }
    assert!(
        refusal([MANIFEST.as_bytes(), b"# caf\xe9"].concat())
            .contains("m.yaml:12: this is not valid UTF-8")
    );
}

#[test]
fn a_manifest_that_would_fill_memory_is_refused() {
    let level = |n| format!("a{}: &a{} [{}]\n", n + 1, n + 1, format!("*a{n},").repeat(9));
    assert!(
        refusal(format!("a0: &a0 [x]\n{}", (0..12).map(level).collect::<String>()))
            .contains("not valid YAML")
    );
    assert!(refusal("[".repeat(100_000)).contains("not valid YAML"));
    assert!(refusal("#".repeat(4 << 20)).contains("over 3 MiB"));
}

#[test]
fn one_anchor_may_serve_every_step() {
    let step = |n| format!("    - {{name: s{n}, sql: SELECT 1, output: *o}}\n");
    let steps: String = (0..120).map(step).collect();
    let project = Project::new();
    project.write("m.yaml", format!("{MANIFEST}      output: &o {{compression: zstd}}\n{steps}"));
    let ended = project.lakelift(&["check", "m.yaml"]);
    assert_eq!(ended.code, 0, "{}", ended.errors);
}

#[test]
fn a_missing_secret_is_found_before_any_work() {
    let project = Project::new();
    project
        .write("m.yaml", MANIFEST.replace("url: 'sqlite:shop.db'", "secretRef: {name: shop-db}"));
    let ended = project.lakelift(&["run", "m.yaml"]);
    assert!(
        ended.code == 2 && ended.errors.contains("LAKELIFT_SECRET_SHOP_DB_<KEY>"),
        "{}",
        ended.errors
    );

    project.write(
        "s.yaml",
        "kind: Secret\nmetadata: {name: shop-db}\ndata: {uri: c3FsaXRlOnNob3AuZGIK}",
    );
    assert_eq!(project.lakelift(&["run", "m.yaml", "s.yaml"]).code, 0);
}

"""What runs leave in storage, `lakelift history` and `lakelift report`."""

import json
import shutil

import pytest

from harness.browser import Page
from harness.machine import wait_for
from harness.samples import assert_same_events, make_events


def journal(project, step):
    return json.loads(
        max((project.lake.root / "_lakelift/logs" / step).glob("*.json")).read_text()
    )["journal"]


def report(project, *arguments):
    ended = project.run(*arguments, command="report")
    assert ended.code == 0, ended.errors
    return project.folder / ended.json["path"], " ".join(
        own["text"] for own in ended.json["advice"]
    )


def test_a_killed_run_and_the_one_that_finishes_it_are_both_remembered(db, project, store):
    make_events(db, 20_000)
    assert project.run(command="history").json["runs"] == []
    assert "holds no run" in project.run(command="report").failure("NotPublished")
    project.connection["maxRowsPerSecond"] = 3000
    running, logs = project.start(), project.lake.root / "_lakelift/logs/raw"
    wait_for("a later journal", lambda: list(logs.glob("*/00000002.json")))
    running.kill()
    del project.connection["maxRowsPerSecond"]
    step = project.run().step
    assert project.run().step["outcome"] == "upToDate"

    last, first = project.run(command="history").json["runs"]
    assert last["steps"][0].items() >= step.items()
    assert first["steps"][0]["outcome"] == "unfinished" and first["steps"][0]["rowsRead"] > 0
    assert project.run("--limit=1", command="history").json["runs"] == [last]
    assert "left no ending" in report(project, f"--run={first['runId']}")[1]
    assert "there is no run `x`" in project.run("--run=x", command="report").failure("InvalidSpec")
    assert len([path for path in logs.iterdir() if path.is_dir() and any(path.iterdir())]) == 1

    kept = journal(project, "raw")
    assert sum(span["rows"] for span in kept["spans"]) == 20_000 - step["rowsReused"]
    assert kept["fileSizes"] == sorted(
        file.stat().st_size for file in project.lake.files("raw/events")
    )


@pytest.mark.parametrize("executors", [0, 2])
def test_the_report_has_retries_and_hot_keys(db, project, executors):
    db.sql("""
        CREATE TABLE "<b>" AS SELECT i AS id, '</text><script>' || i AS k FROM generate_series(0, 99) i;
        CREATE TABLE lines AS SELECT i AS id, '</text><script>' || CASE WHEN i <= 100000 THEN 7 ELSE i % 101 END AS k
            FROM generate_series(1, 101010) i; ANALYZE""")
    children = [{"from": "raw.lines", "as": "lines"}]
    project.spec["steps"].append(
        {"name": "nested", "nest": {"parent": "raw.<b>", "key": ["k"], "children": children}}
    )
    slow = {"name": "lines", "where": "id <> 5000 OR pg_sleep(0.7) IS NOT NULL"}
    project.dump["tables"] = [{"name": "*"}, slow]
    running = project.start(f"--executors={executors}")
    sleeping = f"{db.sessions_sql} AND wait_event = 'PgSleep'"
    db.end_session(wait_for("a session to read", lambda: db.sql(sleeping))[0][0])
    ended = running.wait()
    assert ended.steps["raw"]["retries"] > 0

    kept = journal(project, "nested")
    assert kept["hotKeys"] == [{"child": "lines", "key": "k=</text><script>7", "rows": 100_010}]
    assert max(sample["memory"] for sample in kept["samples"]) > 20 << 20
    lanes = {span["lane"] for span in journal(project, "raw")["spans"]}
    assert any(
        lane.startswith("local-" if executors else "session") and "session" in lane
        for lane in lanes
    )

    path, advice = report(project)
    assert "set that child's maxPerKey" in advice and "10 set aside" in advice
    page = Page(path)
    page.assert_inert()
    assert "k=</text><script>7" in page.text and "<b>" in page.text
    assert "Every step has published" in page.text


def test_the_journal_has_what_a_step_holds_on_its_scratch_disk(project):
    child = {"from": "ids", "as": "own"}
    project.spec["steps"] = [
        {"name": "ids", "sql": "SELECT value AS id, -value AS v FROM range(300000)"},
        {"name": "nested", "nest": {"parent": "ids", "key": ["id"], "children": [child]}},
    ]
    assert project.run().steps
    assert max(sample["spill"] for sample in journal(project, "nested")["samples"]) > 1 << 20


def test_a_failure_before_any_work_is_remembered_too(project):
    project.spec["files"] = [{"name": "t", "url": "absent/"}]
    project.spec["steps"] = [{"name": "out", "sql": "SELECT * FROM t"}]
    message = project.run().failure("InputUnreadable")
    [run] = project.run(command="history").json["runs"]
    assert run["steps"][0]["error"]["message"] == message


def test_a_run_with_a_step_that_did_not_publish_is_not_called_good(db, project):
    make_events(db, 10)
    project.spec["steps"].append({"name": "ids", "sql": "SELECT id FROM raw.events"})
    assert project.run("--step=raw").step
    assert "No record: ids" in report(project)[0].read_text()
    assert project.run().steps
    (project.lake.root / "ids/theirs.csv").write_text("x")
    project.run("--again").failure("ForeignFiles")
    assert "Step ids failed: ForeignFiles" in report(project)[0].read_text()


def test_a_damaged_record_or_a_missing_journal_costs_only_itself(db, project):
    make_events(db, 10)
    for _ in range(3):
        assert project.run("--again").step
    shutil.rmtree(project.lake.root / "_lakelift/logs")
    damaged, later, whole = sorted((project.lake.root / "_lakelift/runs/raw").iterdir())
    damaged.write_text("{")
    later.write_text('{"formatVersion": 2}')
    ended = project.run(command="history")
    assert [run["runId"] for run in ended.json["runs"]] == [whole.name.split("-")[1]]
    assert f"{damaged} is left out" in ended.errors and "Upgrade Lakelift" in ended.errors
    assert "Its journal is not in the storage" in report(project)[0].read_text()


def test_a_later_slot_runs_again_only_what_time_can_change(db, project):
    make_events(db, 10)
    steps = {
        "raw": project.spec["steps"][0],
        "fixed": {"name": "fixed", "sql": "SELECT 1 AS n"},
        "timed": {"name": "timed", "sql": "SELECT current_date AS day"},
    }
    *secrets, migration = project.documents()
    shared = {key: value for key, value in project.spec.items() if key != "steps"}

    def published(day):
        for name, step in steps.items():
            spec = shared | {"step": step, "scheduleTime": f"2026-01-0{day}T02:00:00Z"}
            project.documents = lambda spec=spec: [
                *secrets,
                migration | {"kind": "Job", "spec": spec},
            ]
            if project.run().step["outcome"] == "published":
                yield name

    assert list(published(1)) == ["raw", "fixed", "timed"]
    db.sql("UPDATE events SET version = 1")
    assert [list(published(day)) for day in [1, 3, 2]] == [[], ["raw", "timed"], []]
    assert_same_events(db, project.lake)
    del project.documents
    assert project.run().step["outcome"] == "upToDate" and project.run(command="verify").code == 0

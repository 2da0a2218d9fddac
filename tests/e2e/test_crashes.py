"""Each row once, through any crash."""

import random
import signal
import time

import pytest

from harness.machine import IS_SLOW, wait_for
from harness.samples import assert_same_events, make_events

TABLES = ["events", *(f"small{n}" for n in range(6))]


def slow_with_small_files(db, project, rows=40_000):
    make_events(db, rows)
    project.output["targetFileSize"] = "64Ki"
    project.connection["maxRowsPerSecond"] = rows // 2


def assert_marked_datasets_are_whole(lake, sizes):
    for table, rows in sizes.items():
        if lake.has(f"raw/{table}/_SUCCESS"):
            query = "SELECT count(*), count(DISTINCT id), count(DISTINCT version) FROM t"
            assert lake.duckdb(f"raw/{table}", query) == [(rows, rows, 1)]


@pytest.mark.long
def test_sigkill_at_seeded_instants_loses_doubles_and_repeats_nothing(db, project, any_store):
    sizes = {table: 30_000 if table == "events" else 50 for table in TABLES}
    for table, rows in sizes.items():
        make_events(db, rows, table)
    project.output["targetFileSize"] = "128Ki"
    lake, seeded = project.lake, random.Random(any_store)
    whole_run = project.run().step["seconds"]
    markers = [f"raw/{table}/_SUCCESS" for table in TABLES]
    kills, in_swap, kept, version = 0, 0, 0, 0
    wanted = 50 if IS_SLOW else 10 if any_store == "hdfs" else 20
    while kills < wanted or in_swap < wanted // 5 or kept == 0:
        version += 1
        assert version < 200, "the kills keep missing"
        project.spec["run"] = str(version)
        db.sql(";".join(f"UPDATE {table} SET version = {version}" for table in TABLES))
        finished = set()
        for _ in range(seeded.randint(1, 3)):
            running = project.start()
            if seeded.random() < 0.4:
                wait_for(
                    "the swap",
                    lambda r=running: not all(map(lake.has, markers)) or not r.is_alive(),
                    every=0,
                )
                time.sleep(seeded.random() ** 2 * 0.06)
            else:
                time.sleep(seeded.uniform(0, whole_run))
            killed = running.kill().code == -signal.SIGKILL
            # Requests that the server had already received still take effect.
            time.sleep(0 if any_store == "folder" else 0.1)
            kills += killed
            in_swap += killed and not all(map(lake.has, markers))
            finished |= lake.finished()
            assert_marked_datasets_are_whole(lake, sizes)

        report = project.run().step
        assert report["rowsRead"] == report["rowsWritten"] == sum(sizes.values())
        assert finished <= lake.published(), "a finished file was written again"
        assert len(lake.published()) == report["files"] and lake.strays() == []
        assert all(map(lake.has, markers))
        assert_marked_datasets_are_whole(lake, sizes)
        assert_same_events(db, lake)
        kept += len(finished)


def test_of_two_runs_started_at_once_only_one_publishes(db, project, any_store):
    make_events(db, 10_000)
    project.output["targetFileSize"] = "64Ki"
    for version in range(8):
        project.spec["run"] = str(version)
        ended = [running.wait() for running in [project.start(), project.start()]]
        steps = [end.json["steps"][0] for end in ended]
        outcomes = sorted(step.get("error", {}).get("reason", step["outcome"]) for step in steps)
        assert outcomes in (["Replaced", "published"], ["published", "upToDate"]), steps
        assert_same_events(db, project.lake)
        assert project.lake.strays() == []


def test_a_replaced_run_that_wakes_up_cannot_publish(db, project, any_store):
    slow_with_small_files(db, project)
    sleeper = project.run_until_finished(2).send(signal.SIGSTOP)
    del project.connection["maxRowsPerSecond"]
    assert project.run().step["rowsReused"] > 0
    db.sql("UPDATE events SET version = 1")
    project.spec["run"] = "later"
    assert project.run().step["outcome"] == "published"
    before = project.lake.contents()

    assert "another run has taken over" in sleeper.send(signal.SIGCONT).wait().failure("Replaced")
    assert project.lake.contents() == before and project.lake.strays() == []
    assert_same_events(db, project.lake)


def test_ctrl_c_leaves_no_session_and_the_next_run_resumes(db, project, any_store):
    slow_with_small_files(db, project)
    project.run_until_finished(3).send(signal.SIGINT).wait().failure("Interrupted")
    assert db.sessions() == [] and project.lake.published() == set()

    finished = project.lake.finished()
    assert project.run().step["rowsReused"] > 0
    assert finished <= project.lake.published() and project.lake.strays() == []
    assert_same_events(db, project.lake)


def test_a_slip_in_the_manifest_does_not_cost_the_finished_files(db, project):
    slow_with_small_files(db, project)
    project.run_until_finished(3).kill()
    finished = project.lake.finished()
    project.dump["tables"] = [{"name": "evnts"}]
    project.run().failure("SourceMismatch")
    del project.dump["tables"]
    assert project.run().step["rowsReused"] > 0 and finished <= project.lake.published()

"""Steps shared among executors, as local processes."""

import json
import os
import random
import re
import signal
import subprocess
import time
from collections import Counter
from pathlib import Path

import duckdb
import pytest

from harness import shop
from harness.certificates import assert_refuses_strangers
from harness.machine import LOOPBACK, wait_for
from harness.project import LAKELIFT
from harness.proxy import proxy
from harness.s3 import KEYS
from harness.samples import assert_same_events, make_events

THREE = "--executors=3"


def most_sessions(db, running):
    most = 0
    while running.is_alive():
        most = max(most, len(db.sessions()))
    return most


def test_each_verb_gives_the_one_process_result_and_sends_no_secret(db, bucket, project):
    shop.fill(db, project)
    alone, expected = project.run().steps, shop.digests(project)
    project.spec["executors"] = {"instances": 3}
    planned = project.run(command="plan").steps
    assert planned["joined"]["units"] > 3 and planned["nested"]["units"] > 3
    assert "share no key" in planned["totals"]["uncutBecause"]

    project.environment["LAKELIFT_LOG"] = "lakelift=trace"
    running = project.start(THREE, "--again")
    assert 2 < most_sessions(db, running) <= 4
    ended = running.wait()
    assert shop.digests(project) == expected and not project.lake.strays()
    for name, step in ended.steps.items():
        assert [own["units"] > 0 for own in step["executors"]] == [True] * 3, name
        for figure in ["rowsRead", "rowsWritten", "rowsSetAside", "retries"]:
            assert step[figure] == alone[name][figure], name
    assert "assignment=" in ended.errors and "plan=" in ended.errors
    assert not any(secret in ended.errors for secret in [db.secret["password"], *KEYS.values()])
    assert all("executors" not in step for step in project.run(THREE).steps.values())


@pytest.mark.on("sqlite")
def test_a_query_is_cut_only_where_rows_of_different_keys_never_meet(project):
    tables = {
        "a": "SELECT i AS id, nullif(i % 900, 3) AS k, i % 3 AS few FROM range(50000) t(i)",
        "b": "SELECT i * 2 AS k, i AS v FROM range(40000) t(i)",
        "tiny": "SELECT i AS few FROM range(2) t(i)",
    }
    peer = duckdb.connect()
    for name, sql in tables.items():
        peer.sql(f"CREATE TABLE {name} AS {sql}; COPY {name} TO '{project.folder}/{name}.parquet'")
    project.spec["files"] = [{"name": name, "url": f"{name}.parquet"} for name in tables]
    project.spec["executors"] = {"maxInstances": 2}
    joined = "FROM a {} JOIN b ON a.k = b.k"
    cut = [
        f"SELECT a.k, sum(id + v + few) AS s {joined.format('LEFT')} GROUP BY a.k",
        "SELECT a.* FROM a WHERE few IN (SELECT few FROM tiny)",
        "SELECT k, s, count(*) AS n FROM (SELECT k + id AS k, 'a' AS s FROM a UNION ALL SELECT k + v, 'b' FROM b) GROUP BY k, s",
        "SELECT k, id FROM a EXCEPT ALL SELECT k, v FROM b",
    ]
    whole = {
        f"SELECT b.k, sum(id + v + few) AS s {joined.format('LEFT')} GROUP BY b.k": "no key",
        "SELECT few, max(id + k) AS m FROM a GROUP BY few": "many values",
        "SELECT id + k + few AS n FROM a UNION ALL SELECT * FROM generate_series(1, 3)": "all rows",
        "SELECT a.* FROM a JOIN (SELECT few FROM tiny ORDER BY few LIMIT 1) t USING (few)": "no key",
        "SELECT * FROM a WHERE now() > TIMESTAMP '2020-01-01 00:00:00'": "clock",
    }
    queries, output = [*cut, *whole], {"targetFileSize": "64Ki"}
    project.spec["steps"] = [
        {"name": f"s{n}", "sql": sql, "output": output} for n, sql in enumerate(queries)
    ]
    planned = project.run(command="plan").steps.values()
    assert project.run("--executors=2").steps
    for sql, plan in zip(queries, planned, strict=True):
        assert whole[sql] in plan["uncutBecause"] if sql in whole else plan["units"] > 1, sql
        assert Counter(project.lake.duckdb(plan["step"])) == Counter(peer.sql(sql).fetchall()), sql


@pytest.mark.parametrize("step", shop.DATASETS)
def test_a_sample_of_faults_leaves_the_exact_answer(db, bucket, project, step):
    """`tests/bench/run faults` has every fault in every step."""
    shop.fill(db, project)
    project.spec["steps"] = [own for own in project.spec["steps"] if own["name"] in ("raw", step)]
    seconds, expected = project.run().steps[step]["seconds"], shop.digests(project, step)
    faults = {
        "raw": ["executor killed", "store errors"],
        "joined": ["driver killed"],
        "totals": ["executor killed", "executor frozen"],
        "nested": ["store cut"],
    }
    with proxy(bucket.port) as relay:
        project.storage["options"]["endpoint"] = f"http://{LOOPBACK}:{relay.port}"
        for fault in faults[step]:
            shop.run_through(project, step, fault, seconds, relay, random.Random(fault))
            assert shop.digests(project, step) == expected, fault


@pytest.mark.parametrize("victim", ["executor", "driver"])
def test_a_kill_late_in_a_nest_repeats_no_finished_bucket(db, project, victim):
    shop.fill(db, project)
    del project.spec["steps"][1:3]
    rows, expected = project.run().steps["nested"]["rowsRead"], shop.digests(project, "nested")
    running = project.start("--step=nested", "--again", "--executors=2")
    finished = wait_for("a bucket", lambda: project.lake.finished("nested"), every=0.002)
    if victim == "driver":
        running.kill()
        running = project.start("--step=nested", "--executors=2")
    else:
        os.kill(running.executors()[0], signal.SIGKILL)
    report = running.wait().step
    assert report["retries" if victim == "executor" else "rowsReused"] > 0
    # Each row was read from its input once, whichever run that was in.
    assert sum(own["rows"] for own in report["executors"]) == (rows if victim == "executor" else 0)
    assert finished <= project.lake.published("nested") | project.lake.published("nested_leftover")
    assert shop.digests(project, "nested") == expected and not project.lake.strays()


@pytest.mark.on("postgres15", "mariadb")
def test_executors_share_one_rate_limit_and_one_drains_on_sigterm(db, project):
    make_events(db, 24_000)
    project.output["targetFileSize"] = "128Ki"
    project.connection["maxRowsPerSecond"] = 9000
    running = project.start(THREE)
    wait_for("all to be at work", lambda: len(db.sessions()) == 4)
    os.kill(running.executors()[0], signal.SIGTERM)
    assert most_sessions(db, running) <= 4
    report = running.wait().step
    assert report["seconds"] > 24_000 / 9000 * 0.9 and report["retries"] == 0
    assert len(report["executors"]) == 4
    assert_same_events(db, project.lake)


@pytest.mark.on("postgres15", "mariadb")
def test_executors_read_one_instant_of_a_database_that_is_written_to(db, project):
    make_events(db, 12_000)
    project.output["targetFileSize"] = "64Ki"
    project.connection["maxRowsPerSecond"] = 9000
    running = project.start(THREE)
    while running.is_alive():
        db.sql("UPDATE events SET version = version + 1 WHERE id % 500 = 0")
        time.sleep(0.3)
    report = running.wait().step
    versions = "SELECT count(DISTINCT version), count(*) FROM t WHERE id % 500 = 0"
    assert project.lake.duckdb("raw/events", versions) == [(1, 24)]
    assert any("the driver reads by itself" in own for own in report["warnings"]) == (
        db.kind == "mariadb"
    )


def test_a_failure_that_would_recur_is_not_retried(db, project):
    shop.fill(db, project)
    del project.spec["steps"][3], project.spec["steps"][1]
    project.spec["steps"][1]["sql"] = shop.TOTALS.replace("count(*)", "sum(1 / (l.id - 9000))")
    ended = project.run(THREE)
    assert "Divide by zero" in ended.failure("QueryFailed")
    assert ended.json["steps"][-1]["retries"] == 0

    db.sql("CREATE TABLE odd AS SELECT 'NaN'::numeric(5,2) AS n")
    ended = project.run(THREE, "--again")
    assert "table `odd`, column `n`" in ended.failure("Unrepresentable")
    assert ended.json["steps"][-1]["retries"] == 0 and db.sessions() == []


def test_an_executor_refuses_strangers_and_goes_with_its_driver(db, project, tmp_path):
    make_events(db, 5000)
    project.connection["maxRowsPerSecond"] = 100
    running = project.start("--executors=1")
    wait_for("the executor's session", lambda: len(db.sessions()) > 1)
    [pid] = running.executors()
    listening = subprocess.run(["ss", "-Hltnp"], capture_output=True, text=True).stdout
    port = re.search(rf"{LOOPBACK}:(\d+) .*pid={pid},", listening)[1]
    assert_refuses_strangers(LOOPBACK, int(port), tmp_path)
    running.kill()
    status = Path(f"/proc/{pid}/status")
    wait_for("it to go", lambda: not status.exists() or "zombie" in status.read_text(), 10)
    assert db.sessions() == []


def test_size_follows_the_usual_rule():
    nodes = [LAKELIFT, "size", "--nodes=19", "--node-cores=48", "--node-memory=384Gi"]
    found = json.loads(subprocess.check_output([*nodes, "--output=json"]))
    expected = {"cores": 5, "perNode": 9, "instances": 170, "partitions": 1700, "memory": "42Gi"}
    assert found.items() >= (expected | {"workingMemory": "37Gi", "overheadMemory": "5Gi"}).items()
    block = subprocess.check_output(nodes, text=True)
    assert block.endswith("\nexecutors:\n  instances: 170\n  cores: 5\n  memory: 42Gi\n")

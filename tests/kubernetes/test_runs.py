"""How runs share a cluster and a database, and when they are given up."""

import threading

import pytest

from harness.kubernetes import start_slowly
from harness.machine import free_port, wait_for
from harness.samples import assert_same_events, make_events

pytestmark = pytest.mark.usefixtures("bucket")


@pytest.mark.own_operator
@pytest.mark.long
def test_three_migrations_share_four_sessions_through_a_restart_of_the_operator(
    db, project, namespace, operator
):
    make_events(db, 20_000)
    # The server itself refuses a fifth, however brief, and logs that.
    db.sql(f"ALTER USER {db.name} CONNECTION LIMIT 4")
    project.connection |= {"maxSessions": 4, "maxRowsPerSecond": 3000}
    project.spec["executors"]["cores"] = "200m"
    *secrets, first = project.documents()
    names = ["a", "b", "c"]
    migrations = [
        first
        | {
            "metadata": {"name": name},
            "spec": project.spec | {"steps": [{"name": name, "dump": project.dump}]},
        }
        for name in names
    ]
    seen, ended = [], threading.Event()

    def count():
        while not ended.wait(0.1):
            seen.append(len(db.sessions()))

    threading.Thread(target=count, daemon=True).start()
    try:
        namespace.apply(*secrets, *migrations)
        waits = namespace.events("Job", "WaitingForSessions")
        assert f"sessions on {db.server.host}:{db.server.port}" in waits[0]["message"]
        assert any(f"Job {name}-{name}-" in waits[0]["message"] for name in names)
        wait_for("a dump to start", lambda: seen and seen[-1])
        operator.home.kubectl("delete", "pods", "--all")
        for name in names:
            status = namespace.ending(f"mig/{name}")
            assert (status["phase"], status["progress"]["retries"]) == ("Complete", 0)
            assert project.lake.duckdb(f"{name}/events", "SELECT count(DISTINCT id) FROM t") == [
                (20_000,)
            ]
    finally:
        ended.set()
    assert max(seen) == 4 and len(namespace.get("pods")) == 3
    assert (
        f'too many connections for role "{db.name}"' not in (db.server.folder / "log").read_text()
    )


def test_independent_steps_run_side_by_side(db, project, namespace):
    project.spec["steps"].append({"name": "quick", "sql": "SELECT 1 AS n"})
    start_slowly(db, project, namespace)
    phases = lambda status: [step["phase"] for step in status["steps"]]  # noqa: E731
    namespace.status("mig/test", lambda status: phases(status) == ["Running", "Complete"])


def test_an_edit_in_mid_run_stops_the_outdated_work_before_the_new_begins(db, project, namespace):
    start_slowly(db, project, namespace)
    db.sql(f"ALTER USER {db.name} CONNECTION LIMIT 4")
    project.dump["tables"] = [{"name": "events", "where": "id <= 100"}]
    namespace.apply(*project.documents())
    assert namespace.ending()["progress"]["retries"] == 0
    assert project.lake.duckdb("raw/events", "SELECT count(*) FROM t") == [(100,)]
    assert len(namespace.get("pods")) == 1 and not project.lake.strays()
    assert namespace.events("Migration", "Outdated")
    runs = project.run(command="history").json["runs"]
    assert [run["steps"][0].get("error", {}).get("reason") for run in runs] == [None, "Interrupted"]


def test_a_run_is_stopped_at_its_deadline_and_goes_on_when_that_is_lifted(db, project, namespace):
    start_slowly(db, project, namespace)
    project.spec["deadline"] = "2s"
    namespace.apply(*project.documents())
    status = namespace.ending()
    assert (
        status["Stalled"]["reason"] == "DeadlineExceeded"
        and "of 2s" in status["Stalled"]["message"]
    )
    assert not namespace.get("pods") and not db.sessions()
    del project.spec["deadline"], project.connection["maxRowsPerSecond"]
    namespace.apply(*project.documents())
    assert namespace.ending()["progress"]["rowsReused"] > 0
    assert_same_events(db, project.lake)


def test_a_passing_fault_is_tried_as_often_as_the_retry_limit_says(project, namespace, host):
    project.connection["url"] = f"postgres://{host}:{free_port(host)}/shop"
    project.spec["retryLimit"] = 1
    namespace.apply(*project.documents())
    assert namespace.ending()["Failed"]["reason"] == "SourceUnavailable"
    assert len(namespace.get("pods")) == 2
    [run] = project.run(command="history").json["runs"]
    assert [own["outcome"] for own in run["steps"]] == ["failed"] * 2

"""A polite guest, on a server that ends sessions, hangs and falls silent."""

import random
import signal
import time
from contextlib import closing

import pytest

from harness.machine import wait_for
from harness.proxy import CUT, PASS, SILENCE, proxy
from harness.samples import assert_same_events, make_events

pytestmark = pytest.mark.on("servers")


def watch(db, running, each_second=lambda sessions: None):
    """The most sessions that the server showed while the run lasted."""
    most, due, deadline = 0, time.monotonic() + 1, time.monotonic() + 150
    with closing(db.connect()) as connection:
        cursor = connection.cursor()
        while running.is_alive() and time.monotonic() < deadline:
            cursor.execute(db.sessions_sql)
            sessions = [session for (session,) in cursor.fetchall()]
            most = max(most, len(sessions))
            if sessions and time.monotonic() > due:
                each_second(sessions)
                due = time.monotonic() + 1
            time.sleep(0.005)
    return most


@pytest.mark.parametrize("sessions", [1, 3])
def test_a_session_ended_every_second_costs_no_row_and_adds_no_session(db, project, sessions):
    make_events(db, 60_000)
    project.connection |= {"maxSessions": sessions, "maxRowsPerSecond": 12_000}
    project.dump["chunkRows"] = 2000
    seeded, running = random.Random(2), project.start()
    assert watch(db, running, lambda sessions: db.end_session(seeded.choice(sessions))) == sessions
    report = running.wait().step
    assert report["retries"] >= 3 and report["rowsRead"] == 60_000 and report["files"] == 1
    assert_same_events(db, project.lake)


def hanging(db):
    """A filter that never answers at one row."""
    return {"postgres": "id <> 700 OR pg_sleep(600) IS NULL", "mariadb": "id <> 700 OR SLEEP(600)"}[
        db.kind
    ]


def running_queries(db):
    if db.kind == "postgres":
        return db.sql(
            f"{db.sessions_sql} AND wait_event = 'PgSleep' AND application_name = 'lakelift'"
        )
    return db.sql(f"{db.sessions_sql} AND state = 'User sleep' AND info LIKE '/* lakelift */%'")


@pytest.mark.parametrize("hangs", [False, True], ids=["flowing", "hanging"])
def test_nothing_remains_after_ctrl_c(db, project, hangs):
    make_events(db, 300_000)
    project.connection["maxRowsPerSecond"] = 20_000
    project.dump["tables"] = [{"name": "events", **({"where": hanging(db)} if hangs else {})}]
    running = project.start()
    wait_for("the work", lambda: running_queries(db) if hangs else len(db.sessions()) == 4)
    time.sleep(0.3)
    assert watch(db, running.send(signal.SIGINT)) <= 4
    running.wait().failure("Interrupted")
    assert db.sessions() == []


def test_a_range_that_hangs_is_cancelled_split_and_reported_with_its_sql_and_plan(db, project):
    make_events(db, 1000)
    project.connection["maxSessions"] = 2
    project.dump |= {"stallTimeout": "1s", "chunkRows": 500}
    project.dump["tables"] = [{"name": "events", "where": hanging(db), "splitBy": ["id"]}]
    running = project.start()
    assert watch(db, running) == 2
    message = running.wait().failure("SourceStalled")
    assert "delivered nothing for 1s" in message and "splitBy" in message and "indexHint" in message
    sql, plan = message.split("\nSQL: ")[1].split("\nPlan: ")
    assert hanging(db) in sql and "ORDER BY" not in sql and ("Scan" in plan or "type=range" in plan)
    first, end = (int(word.strip("'")) for word in sql.split()[-5::4])
    assert first <= 700 < end < first + 250
    assert db.sessions() == []


@pytest.mark.parametrize("fault", [CUT, SILENCE])
def test_a_stream_that_is_cut_or_falls_silent_is_never_a_success(db, project, fault):
    make_events(db, 30_000)
    faults = [fault]
    with proxy(db.server.port) as relay:
        relay.rule = lambda _, upwards, total: (
            faults.pop() if faults and not upwards and total > 200_000 else PASS
        )
        project.connection["url"] = db.url.replace(str(db.server.port), str(relay.port))
        project.dump["stallTimeout"] = "1s"
        report = project.run().step
        assert not faults and report["retries"] >= 1 and db.sessions() == []
    assert_same_events(db, project.lake)


def test_a_statement_timeout_is_met_with_smaller_ranges_and_shown_in_the_servers_words(db, project):
    make_events(db, 900)
    if db.kind == "postgres":
        db.sql(f"ALTER USER {db.name} SET statement_timeout = '500ms'")
        slow, words = "pg_sleep(0.001 + id * 0) IS NOT NULL", "statement timeout"
    else:
        db.sql(f"ALTER USER {db.name} WITH MAX_STATEMENT_TIME 0.5")
        slow, words = "SLEEP(0.001) = 0", "max_statement_time exceeded"
    project.dump["tables"] = [{"name": "events", "where": slow}]
    assert words in project.run().step["warnings"][0]
    assert_same_events(db, project.lake)


def test_a_server_that_allows_fewer_sessions_is_read_by_those(db, project):
    make_events(db, 20_000)
    db.sql(
        f"ALTER USER {db.name} "
        + ("CONNECTION LIMIT 2" if db.kind == "postgres" else "WITH MAX_USER_CONNECTIONS 2")
    )
    project.connection["maxRowsPerSecond"] = 30_000
    assert project.run().code == 0
    assert_same_events(db, project.lake)


@pytest.mark.on("all")
@pytest.mark.parametrize(
    "limit", [{"maxRowsPerSecond": 5000}, {"maxBytesPerSecond": "200k"}], ids=["rows", "bytes"]
)
def test_a_rate_limit_is_never_exceeded(db, project, limit):
    make_events(db, 5000)
    project.connection |= limit
    project.dump["chunkRows"] = 500
    assert project.run().step["seconds"] >= 1


def test_a_function_in_a_filter_cannot_write(db, project):
    make_events(db, 10)
    if db.kind == "postgres":
        db.sql(
            "CREATE FUNCTION wipe() RETURNS bool LANGUAGE sql AS 'DELETE FROM events; SELECT true'",
            f"GRANT ALL ON events TO {db.name}",
        )
    else:
        db.sql(
            "CREATE TABLE log (n int)",
            "CREATE FUNCTION wipe() RETURNS bool BEGIN DELETE FROM log; RETURN 1; END",
            f"GRANT ALL ON * TO {db.name}",
        )
    for consistency in ["snapshot", "perChunk"]:
        project.dump |= {
            "consistency": consistency,
            "tables": [{"name": "events", "where": "wipe()"}],
        }
        assert "only transaction" in project.run().failure("SourceRefused").lower()


@pytest.mark.on("all")
def test_many_small_tables_share_the_sessions(db, project):
    db.sql(
        *(
            f"CREATE TABLE {db.quote(f't{n}')} AS SELECT {n} AS n{' FROM dual' * (db.kind == 'oracle')}"
            for n in range(200)
        )
    )
    assert project.run().step["rowsWritten"] == 200 and len(project.lake.published()) == 200


@pytest.mark.on("servers", "sqlite")
def test_large_rows_take_turns_and_one_too_large_for_memory_is_refused(db, project):
    sizes = [10, 3 << 20, 0xFFFFFF - 16, 0xFFFFFF - 10, 20 << 20, 10]
    rows = [(n, random.Random(n).randbytes(size)) for n, size in enumerate(sizes)]
    db.table("t", {"id": "int", "v": "bytes"}, rows, ["id"])
    assert "Set executors.memory to" in project.run("--memory=128Mi").failure("OutOfMemory")
    assert project.run("--memory=256Mi").code == 0
    same = project.lake.duckdb("raw/t", "FROM t ORDER BY id") == rows
    assert same and project.run(command="verify").code == 0

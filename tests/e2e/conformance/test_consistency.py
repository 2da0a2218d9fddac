"""One instant, through writes, crashes and changes of schema."""

import random
import threading
from contextlib import closing, contextmanager

import pytest

from harness.mariadb import mariadb
from harness.project import Project
from harness.samples import assert_same_events, make_events

on = pytest.mark.on
ACCOUNTS = 20_000


def slowly(project, rows):
    project.output["targetFileSize"] = "64Ki"
    project.connection |= {"maxRowsPerSecond": rows, "maxSessions": 3}


@contextmanager
def transfers(db, first=1, pause=0.001):
    """Moves `version`, as money, between two tables, and closes and reopens accounts."""
    stop, done = threading.Event(), []

    def transfer():
        seeded = random.Random(first)
        with closing(db.connect()) as connection:
            cursor = connection.cursor()
            while not stop.wait(pause):
                a, b, amount = (
                    seeded.randint(first, ACCOUNTS),
                    seeded.randint(first, ACCOUNTS),
                    seeded.randint(1, 99),
                )
                cursor.execute("BEGIN")
                cursor.execute(f"UPDATE checking SET version = version - {amount} WHERE id = {a}")
                cursor.execute(f"SELECT version FROM savings WHERE id = {b}")
                [(balance,)] = cursor.fetchall()
                cursor.execute(f"DELETE FROM savings WHERE id = {b}")
                cursor.execute(f"INSERT INTO savings VALUES ({b}, {balance + amount}, md5('{b}'))")
                cursor.execute("COMMIT")
                done.append(1)

    thread = threading.Thread(target=transfer)
    thread.start()
    try:
        yield
        assert thread.is_alive() and len(done) > 20
    finally:
        stop.set()
        thread.join()


def make_accounts(db):
    for name in ["checking", "savings"]:
        make_events(db, ACCOUNTS, name)


def assert_one_instant(lake):
    query = "SELECT count(*), count(DISTINCT id), sum(version) FROM t"
    [(*checking, debits)], [(*savings, credits)] = (
        lake.duckdb(f"raw/{name}", query) for name in ["checking", "savings"]
    )
    assert checking == savings == [ACCOUNTS, ACCOUNTS] and credits == -debits > 0


@on("servers")
def test_a_dump_that_is_killed_amid_transfers_still_sums_to_the_total(db, project):
    make_accounts(db)
    slowly(project, 15_000)
    with transfers(db):
        project.run_until_finished(4).kill()
        report = project.run().step
    assert_one_instant(project.lake)
    assert any("are read again, because" in warning for warning in report["warnings"])


@on("postgres")
@pytest.mark.parametrize(
    "entry", [{}, {"splitBy": ["id"]}, {"where": "id > 0"}], ids=["ctid", "key", "filtered"]
)
def test_a_resume_keeps_the_files_outside_the_tenth_that_is_written_to(db, project, entry):
    make_accounts(db)
    slowly(project, 15_000)
    project.dump["tables"] = [{"name": "*", **entry}]
    [(hot_page,)] = db.sql(
        f"SELECT (ctid::text::point)[0] FROM savings WHERE id = {ACCOUNTS * 9 // 10}"
    )
    with transfers(db, first=ACCOUNTS * 9 // 10):
        project.run_until_finished(14).kill()
        units = [unit for record in project.lake.records() for unit in record.get("units", [])]
        assert project.run().step["rowsReused"] > ACCOUNTS / 2
    assert_one_instant(project.lake)

    def is_cold(scanned):
        end = scanned.get("to", {}).get("key", ["99999"])[0]
        return int(end[1:-3]) <= hot_page if "," in end else int(end) <= ACCOUNTS * 9 // 10

    cold = {
        file["path"]
        for unit in units
        if all(map(is_cold, unit["covers"]["ranges"]))
        for file in unit["files"]
    }
    assert len(cold) >= 10 and cold <= project.lake.published()


@on("postgres")
@pytest.mark.parametrize(
    "change",
    [
        "DELETE FROM events WHERE id = 5",
        "UPDATE events SET version = 1 WHERE id = 5",
        "UPDATE events SET version = 1 WHERE id = 5; COMMIT; VACUUM FREEZE events",
        "DELETE FROM events WHERE id = 5; COMMIT; VACUUM events; INSERT INTO events VALUES (0, 0, md5(''))",
        "DELETE FROM events WHERE id = 5; COMMIT; VACUUM FULL events",
    ],
)
def test_one_changed_row_in_a_finished_file_is_noticed(db, project, change):
    make_events(db, 20_000)
    slowly(project, 15_000)
    project.run_until_finished(3).kill()
    db.sql(*change.split(";"))
    assert "are read again" in project.run().step["warnings"][0]
    assert_same_events(db, project.lake)


@on("postgres")
def test_a_filter_that_lets_other_rows_through_is_noticed(db, project):
    make_events(db, 40_000)
    db.sql("CREATE TABLE parity AS SELECT 0 AS wanted")
    slowly(project, 15_000)
    project.dump["tables"] = [
        {
            "name": "events",
            "where": "id % 2 = (SELECT wanted FROM parity) OR id > 30000",
            "splitBy": ["id"],
        }
    ]
    project.run_until_finished(2).kill()
    db.sql("UPDATE parity SET wanted = 1")
    assert project.run().code == 0
    assert project.lake.duckdb("raw/events", "SELECT DISTINCT id % 2 FROM t WHERE id <= 30000") == [
        (1,)
    ]


@on("postgres")
@pytest.mark.parametrize(
    "entry", [{}, {"query": "TABLE events", "splitBy": ["id"]}], ids=["table", "query"]
)
def test_a_table_that_is_truncated_mid_dump_does_not_come_out_short(db, project, entry):
    make_events(db, 30_000)
    project.dump["tables"] = [{"name": "events", **entry}]
    slowly(project, 15_000)
    running = project.run_until_finished(1)
    db.sql(
        "BEGIN",
        "TRUNCATE events",
        "INSERT INTO events SELECT i, 1, 'new' FROM generate_series(1, 999) i",
        "COMMIT",
    )
    assert any("truncated or rewritten" in warning for warning in running.wait().step["warnings"])
    assert_same_events(db, project.lake)


@on("all")
def test_a_resume_with_no_write_between_keeps_every_finished_file(db, project):
    make_events(db, 20_000)
    slowly(project, 15_000)
    project.run_until_finished(3).kill()
    finished = project.lake.finished()
    assert project.run().step["warnings"] == [] and finished <= project.lake.published()
    assert_same_events(db, project.lake)


@on("mariadb", "sqlite")
def test_where_nothing_can_be_proved_the_dump_starts_again_and_says_why(db, project):
    make_events(db, 20_000)
    slowly(project, 15_000)
    project.run_until_finished(3).kill()
    db.sql("UPDATE events SET version = 1 WHERE id = 5")
    report = project.run().step
    assert report["rowsReused"] == 0 and "perChunk would keep them" in report["warnings"][0]
    assert_same_events(db, project.lake)


@on("all")
def test_per_chunk_keeps_finished_files_whatever_was_written(db, project):
    make_events(db, 20_000)
    slowly(project, 15_000)
    project.dump["consistency"] = "perChunk"
    project.run_until_finished(3).kill()
    finished = project.lake.finished()
    db.sql(f"UPDATE {db.quote('events')} SET {db.quote('version')} = 1")
    assert project.run().code == 0 and finished <= project.lake.published()
    query = "SELECT count(*), count(DISTINCT id), count(DISTINCT version) FROM t"
    assert project.lake.duckdb("raw/events", query) == [(20_000, 20_000, 2)]


@on("servers", "sqlite")
@pytest.mark.parametrize("consistency", ["snapshot", "perChunk"])
@pytest.mark.parametrize("change", ["added", "retyped"])
def test_a_change_of_columns_before_a_resume_gives_no_mixed_dataset(
    db, project, consistency, change
):
    make_events(db, 20_000)
    slowly(project, 20_000)
    project.dump["consistency"] = consistency
    project.run_until_finished(2).kill()
    if change == "retyped":
        db.sql("ALTER TABLE events DROP COLUMN version")
    db.sql(
        f"ALTER TABLE events ADD COLUMN {'extra' if change == 'added' else 'version'} varchar(9) DEFAULT 'x'"
    )
    assert "its columns, key or storage have changed" in project.run().step["warnings"][0]
    table = project.lake.arrow("raw/events")
    assert table.columns[-1].to_pylist() == ["x"] * 20_000


@pytest.mark.parametrize(
    ("options", "right", "alone"),
    [(["--log-bin"], "USAGE", False), ([], "RELOAD, PROCESS", False), ([], "USAGE", True)],
    ids=["binary log", "lock", "neither"],
)
def test_a_busy_mariadb_shares_a_snapshot_as_far_as_it_can(tmp_path, options, right, alone):
    with mariadb(*options) as server, server.database() as db:
        make_accounts(db)
        db.sql(f"GRANT {right} ON *.* TO {db.name}")
        project = Project(tmp_path, db)
        slowly(project, 30_000)
        # With the log, all sessions must start between two commits, on a machine that is busy too.
        with transfers(db, pause=0.01 if options else 0.001):
            running = project.run_until_finished(1)
            sessions = len(db.sessions())
            warnings = running.wait().step["warnings"]
        assert_one_instant(project.lake)
        assert (sessions, any("one session reads alone" in w for w in warnings)) == (
            (1, True) if alone else (3, False)
        )

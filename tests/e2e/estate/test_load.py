"""Loads into a real Cassandra, read back by its Python driver."""

import datetime
import gzip
import os
import signal
import uuid
from decimal import Decimal

import duckdb
import pytest
from cassandra.util import Date, Time

from harness import estate
from harness.cassandra import LOGIN
from harness.machine import IS_SLOW, free_port, wait_for
from harness.tables import by_id

pytestmark = pytest.mark.on("sqlite")

NESTED = """SELECT i AS id, CASE WHEN i % 5 > 0 THEN md5(i::text) END AS note,
    [{{'n': n, 'price': (n * 1.25)::decimal(9,2), 'tags': ['a', 'b'][:n]}} FOR n IN range(i % 4)] AS lines,
    MAP {{'k' || i % 3: i}} AS counts FROM range({}) t(i)"""


@pytest.fixture
def load(project, cassandra):
    """The step's `load`, from the dataset `given` into a new keyspace."""
    project.secrets["db"] = dict(LOGIN)
    project.connection |= {"url": cassandra.url, "secretRef": {"name": "db"}}
    load = {
        "from": "given",
        "connection": "db",
        "table": f"{cassandra.keyspace()}.t",
        "key": ["id"],
    }
    project.spec["files"] = [{"name": "given", "url": "given.parquet"}]
    project.spec["steps"] = [{"name": "serve", "load": load}]
    return load


def give(project, query):
    duckdb.execute(f"COPY ({query}) TO '{project.folder}/given.parquet' (ROW_GROUP_SIZE 2048)")


def given(project):
    table = duckdb.sql(f"FROM '{project.folder}/given.parquet'").to_arrow_table()
    return by_id(table.to_pylist(maps_as_pydicts="strict"))


def shares_done(project):
    units = [unit for record in project.lake.records("serve") for unit in record.get("units", [])]
    return sum(unit["covers"]["part"] == "share" for unit in units)


@pytest.mark.long
def test_nested_rows_arrive_through_killed_loaders_and_a_restarted_server(project, load, cassandra):
    rows = 1_000_000 if IS_SLOW else 40_000
    give(project, NESTED.format(rows))
    project.connection["maxRowsPerSecond"] = rows // 20
    running = project.start()
    wait_for("a share", lambda: shares_done(project) >= 1 or not running.is_alive())
    assert running.kill().code == -signal.SIGKILL

    running, before = project.start("--executors=2"), shares_done(project)
    wait_for("another share", lambda: shares_done(project) > before or not running.is_alive())
    os.kill(running.executors()[0], signal.SIGKILL)
    cassandra.stop()
    assert running.is_alive() and shares_done(project) < 10
    cassandra.start()
    report = running.wait(900).step
    assert 0 < report["rowsReused"] < report["rowsRead"] == report["rowsWritten"] == rows
    assert report["retries"] > 1 and len(report["executors"]) >= 2

    is_equal = by_id(cassandra.rows(f"SELECT * FROM {load['table']}")) == given(project)
    assert is_equal
    # What was written twice was written at the same instant, and NULL was not written at all.
    times = cassandra.rows(f"SELECT writetime(lines) AS time FROM {load['table']}")
    assert len({row["time"] for row in times}) == 1 and cassandra.tombstones(load["table"]) == 0
    assert project.start(command="verify").wait(900).json["equal"]
    again = project.run().step
    assert again["outcome"] == "upToDate" and again["datasets"][0]["rows"] == rows


def test_a_later_load_makes_tombstones_only_for_values_that_are_gone(project, load, cassandra):
    give(project, "SELECT i AS id, CASE WHEN i < 10 THEN 'old' END AS note FROM range(100) t(i)")
    assert project.run().step["rowsWritten"] == 100
    give(project, "SELECT i AS id, CASE WHEN i < 7 THEN 'new' END AS note FROM range(100) t(i)")
    for arguments in [[], ["--again"]]:
        assert project.run(*arguments).step["outcome"] == "published"
        assert by_id(cassandra.rows(f"SELECT * FROM {load['table']}")) == given(project)
        assert cassandra.tombstones(load["table"]) == 3


def test_a_new_table_has_each_type_and_its_clustering(project, load, cassandra):
    give(
        project,
        """SELECT 1::smallint AS id, n AS "Line ""no""\", true AS flag, 1.5::float AS single,
        -1e300::double AS wide, -12345678901234567890.123::decimal(38,3) AS exact, '\\xff'::blob AS raw,
        date '1969-12-31' AS day, timestamptz '1969-12-31 23:59:59.999Z' AS instant FROM range(3) t(n)""",
    )
    load["clusterBy"] = ['Line "no" desc']
    [statement] = project.run(command="plan").step["load"]["statements"]
    assert statement.endswith(
        'PRIMARY KEY (("id"), "Line ""no""")) WITH CLUSTERING ORDER BY ("Line ""no""" DESC)'
    )
    assert project.run().step["rowsWritten"] == 3
    instant = datetime.datetime(1969, 12, 31, 23, 59, 59, 999000)
    rest = (Date(-1), Decimal("-12345678901234567890.123"), True, instant, b"\xff", 1.5, -1e300)
    found = cassandra.session.execute(f"SELECT * FROM {load['table']}")
    assert [tuple(row) for row in found] == [(1, n, *rest) for n in [2, 1, 0]]


def test_a_table_of_someone_elses_design_takes_what_fits(project, load, cassandra):
    keyspace, key = load["table"].split(".")[0], uuid.uuid4()
    cassandra.session.execute(f"CREATE TYPE {keyspace}.place (city text, zip int, extra text)")
    cassandra.session.execute(f"""CREATE TABLE {load["table"]} (id uuid PRIMARY KEY, host inet, at time, big varint,
        exact decimal, micros bigint, tags set<text>, items list<int>, none list<int>, names frozen<map<text, int>>,
        home frozen<place>, pair tuple<int, text>, theirs text)""")
    give(
        project,
        f"""SELECT '{key}' AS "ID", '10.0.0.1/32' AS host, '23:59:59.000001' AS "at", '-1{"0" * 40}' AS big,
        '1e-130' AS exact, timestamp '1970-01-01 00:00:00.000007' AS micros, ['b', 'a'] AS tags, [2, 2, 1] AS items,
        []::int[] AS "none", MAP {{'z': 1, 'a': 2}} AS "names", {{'zip': 7, 'city': 'Seoul'}} AS home, {{'a': 1, 'b': 'x'}} AS pair""",
    )
    del load["key"]
    for arguments in [[], ["--again"]]:
        assert "`tags` of" in "".join(project.run(*arguments).step["warnings"])
    [row] = cassandra.rows(f"SELECT * FROM {load['table']}")
    assert row == {
        "id": key,
        "host": "10.0.0.1",
        "at": Time("23:59:59.000001"),
        "big": -(10**40),
        "exact": Decimal("1e-130"),
        "micros": 7,
        "tags": ["a", "b"],
        "items": [2, 2, 1],
        "none": None,
        "names": {"z": 1, "a": 2},
        "home": {"city": "Seoul", "zip": 7, "extra": None},
        "pair": (1, "x"),
        "theirs": None,
    }
    assert project.run(command="verify").json["equal"]


def test_a_resumed_load_doubles_no_list_and_notices_an_emptied_table(project, load, cassandra):
    cassandra.session.execute(
        f"CREATE TABLE {load['table']} (id bigint PRIMARY KEY, items list<bigint>, note text)"
    )
    give(
        project,
        "SELECT i AS id, [i, i] AS items, sha256(i::text) || sha256(i || '.') AS note FROM range(12000) t(i)",
    )
    for is_emptied in [False, True]:
        project.connection["maxRowsPerSecond"] = 4000
        running = project.start("--again")
        wait_for("a share", lambda: shares_done(project) >= 1)
        wait_for(
            "the next one to begin",
            lambda: cassandra.rows(f"SELECT id FROM {load['table']} WHERE id = 4200"),
        )
        running.kill()
        if is_emptied:
            cassandra.session.execute(f"TRUNCATE {load['table']}")
        del project.connection["maxRowsPerSecond"]
        assert (project.run().step["rowsReused"] == 0) == is_emptied
        assert by_id(cassandra.rows(f"SELECT * FROM {load['table']}")) == given(project)


def test_a_load_whose_input_is_compacted_before_it_resumes_loses_no_row(project, load, cassandra):
    output = {"format": "delta", "mode": "append"}
    project.spec["steps"].insert(
        0, {"name": "kept", "sql": "SELECT * FROM given", "output": output}
    )
    load["from"] = "kept"
    for part in [2, 0, 3, 1]:
        give(project, f"SELECT i * 4 + {part} AS id FROM range(4000) t(i)")
        assert project.run("--step=kept").step
    project.connection["maxRowsPerSecond"] = 4000
    running = project.start("--step=serve")
    wait_for("rows", lambda: shares_done(project) >= 1)
    running.kill()
    del project.connection["maxRowsPerSecond"]
    output |= {"compactAfter": 2, "retention": "0s"}
    steps = project.run().steps
    assert (
        steps["kept"]["datasets"][0]["files"] == 1 and "compacted" in steps["serve"]["warnings"][0]
    )
    assert set(by_id(cassandra.rows(f"SELECT id FROM {load['table']}"))) == set(range(16000))


def test_text_is_judged_as_the_value_that_it_becomes(project, load, cassandra):
    cassandra.session.execute(
        f"CREATE TABLE {load['table']} (id uuid PRIMARY KEY, at time, far text)"
    )
    key = uuid.uuid4()
    for columns, reason, words in [
        (f"unnest(['{key}', upper('{key}')]) AS id", "RowRefused", f"2 rows have id={key}"),
        ("'seven' AS id", "Unrepresentable", "holds `seven`, which is no uuid"),
        (f"'{key}' AS id, '12:00:00+09' AS \"at\"", "Unrepresentable", "which is no time"),
        (f"'{key}' AS id, date '5000000-01-01' AS far", "Unrepresentable", "which has no text"),
    ]:
        give(project, f"SELECT {columns}")
        assert words in project.run().failure(reason)


def test_verify_names_the_keys_that_differ(project, load, cassandra):
    give(project, NESTED.format(500))
    project.run(command="verify").failure("NotPublished")
    assert project.run().step
    for change in [
        "DELETE FROM {} WHERE id = 3",
        "UPDATE {} SET counts = {{'x': 1}} WHERE id = 4",
        "INSERT INTO {} (id) VALUES (900)",
    ]:
        cassandra.session.execute(change.format(load["table"]))
    ended = project.run(command="verify")
    [table] = ended.json["steps"][0]["tables"]
    assert ended.code == 1 and table["differences"] == [
        {"key": "id=3", "kind": "missing"},
        {"key": "id=4", "kind": "different", "columns": ["counts"]},
        {"key": "id=900", "kind": "extra"},
    ]


@pytest.mark.parametrize(
    ("query", "reason", "words"),
    [
        ("SELECT 1 AS id, NULL::int AS k", "RowRefused", "the row with id=1, k=NULL: `k` is NULL"),
        ("SELECT 1 AS id, 2 AS k FROM range(3)", "RowRefused", "3 rows have id=1, k=2"),
        (
            "SELECT 1 AS id, 2 AS k, repeat('x', 17000000) AS t",
            "RowRefused",
            "id=1, k=2: it has 17000008 bytes, and the servers take 16Mi",
        ),
        ("SELECT '' AS id, 2 AS k", "RowRefused", "id=, k=2: it is refused: Key may not be empty"),
        ("SELECT repeat('k', 70000) AS id, 2 AS k", "RowRefused", "kkk…, k=2: it is refused"),
        (
            "SELECT 1 AS id, 2 AS k, [1, NULL] AS t",
            "RowRefused",
            "id=1, k=2: `t` has NULL among its items",
        ),
        (
            "SELECT 1 AS id, 2 AS k, {'at': timestamp '2020-01-01 00:00:00.0001'} AS t",
            "Unrepresentable",
            "id=1, k=2: `t.at` holds 2020-01-01T00:00:00.000100",
        ),
    ],
)
def test_a_row_that_cassandra_cannot_hold_fails_with_its_key(
    project, load, cassandra, query, reason, words
):
    give(project, query)
    load["clusterBy"] = ["k"]
    assert words in project.run().failure(reason)
    assert cassandra.rows(f"SELECT * FROM {load['table']}") == []


def test_what_does_not_fit_the_table_fails_in_plan(project, load, cassandra):
    table = load["table"]
    cassandra.session.execute(f"CREATE TABLE {table} (id int PRIMARY KEY, note list<int>)")
    for query, change, words in [
        (
            "SELECT 1 AS id, ['x'] AS note",
            {},
            "column `note` holds string, which does not fit the table's int",
        ),
        (
            "SELECT 1 AS id, [1] AS notes",
            {},
            f"column `notes` is not in table {table}; did you mean `note`?",
        ),
        ("SELECT [1] AS note", {}, f"`given` has no column `id`, which is in the key of {table}"),
        ("SELECT 1 AS id, [1] AS note", {"key": ["note"]}, "has the key [id]"),
        ("SELECT 1 AS id", {"key": [], "table": f"{table}2"}, "Give load.key"),
        ("SELECT 1 AS id", {"table": "nowhere.t"}, "there is no keyspace `nowhere`"),
    ]:
        give(project, query)
        load |= change
        assert words in project.run(command="plan").failure("TargetMismatch")


def test_tls_logins_rights_and_consistency(project, load, cassandra):
    give(project, "SELECT 1 AS id")
    project.connection["url"] = f"cassandra://localhost:{cassandra.port}?sslmode=verify-full"
    assert "`ca.crt`" in project.run().failure("TargetRefused")
    project.secrets["db"]["ca.crt"] = cassandra.authority.certificate
    assert project.run().step["rowsWritten"] == 1
    project.connection["url"] = f"{cassandra.url}?sslmode=verify-full"
    assert "not valid for name" in project.run().failure("TargetRefused")

    project.connection["url"], project.secrets["db"]["password"] = cassandra.url, "wrong-password"
    ended = project.run()
    assert "incorrect" in ended.failure("TargetRefused") and "wrong-password" not in ended.errors
    cassandra.session.execute(
        "CREATE ROLE reader WITH PASSWORD = 'wrong-password' AND LOGIN = true"
    )
    project.secrets["db"]["username"] = "reader"
    assert "no MODIFY permission" in project.run().failure("TargetRefused")

    project.secrets["db"] = dict(LOGIN)
    load |= {"consistency": "two", "stallTimeout": "1s"}
    assert "Cannot achieve consistency level TWO" in project.run().failure("TargetUnavailable")
    project.connection["url"] = f"cassandra://127.0.0.1:{free_port()}"
    assert "Connection refused" in project.run().failure("TargetUnavailable")


def test_the_example_loads_one_gzip_file_minus_another(project, cassandra):
    keyspace = estate.example("subtract-into-cassandra", project, cassandra)
    seen, handled = ([f"{n * step % 5000:06}" for n in range(4000)] for step in [2, 3])
    (project.folder / "input").mkdir()
    for name, ids in [("seen", seen), ("handled", handled)]:
        (project.folder / f"input/{name}.txt.gz").write_bytes(
            gzip.compress("\n".join(ids).encode())
        )
    assert project.run().steps["serve"]["rowsWritten"] == len(set(seen) - set(handled)) > 0
    assert set(by_id(cassandra.rows(f"SELECT id FROM {keyspace}.remaining"))) == set(seen) - set(
        handled
    )


def test_rows_expire_together(project, load, cassandra):
    give(project, "SELECT i AS id, 'x' AS note FROM range(50) t(i)")
    load["ttl"] = "30d"
    assert project.run().step
    left = [row["left"] for row in cassandra.rows(f"SELECT ttl(note) AS left FROM {load['table']}")]
    assert 30 * 86400 - 600 < min(left) <= max(left) <= min(30 * 86400, min(left) + 2)

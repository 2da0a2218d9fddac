"""Each row once, whatever the key and the names."""

import random
import uuid
from datetime import date, timedelta

import pytest

from harness.samples import assert_same_events, make_events

pytestmark = pytest.mark.on("all")
seeded = random.Random(5)
ROWS = 1200


def range_sizes(project):
    units = project.lake.records()[-1]["version"]["units"]
    return [scanned["rows"] for unit in units for scanned in unit["covers"]["ranges"]]


def dump_by(db, project, columns, keys, chunk_rows, primary=False):
    """Dumps numbered rows by a key, checks that each came once, and gives the ranges' sizes."""
    rows = [(n, *key) for n, key in enumerate(keys)]
    seeded.shuffle(rows)
    db.table("t", {"n": "int", **columns}, rows, list(columns) if primary else [])
    project.dump |= {"chunkRows": chunk_rows, "tables": [{"name": "t", "splitBy": list(columns)}]}
    assert project.run().step["rowsWritten"] == len(rows)
    assert project.lake.duckdb("raw/t", "SELECT n FROM t ORDER BY n") == [
        (n,) for n in range(len(rows))
    ]
    sizes = range_sizes(project)
    # SQLite's primary keys may hold NULL, and those rows are a range of their own.
    if primary and db.kind == "sqlite":
        sizes.remove(0)
    return sizes


@pytest.mark.parametrize(
    ("ids", "chunk_rows", "sizes"),
    [
        (range(1, 13), 4, [4, 4, 4]),
        ([-(2**63), -(2**63) + 1, 0, 2**63 - 2, 2**63 - 1], 2, [1, 2, 2]),
        ([*range(999), 2**62], 100, [100] * 10),
    ],
    ids=["one to twelve", "both ends", "one far off"],
)
def test_integers_give_even_ranges_with_no_overflow_and_none_empty(
    db, project, ids, chunk_rows, sizes
):
    assert (
        sorted(dump_by(db, project, {"k": "bigint"}, [(k,) for k in ids], chunk_rows, True))
        == sizes
    )


KEYS = {
    "uuid": ({"k": "uuid"}, lambda n: (str(uuid.UUID(int=seeded.getrandbits(128), version=4)),)),
    "date": ({"k": "date"}, lambda n: (str(date(1990, 1, 1) + timedelta(n * n // 50 + n)),)),
    "two orgs": ({"org": "int", "k": "int"}, lambda n: (n % 2, n)),
    "text and number": (
        {"org": "text", "k": "decimal(9,2)"},
        lambda n: ("o'\\한"[: n % 4 + 1], f"{n}.25"),
    ),
}


@pytest.mark.parametrize("key", KEYS)
def test_other_keys_give_ranges_of_like_size(db, project, key):
    columns, make = KEYS[key]
    sizes = dump_by(db, project, columns, [make(n) for n in range(ROWS)], 100, True)
    assert sizes == [100] * 12


def test_text_under_a_collation_that_ignores_case(db, project):
    words = ["".join(seeded.choices("aAbBéE zZ_-'", k=3)) + "x" for _ in range(ROWS)]
    assert len(dump_by(db, project, {"k": "caseless"}, [(word,) for word in words], 50)) > 10


def test_rows_with_null_in_the_key_are_read_too(db, project):
    keys = [(seeded.choice([None, n]), seeded.choice([None, n, n])) for n in range(ROWS)]
    assert len(dump_by(db, project, {"a": "int", "b": "int"}, keys, 100)) > 3


def test_a_key_that_most_rows_share(db, project):
    assert (
        max(
            dump_by(
                db, project, {"k": "int"}, [(n if n % 10 == 0 else 555,) for n in range(ROWS)], 20
            )
        )
        > 1000
    )


@pytest.mark.on("servers")
def test_a_large_integer_key_with_gaps_is_cut_from_samples(db, project):
    make_events(db, 300_000)
    db.sql(
        "UPDATE events SET id = id * 1000000 WHERE id > 299000",
        "UPDATE events SET id = -id * 99 WHERE id < 1000",
    )
    project.dump |= {"chunkRows": 50_000, "tables": [{"name": "events", "splitBy": ["id"]}]}
    assert project.run().step["files"] == 1
    assert_same_events(db, project.lake)
    sizes = range_sizes(project)
    assert 5 <= len(sizes) <= 20 and max(sizes) <= 150_000, sizes


def test_an_empty_table_is_one_file_with_the_schema(db, project):
    db.table("t", {"id": "int", "note": "text"}, [], ["id"])
    assert project.run().step["files"] == 1
    table = project.lake.arrow("raw/t")
    assert (table.num_rows, table.column_names) == (0, ["id", "note"])


@pytest.mark.parametrize("consistency", ["snapshot", "perChunk"])
def test_a_table_with_no_key_and_a_view_are_read_whole(db, project, consistency):
    db.table("t", {"n": "int"}, [(n // 2,) for n in range(ROWS)])
    db.sql(f"CREATE VIEW {db.quote('v')} AS SELECT * FROM {db.quote('t')}")
    project.dump |= {
        "chunkRows": 300,
        "consistency": consistency,
        "tables": [{"name": "t"}, {"name": "v"}],
    }
    assert project.run().code == 0
    for name in "tv":
        assert project.lake.duckdb(f"raw/{name}", "FROM t ORDER BY n") == [
            (n // 2,) for n in range(ROWS)
        ]
    if db.kind == "sqlite" or db.kind == "postgres" and consistency == "snapshot":
        assert len(range_sizes(project)) > 3


def test_no_name_escapes_its_sql_or_its_folder(db, project, spark):
    folders = {
        "Orders": "Orders",
        "a.b": "a%2Eb",
        "../up": "%2E%2E%2Fup",
        "주문": "주문",
        "_x=1 *": "%5Fx%3D1%20%2A",
    }
    if db.kind != "oracle":
        folders["q\"`'; --\\"] = "q%22%60%27%3B%20--%5C"
    columns = {"OrderId": "int", "select": "text", "a'b.c/한 ?": "int"}
    for name in folders:
        db.table(name, columns, [(n, name, n) for n in range(5)], ["OrderId", "select"])
    project.dump |= {"chunkRows": 2, "consistency": "perChunk"}
    assert project.run().code == 0 and project.run(command="verify").code == 0
    assert {path.name for path in (project.lake.root / "raw").iterdir()} == set(folders.values())
    assert {path.name for path in project.lake.root.iterdir()} == {"raw", "_lakelift"}
    for name, folder in folders.items():
        frame = spark.read.parquet(str(project.lake.root / "raw" / folder))
        assert frame.columns == list(columns) and sorted(map(tuple, frame.collect())) == [
            (n, name, n) for n in range(5)
        ]


def test_patterns_filters_queries_and_excluded_columns(db, project):
    for name in ["events", "events_old", "audit_log"]:
        make_events(db, 100, name)
    key, events = db.quote("id"), db.quote("events")
    project.dump["chunkRows"] = 10
    project.dump["tables"] = [
        {"name": "*", "excludeColumns": ["payload"]},
        {"name": "audit_*", "skip": True},
        {"name": "events", "where": f"{key} < 3 OR {key} > 60 -- a comment"},
        {
            "name": "tail",
            "query": f"SELECT {key} FROM {events} WHERE {key} > 70;",
            "splitBy": ["id"],
        },
    ]
    report = project.run().step
    assert {d["name"]: d["rows"] for d in report["datasets"]} == {
        "raw.events": 42,
        "raw.events_old": 100,
        "raw.tail": 30,
    }
    assert project.lake.arrow("raw/events").column_names == ["id", "version"]
    assert project.lake.duckdb("raw/events", "SELECT count(DISTINCT id) FROM t") == [(42,)]
    assert project.run(command="verify").code == 0


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"excludeColumns": ["paylod"]}, "has no column `paylod`; did you mean `payload`?"),
        ({"where": "1 = 1) OR (1 = 1"}, "the database refuses its `where`"),
        ({"where": "1 = 1; DELETE FROM events"}, "the database refuses its `where`"),
        ({"query": "DELETE FROM events"}, "table `events`"),
        ({"query": "SELECT nonsense FROM events"}, "the database refuses its `query`"),
    ],
    ids=["column", "brackets", "second statement", "not a select", "bad select"],
)
def test_a_wrong_entry_is_refused_and_changes_nothing(db, project, entry, words):
    make_events(db, 10)
    project.dump["tables"] = [{"name": "events", **entry}]
    ended = project.run()
    assert ended.code == 1 and words in ended.json["error"]["message"], ended.errors
    assert db.sql(f"SELECT count(*) FROM {db.quote('events')}") == [(10,)]


@pytest.mark.on("postgres")
def test_a_sampled_cut_stays_inside_the_keys_type(db, project):
    db.sql(
        "CREATE TABLE t AS SELECT (i * 16500)::int AS id FROM generate_series(1, 130000) i",
        "ALTER TABLE t ADD PRIMARY KEY (id)",
        "ANALYZE t",
    )
    project.dump |= {"chunkRows": 50_000, "consistency": "perChunk"}
    project.connection["maxSessions"] = 1
    assert project.run().step["rowsWritten"] == 130_000


@pytest.mark.on("mariadb")
def test_a_zero_date_in_a_key_is_no_null(db, project):
    db.table("t", {"day": "date NOT NULL"}, [("0000-00-00",), ("2024-00-10",), ("2024-01-01",)])
    project.dump["chunkRows"] = 1
    project.dump["tables"] = [
        {
            "name": "t",
            "query": "SELECT * FROM t",
            "splitBy": ["day"],
            "columnTypes": {"day": "string"},
        }
    ]
    assert project.run().step["rowsWritten"] == 3

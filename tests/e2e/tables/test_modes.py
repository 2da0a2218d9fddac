"""Replacing and appending, in every format."""

import pytest
from deltalake import DeltaTable

from harness.changes import Changes
from harness.tables import by_id, data_files

TYPES = """SELECT 1::bigint AS id, true AS yes, 2::smallint AS small, 1.5::real AS single, 'NaN'::float8 AS "not",
    -12345.678::numeric(9,3) AS short, 1234567890123456789012345678.9::numeric(38,2) AS wide, '한😀'::text AS words,
    '\\x00ff'::bytea AS bytes, date '1600-01-01' AS day, timestamp '2026-01-02 03:04:05.678901' AS local,
    timestamptz '1969-12-31 23:59:59.999999+00' AS instant, ARRAY[1, NULL, 3]::smallint[] AS list"""


def appending(project, **output):
    changes = Changes(project)
    project.output.clear()
    project.output |= {"mode": "append", **output}
    return changes


def test_every_type_reads_in_spark_as_it_does_from_plain_parquet(db, project, kind, table_spark):
    db.sql(
        f"CREATE TABLE t AS {TYPES}",
        "ALTER TABLE t ADD PRIMARY KEY (id)",
        "INSERT INTO t (id) VALUES (2)",
    )
    project.spec["steps"].append({"name": "plain", "dump": {"connection": "db"}})
    project.output |= kind | {"mode": "merge"}
    for _ in range(2):
        assert project.run("--again").code == 0
        plain = table_spark(
            "spark.read.parquet(path).orderBy('id')", path=str(project.lake.root / "plain/t")
        )
        ours = sorted(table_spark.read(project.lake.root / "raw/t"), key=lambda row: row["id"])
        assert repr(ours) == repr(plain)
        assert project.run(command="verify").json["equal"]
        db.sql("UPDATE t SET words = words || '!'")
    if kind["format"] == "hudi":
        # Hudi's own writer reads our files by another way, and copies their rows.
        table = project.lake.root / "raw/t"
        table_spark.view("ours", table)
        options = {
            "hoodie.compact.inline": str("tableType" in kind),
            "hoodie.compact.inline.max.delta.commits": "1",
        }
        options |= {"hoodie.metadata.enable": "false", "hoodie.table.name": "raw_t"}
        # By default it cannot write a list that holds NULL.
        lists = "spark._jsc.hadoopConfiguration().set('parquet.avro.write-old-list-structure', old)"
        table_spark(lists, old="false")
        table_spark.write_hudi(table, "SELECT * FROM ours WHERE id = 2", **options)
        table_spark(lists, old="true")
        assert repr(sorted(table_spark.read(table), key=lambda row: row["id"])) == repr(plain)
        assert project.run("--again").steps["raw"]["datasets"][0]["changes"]["updated"] == 1
        assert project.run(command="verify").json["equal"]


@pytest.mark.on("sqlite")
def test_nested_records_and_their_leftovers_are_tables_too(db, project, kind, table_spark):
    db.table("orders", {"id": "int"}, [(1,), (2,)], ["id"])
    db.table("lines", {"id": "int", "item": "text"}, [(1, "a"), (1, "b"), (9, "stray")])
    children = [{"from": "raw.lines", "as": "lines", "orderBy": ["item"], "orphans": "keep"}]
    nest = {"parent": "raw.orders", "key": ["id"], "children": children}
    output = kind | {"mode": "merge", "key": ["id"]}
    project.spec["steps"].append({"name": "nested", "nest": nest, "output": output})
    assert project.run().steps["nested"]["rowsSetAside"] == 1
    db.sql(
        "DELETE FROM lines WHERE item <> 'a'",
        "ALTER TABLE lines ADD n int DEFAULT 7",
        "DELETE FROM orders WHERE id = 2",
    )
    assert project.run("--again").code == 0
    expected = [{"id": 1, "lines": [{"item": "a", "n": 7}]}, {"id": 2, "lines": []}]
    assert by_id(table_spark.read(project.lake.root / "nested")) == by_id(expected)
    [stray] = table_spark.read(project.lake.root / "nested_leftover/lines")
    assert (stray["item"], stray["n"]) == ("stray", None)
    query = "SELECT lines[1]['n'] FROM nested WHERE id = 1 UNION ALL SELECT count(*) FROM nested_leftover.lines"
    assert sorted(project.run(query, command="query").json["rows"]) == [["1"], ["7"]]


@pytest.mark.on("sqlite")
def test_a_replaced_table_may_be_empty_or_have_other_columns(project, kind, table_spark):
    step = {"name": "raw", "sql": "", "output": kind}
    project.spec["steps"], table = [step], project.lake.root / "raw"
    for sql, expected in [
        ("SELECT 1 AS id WHERE false", []),
        ("SELECT value AS id FROM range(2)", [{"id": 0}, {"id": 1}]),
        (
            "SELECT 'x' AS id, timestamp '2020-01-01' IS NULL AS other",
            [{"id": "x", "other": False}],
        ),
        ("SELECT 1 AS id WHERE false", []),
    ]:
        step["sql"] = sql
        assert project.run().step["datasets"][0]["rows"] == len(expected)
        assert by_id(table_spark.read(table)) == by_id(expected)
        assert len(project.run("SELECT * FROM raw", command="query").json["rows"]) == len(expected)


@pytest.mark.on("sqlite")
def test_small_appends_are_combined(project, kind, table_spark):
    changes = appending(project, partitionBy=["op", "region"], compactAfter=3, **kind)
    for files in [4, 8, 4, 8]:
        changes.add_random(100)
        assert changes.run()["files"] == files
    assert by_id(table_spark.read(changes.table)) == changes.rows
    first, *_, last = (own["version"] for own in changes.versions())
    assert changes.query(
        "SELECT _change_type, count(*) FROM raw GROUP BY 1", f"--since={first}"
    ) == [["insert", "300"]]


@pytest.mark.on("sqlite")
def test_a_delta_append_writes_its_files_once_and_removes_none(project):
    changes = appending(project, format="delta")
    for _ in range(2):
        changes.add_random(10)
        step = project.run().step
    assert step["bytes"] in [path.stat().st_size for path in data_files(changes.table)]
    assert next(DeltaTable(changes.table).history(1))["isBlindAppend"]
    project.output["retention"] = "30d"
    assert project.run().step["outcome"] == "upToDate"


@pytest.mark.on("sqlite")
@pytest.mark.parametrize("partitions", [[], ["op"]], ids=["flat", "partitioned"])
def test_plain_parquet_is_appended_to_and_keeps_one_schema(project, store, partitions):
    changes = appending(project, partitionBy=partitions)
    changes.step["sql"] += " WHERE id > 5"
    changes.add_random(5)
    assert changes.run()["rows"] == 0
    for count in [1, 2]:
        changes.add_random(10)
        assert (changes.run()["rows"], len(data_files(changes.table))) == (10 * count, count)
    kept = data_files(changes.table)
    assert changes.run("--again")["rows"] == 20 and data_files(changes.table) == kept
    changes.add([changes.change("I", 99, colour="red")])
    assert changes.run()["rows"] == 21 and not data_files(changes.table) & kept
    folder = "raw/op=I" if partitions else "raw"
    assert project.lake.arrow(folder)["colour"].to_pylist().count(None) == 20
    assert changes.query("SELECT count(*), count(colour), min(op) FROM raw") == [["21", "1", "I"]]
    assert (changes.table / "_SUCCESS").exists()

    min(data_files(changes.table)).unlink()
    changes.add([changes.change("I", 100, colour="blue")])
    assert "earlier runs' rows are in it" in project.run().failure("InputUnreadable")
    project.output["mode"] = "replace"
    assert changes.run()["rows"] == 22


@pytest.mark.on("sqlite")
def test_a_file_that_has_changed_is_read_again_with_a_warning(project):
    changes = Changes(project, format="delta")
    path = changes.add_random(3)
    changes.run()
    path.write_text(path.read_text() + changes.add_random(1).read_text().splitlines()[1])
    assert "0001.csv was written again" in project.run().step["warnings"][0]
    assert changes.notes() == changes.expected_notes()
    path.write_text(path.read_text().replace(",1,", ",9,", 1))
    assert changes.run()["changes"]["inserted"] == 1


@pytest.mark.on("sqlite")
def test_no_edit_or_housekeeping_appends_a_file_twice(project):
    changes = appending(project, format="delta")
    path = changes.add_random(3)
    changes.run()
    changes.entry["url"] = f"{changes.folder}/*.csv"
    assert changes.run()["rows"] == 3
    project.output["targetFileSize"] = "1Mi"
    assert project.run().step["outcome"] == "upToDate"
    path.write_text(path.read_text() + "\n")
    assert "0001.csv has changed since its rows were appended" in project.run().failure(
        "InputUnreadable"
    )
    path.unlink()
    assert changes.run()["rows"] == 3
    (changes.folder / "empty.csv").touch()
    assert changes.run()["rows"] == 3


@pytest.mark.on("sqlite")
def test_an_appended_table_that_leaves_the_dump_stays(db, project):
    for name in "ab":
        db.table(name, {"id": "int"}, [(1,)])
    project.output["mode"] = "append"
    project.run()
    db.sql("DROP TABLE b")
    assert [own["rows"] for own in project.run("--again").step["datasets"]] == [2, 1]
    assert project.lake.duckdb("raw/b") == [(1,)]


@pytest.mark.on("sqlite")
@pytest.mark.parametrize(
    ("sql", "reason", "words"),
    [
        (
            'SELECT 1 AS id, 2 AS b, 3 AS "unit price"',
            "Unrepresentable",
            "column `unit price`: Hudi takes names of",
        ),
        ("SELECT NULL::int AS id, 1 AS b", "RowRefused", "key column `id` holds NULL"),
        ("SELECT 'x,b:y' AS id, 1 AS b", "RowRefused", "holds x,b:y, which no Hudi key can"),
    ],
)
def test_what_hudi_cannot_hold_is_refused(project, sql, reason, words):
    project.spec["steps"] = [
        {"name": "raw", "sql": sql, "output": {"format": "hudi", "key": ["id", "b"]}}
    ]
    assert words in project.run().failure(reason)
    assert not project.lake.contents()

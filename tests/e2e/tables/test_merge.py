"""Change rows from files, merged into Delta and Hudi tables."""

import json
import os
from datetime import timedelta
from decimal import Decimal

import pytest

from harness.changes import START, Changes
from harness.tables import KINDS, by_id, data_files, delta_rows

pytestmark = pytest.mark.on("sqlite")


@pytest.mark.long
def test_spark_reads_the_expected_table_after_each_round_of_change_files(
    project, kind, store, table_spark
):
    # With partitions, an update can also move a row.
    arranged = {"partitionBy": ["region"]} if store == "s3" else {"sortBy": ["price desc"]}
    changes = Changes(project, 1, targetFileSize="64Ki", **kind, **arranged)
    for counts in [(4000, 300, 100), (0, 200, 150), (700, 400, 300)]:
        rows = len(changes.add_random(*counts).read_text().splitlines()) - 1
        table = changes.run()
        assert by_id(table_spark.read(changes.table)) == changes.rows
        assert (table["rows"], sum(table["changes"].values())) == (len(changes.rows), rows)
    north = {key: row for key, row in changes.rows.items() if row["region"] == "a/b=100%"}
    wanted = {key: row for key, row in north.items() if key > 2000 and row["price"] < 5000}
    found = table_spark.read(changes.table, "region = 'a/b=100%' AND id > 2000 AND price < 5000")
    assert wanted and by_id(found) == wanted
    assert changes.notes() == changes.expected_notes()
    assert any(".log." in path.name for path in data_files(changes.table)) == ("tableType" in kind)
    assert not [path for path in project.lake.strays() if path.startswith("_lakelift/changes")]


def test_many_seeded_rounds_keep_files_near_the_target_size(project, kind):
    changes = Changes(project, 2, targetFileSize="64Ki", retention="0s", **kind)
    for _ in range(10):
        changes.add_random(*(changes.random.randrange(1, most) for most in [900, 200, 200]))
        table = changes.run()
        assert changes.notes() == changes.expected_notes()
        sizes = sorted(path.stat().st_size for path in data_files(changes.table))
        assert (table["files"], table["bytes"]) == (len(sizes), sum(sizes))
        assert all(32 << 10 <= size <= 100 << 10 for size in sizes[2:]), sizes
    assert len(sizes) > 3


def test_a_merge_rewrites_only_the_files_that_it_touches(project, kind):
    changes = Changes(project, targetFileSize="64Ki", **kind)
    changes.add_random(8000)
    assert changes.run()["files"] > 4
    before = data_files(changes.table)
    changes.add([changes.change("U", 3000), changes.change("D", 3001)])
    assert changes.run()["changes"] == {"inserted": 0, "updated": 1, "deleted": 1, "skipped": 0}
    assert len(data_files(changes.table) - before) == 1
    assert changes.notes() == changes.expected_notes()


def test_rows_that_are_there_already_make_no_version(project, kind):
    changes = Changes(project, **kind)
    rows = [changes.change("I", key) for key in range(1, 50)]
    changes.add(rows)
    first = changes.run()
    assert project.run().step["outcome"] == "upToDate"
    changes.add(rows + rows)
    again = changes.run()
    assert (again["version"], again["changes"]["skipped"]) == (first["version"], 98)


def test_a_late_older_change_neither_overwrites_a_row_nor_brings_one_back(project, kind):
    changes = Changes(project, **kind)
    changes.add([changes.change("I", key) for key in [1, 2, 3]])
    late = [changes.change(op, key) for op, key in [("U", 1), ("U", 2), ("D", 3), ("I", 4)]]
    changes.add([changes.change(op, key) for op, key in [("U", 1), ("D", 2), ("U", 3), ("D", 4)]])
    changes.run()
    # A deleted key is remembered through runs that have nothing to do with it.
    changes.add([changes.change("I", 9)])
    changes.run()
    changes.add(late)
    assert changes.run()["changes"]["skipped"] == 4
    assert changes.notes() == changes.expected_notes() and sorted(changes.rows) == [1, 3, 9]
    changes.add([changes.change("I", 2)])
    assert changes.run()["changes"]["inserted"] == 1


def test_a_deleted_key_is_forgotten_after_its_window(project):
    changes = Changes(project, format="delta", rememberDeletes="0s")
    late = changes.change("I", 1)
    changes.add([changes.change("D", 1), changes.change("I", 2)])
    changes.run()
    changes.add([late])
    assert changes.run()["changes"]["inserted"] == 1


def test_bad_changes_are_refused_before_anything_is_committed(project, kind):
    changes = Changes(project, **kind)
    changes.add_random(10)
    changes.run()
    before, row = project.lake.contents(), changes.rows[3] | {"at": START + timedelta(days=1)}
    for rows, words in [
        ([row, row | {"id": None}], "key column `id` is NULL in the row with op=I, at=2026-01-02"),
        ([row, row | {"note": "other"}], "two changes to id=3, both with at=2026-01-02T00:00:00"),
        ([row, row | {"op": "D"}], "Add a column that orders them to output.latestBy"),
    ]:
        bad = changes.add(rows)
        assert words in project.run().failure("RowRefused")
        assert project.lake.contents() == before
        bad.unlink()
    del project.output["latestBy"]
    bad = changes.add([row, changes.change("U", 3)])
    assert "nothing says which is later" in project.run().failure("RowRefused")
    bad.write_text(bad.read_text().replace(",3,", ",11,", 1))
    assert changes.run()["changes"] == {"inserted": 1, "updated": 1, "deleted": 0, "skipped": 0}


@pytest.mark.parametrize(
    ("output", "words"),
    [
        ({"key": ["idd"]}, "key: there is no column `idd`; did you mean `id`?"),
        ({"latestBy": ["when"]}, "output.latestBy: there is no column `when`"),
        ({"deleteWhen": "opp = 'D'"}, "output.deleteWhen: Schema error: No field named opp"),
        ({"deleteWhen": "op"}, "output.deleteWhen: it is not true or false"),
        ({"partitionBy": ["price"]}, "column `price` is of type decimal(18,2)"),
    ],
)
def test_plan_finds_the_fields_that_fit_no_column(project, output, words):
    Changes(project, format="delta", **output).add_random(3)
    for command in ["plan", "run"]:
        assert words in project.run(command=command).failure("QueryFailed")
    assert not project.lake.contents()


def test_added_and_widened_columns_follow_the_source(project, kind, table_spark):
    changes = Changes(project, targetFileSize="64Ki", **kind)
    changes.entry["columnTypes"] = {"id": "int", "price": "decimal(8,2)"}
    changes.add_random(4000, 10, 10)
    changes.run()
    # One run takes a file from before the column was added, and one from after.
    changes.add_random(0, 5)
    changes.add([changes.change("U", 7, colour="red")])
    changes.run()
    expected = {key: {"colour": None} | row for key, row in changes.rows.items()}
    assert by_id(table_spark.read(changes.table)) == expected
    changes.entry["columnTypes"] = {"id": "bigint", "price": "decimal(20,4)"}
    changes.add([changes.change("I", 2**40, price=Decimal("1234567890.1234"), colour="blue")])
    changes.run()
    assert by_id(table_spark.read(changes.table)) == expected | {2**40: changes.rows[2**40]}


def test_any_other_change_of_schema_stops_and_is_named(project, kind):
    changes = Changes(project, **kind)
    changes.add_random(10)
    changes.run()
    before = project.lake.contents()
    for sql, words in [
        ("SELECT * EXCLUDE (note) FROM changes", "column `note` is gone"),
        ("SELECT * REPLACE (id::int AS id) FROM changes", "`id` was bigint and is now int"),
        (
            "SELECT * REPLACE (price::text AS price) FROM changes",
            "was decimal(18,2) and is now string",
        ),
    ]:
        changes.step["sql"] = sql
        assert words in project.run().failure("SchemaChanged")
    changes.step["sql"], project.output["partitionBy"] = "SELECT * FROM changes", ["region"]
    assert "partitionBy was [] and is now [region]" in project.run().failure("SchemaChanged")
    changes.step["output"] = {}
    assert f"holds {kind['format']}, and output.format is parquet" in project.run().failure(
        "SchemaChanged"
    )
    assert project.lake.contents() == before


def test_types_guessed_from_the_first_files_stay(project):
    changes = Changes(project, format="delta")
    changes.add_random(5)
    changes.run()
    changes.add([changes.change("U", 1, note="123", price=Decimal(7), region=None)])
    changes.run()
    assert by_id(delta_rows(changes.table)) == changes.rows


def test_a_merge_that_is_larger_than_memory_spills(project):
    rows = "SELECT value % 100000 AS id, value AS at, repeat(md5(value::text), 8) AS text FROM range({})"
    step = {"name": "raw", "sql": rows.format("130000"), "output": project.output}
    project.output |= {"format": "delta", "mode": "merge", "key": ["id"], "latestBy": ["at"]}
    project.spec["steps"] = [step]
    assert project.run("--memory=256Mi").step["datasets"][0]["changes"]["skipped"] == 30_000
    step["sql"] = rows.format("120000, 230000")
    assert project.run("--memory=256Mi").step["datasets"][0]["changes"]["updated"] == 100_000
    times = delta_rows(project.lake.root / "raw", columns=["at"])
    assert sorted(row["at"] for row in times) == list(range(130_000, 230_000))


def test_an_erased_row_is_in_no_file_once_the_retention_has_passed(project, kind):
    changes = Changes(project, compression="none", **kind)
    changes.add([changes.change("I", 1, note="zzz-private"), changes.change("I", 2)])
    changes.run()
    changes.add([changes.change("D", 1)])
    first = changes.run() and changes.versions()[0]["version"]

    def holders():
        files = (path for path in project.lake.root.rglob("*") if path.is_file())
        return [path for path in files if b"zzz-private" in path.read_bytes()]

    assert holders() and changes.notes(f"--as-of={first}")[1] == "zzz-private"
    project.output["retention"] = "0s"
    assert project.run().step["outcome"] == "upToDate"
    assert not holders() and len(changes.versions()) == 1
    assert changes.notes() == changes.expected_notes()
    ended = project.run("SELECT * FROM raw", f"--as-of={first}", command="query")
    assert f"does not have version {first}, or has it no longer" in ended.failure("InputUnreadable")


def test_merge_on_read_logs_are_compacted_and_old_slices_cleaned(project, table_spark):
    changes = Changes(project, compactAfter=2, **KINDS["mor"])
    changes.add_random(300)
    first = changes.run()["version"]
    optimised = {"hoodie.datasource.query.type": "read_optimized"}
    for is_compacted in [False, True]:
        changes.add_edits(30)
        changes.run()
        assert (by_id(table_spark.read(changes.table, **optimised)) == changes.rows) == is_compacted
    assert [own["operation"] for own in changes.versions()] == ["UPSERT"] * 3 + ["COMPACT"]
    # New rows fill a small file, along with its logs.
    changes.add_edits(30)
    changes.run()
    changes.add_random(20, 30, 30)
    changes.run()
    assert by_id(table_spark.read(changes.table)) == changes.rows
    project.output["retention"] = "0s"
    changes.run()
    assert len(data_files(changes.table)) == 1
    assert by_id(table_spark.read(changes.table)) == changes.rows
    with pytest.raises(Exception, match="Cleaner cleaned up the timestamp of interest"):
        table_spark.read_as_of(changes.table, first)


def test_a_long_delta_log_gets_checkpoints_and_statistics(project, table_spark):
    changes = Changes(project, format="delta")
    for _ in range(12):
        changes.add_random(5, 2, 1)
        changes.run()
    log = changes.table / "_delta_log"
    assert [path.name[:20] for path in log.glob("*.checkpoint.parquet")] == [f"{10:020}"]
    assert by_id(table_spark.read(changes.table)) == changes.rows
    actions = map(json.loads, (log / f"{11:020}.json").read_text().splitlines())
    [stats] = [
        json.loads(own["add"]["stats"], parse_float=Decimal) for own in actions if "add" in own
    ]
    for column in ["id", "price", "note"]:
        values = [row[column] for row in changes.rows.values()]
        assert (stats["minValues"][column], stats["maxValues"][column]) == (
            min(values),
            max(values),
        )
    project.output["retention"] = "0s"
    changes.run()
    assert by_id(delta_rows(changes.table)) == changes.rows
    assert by_id(table_spark.read(changes.table)) == changes.rows


def test_executors_read_only_the_new_files(project):
    changes = Changes(project, format="delta", targetFileSize="64Ki")
    for counts in [(6000, 0, 0), (3000, 2000, 500)]:
        rows = len(changes.add_random(*counts).read_text().splitlines()) - 1
        step = project.run("--executors=2").step
        assert step["executors"] and step["rowsRead"] == rows
        assert changes.notes() == changes.expected_notes()


def test_a_row_that_comes_back_in_the_second_of_its_delete_is_kept(project):
    changes = Changes(project, format="delta")
    changes.add([changes.change("I", 2), deleted := changes.change("D", 1)])
    changes.run()
    changes.add([deleted | {"op": "I"}])
    assert changes.run()["changes"]["inserted"] == 1
    changes.add([deleted | {"at": None}])
    assert "latestBy column `at` is NULL in the row with op=D" in project.run().failure(
        "RowRefused"
    )


def test_a_deleted_key_leaves_storage_even_if_nothing_more_is_merged(project):
    changes = Changes(project, format="delta")
    changes.add([changes.change("I", 2), changes.change("D", 1)])
    changes.run()
    keys = project.lake.root / "_lakelift/positions/raw"
    assert project.run().code == 0 and list(keys.glob("*.parquet"))
    project.output["rememberDeletes"] = "1ms"
    assert project.run().step["outcome"] == "upToDate" and not list(keys.glob("*.parquet"))


def test_a_key_that_was_appended_twice_becomes_one_row(project, kind):
    step = {"name": "raw", "sql": "SELECT 1 AS id, unnest(['a', 'b']) AS note"}
    step["output"] = (
        kind | {"mode": "append"} | ({"key": ["id"]} if kind["format"] == "hudi" else {})
    )
    project.spec["steps"] = [step]
    project.run()
    step |= {
        "sql": "SELECT 1 AS id, 'z' AS note",
        "output": kind | {"mode": "merge", "key": ["id"]},
    }
    assert project.run().step["datasets"][0]["rows"] == 1
    assert project.run("SELECT * FROM raw", command="query").json["rows"] == [["1", "z"]]


def test_no_type_is_settled_and_no_value_nulled_by_a_file_that_lacks_it(project):
    changes = Changes(project, format="delta")
    header = changes.folder / "0.csv"
    header.write_text("op,at,id\n")
    assert "have no row yet" in project.run().failure("InputUnreadable")
    header.unlink()
    changes.add([changes.change("I", 1, rank=None)])
    changes.run()
    bad = changes.add([changes.change("I", 2, rank=10)])
    assert "column `rank` was string and is now bigint" in project.run().failure("SchemaChanged")
    changes.entry["columnTypes"] = {"rank": "string"}
    changes.add([changes.change("U", 1)])
    os.utime(bad, (2**31, 2**31))
    assert (
        "0003.csv: its columns are op, at, id, region, price, note, and"
        in project.run().failure("InputUnreadable")
    )


def test_cleaning_leaves_files_that_are_not_the_tables(project, kind):
    changes = Changes(project, retention="0s", **kind)
    changes.add_random(3)
    changes.run()
    theirs = changes.table / "export_20240101120000.csv"
    theirs.write_text("theirs")
    changes.add_edits(2)
    changes.run()
    assert theirs.exists()

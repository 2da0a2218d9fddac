"""Tables that Spark wrote, and tables of ours that others write to."""

import json
import os
import signal

import pyarrow
import pytest
from deltalake import DeltaTable, write_deltalake

from harness.changes import Changes
from harness.machine import IS_SLOW, wait_for
from harness.tables import KINDS, by_id, delta_rows

pytestmark = pytest.mark.on("sqlite")

ROWS = """SELECT id, cast(id % 3 AS int) AS part, concat('{note}', id) AS note,
    cast(id / 7 AS decimal(12,3)) AS price, timestamp'1999-12-31 23:59:59.123456' AS at,
    date_add(date'2020-01-01', cast(id AS int)) AS day, map('k', id) AS tags,
    array(named_struct('n', id, 'word', 'x'{more})) AS lines FROM range({ids})"""
EXTRA = ", 'extra', nullif(id, 305)"


def rows(ids, note="first", more=""):
    return ROWS.format(ids=ids, note=note, more=more)


def copied(project, table, form, **entry):
    """The table as a step reads it, and as Spark then reads that step's plain Parquet."""
    project.spec["files"] = [{"name": "theirs", "url": str(table), "format": form, **entry}]
    project.spec["steps"] = [{"name": "copy", "sql": "SELECT * FROM theirs"}]
    assert project.run().step["outcome"] == "published"
    return str(project.lake.root / "copy")


def assert_read_alike(project, spark, table, form, expected, **entry):
    ours = spark("spark.read.parquet(path)", path=copied(project, table, form, **entry))
    assert expected and by_id(ours) == by_id(expected)


@pytest.mark.long
@pytest.mark.parametrize("is_mapped", [False, True], ids=["plain", "vectors_and_mapping"])
def test_a_delta_table_that_spark_wrote_and_updated_is_read(project, table_spark, is_mapped):
    table = project.folder / "their table"
    name, settings = f"delta.`{table}`", "delta.checkpointInterval = 2, "
    mapped = "delta.enableDeletionVectors = true, delta.columnMapping.mode = 'name'"
    settings += mapped if is_mapped else "delta.enableChangeDataFeed = true"
    table_spark.sql(
        f"CREATE TABLE {name} USING delta PARTITIONED BY (part) TBLPROPERTIES ({settings}) AS {rows(300)}",
        f"UPDATE {name} SET note = 'second' WHERE id % 10 = 0",
        f"DELETE FROM {name} WHERE id % 7 = 0",
    )
    gone = table_spark.read(table, "id % 7 = 0", versionAsOf=1)
    feed = [row | {"_change_type": "delete"} for row in gone]
    if not is_mapped:
        feed = table_spark.read(table, readChangeFeed="true", startingVersion=2)
    ours = table_spark("spark.read.parquet(path)", path=copied(project, table, "delta", since=1))
    assert by_id(ours) == by_id([{name: row[name] for name in ours[0]} for row in feed])
    assert bool(list(table.glob("deletion_vector*"))) == is_mapped

    append = "spark.sql(query).write.format('delta').option('mergeSchema', True).mode('append').save(path)"
    table_spark(append, query=rows("300, 310", more=EXTRA), path=str(table))
    if is_mapped:
        table_spark.sql(f"ALTER TABLE {name} RENAME COLUMN note TO remark")
    assert_read_alike(project, table_spark, table, "delta", table_spark.read(table))
    assert_read_alike(
        project, table_spark, table, "delta", table_spark.read_as_of(table, "1"), asOf=1
    )


@pytest.mark.long
@pytest.mark.parametrize("table_type", ["COPY_ON_WRITE", "MERGE_ON_READ"])
def test_a_hudi_table_that_spark_wrote_and_updated_is_read(project, table_spark, table_type):
    table = project.folder / "theirs"
    options = {"hoodie.datasource.write.table.type": table_type}
    options["hoodie.datasource.write.partitionpath.field"] = "part"
    table_spark.write_hudi(table, rows(300), **options)
    table_spark.write_hudi(table, rows("280, 320", "second", EXTRA), **options)
    before = table_spark.read(table)
    [*_, second] = sorted(
        {row["_hoodie_commit_time"] for row in table_spark.read(table, leading=True)}
    )
    table_spark.write_hudi(table, rows("0, 300, 7", more=EXTRA), "delete", **options)
    after = table_spark.read(table)
    assert_read_alike(project, table_spark, table, "hudi", after)
    assert_read_alike(project, table_spark, table, "hudi", before, asOf=second)
    deleted = [row | {"_change_type": "delete"} for row in before if row["id"] not in by_id(after)]
    assert_read_alike(project, table_spark, table, "hudi", deleted, since=second)


slow = pytest.mark.skipif(not IS_SLOW, reason="it keeps Spark for long: set LAKELIFT_TEST_SLOW=1")


@slow
@pytest.mark.parametrize("version", ["6", "8", "9"])
def test_hudi_logs_that_sql_wrote_are_merged_by_their_ordering_field(project, table_spark, version):
    table, name = project.folder / "theirs", f"theirs{version}"
    settings = f"type = 'mor', primaryKey = 'id', preCombineField = 'late', hoodie.write.table.version = {version}"
    table_spark.sql(
        "SET hoodie.embed.timeline.server = false",
        f"CREATE TABLE {name} (id bigint, late bigint, note string, other string) USING hudi "
        f"TBLPROPERTIES ({settings}) LOCATION '{table}'",
        f"INSERT INTO {name} SELECT id, 5, 'first', 'kept' FROM range(20)",
        # Half of these are older than what is stored, and none has every column.
        f"MERGE INTO {name} t USING (SELECT id, id AS late FROM range(10)) s ON t.id = s.id "
        "WHEN MATCHED THEN UPDATE SET id = s.id, note = 'second', late = s.late",
        f"DELETE FROM {name} WHERE id % 6 = 0",
    )
    expected = table_spark.read(table)
    assert {row["note"] for row in expected} == {"first", "second"}
    assert_read_alike(project, table_spark, table, "hudi", expected)


@slow
def test_hudi_versions_that_spark_cleaned_and_renamed_columns_are_refused(project, table_spark):
    table = project.folder / "theirs"
    for note in "abcd":
        table_spark.write_hudi(table, rows(5, note), **{"hoodie.clean.commits.retained": "1"})
    assert_read_alike(project, table_spark, table, "hudi", table_spark.read(table))
    first = min(table.glob(".hoodie/timeline/*_*.commit")).name[:17]
    ended = project.run("SELECT * FROM theirs", f"--as-of={first}", command="query")
    assert "or has it no longer" in ended.failure("InputUnreadable")
    table_spark.write_hudi(
        table,
        rows(5, "e"),
        **{
            "hoodie.schema.on.read.enable": "true",
            "hoodie.datasource.write.reconcile.schema": "true",
        },
    )
    assert "uses schema on read" in project.run().failure("TableUnsupported")


@slow
def test_delta_tables_with_widened_types_and_v2_checkpoints_are_read(project, table_spark):
    table = project.folder / "theirs"
    settings = "delta.enableTypeWidening = true, delta.checkpointPolicy = 'v2', delta.checkpointInterval = 2"
    table_spark.sql(
        f"CREATE TABLE delta.`{table}` (id int, n byte) USING delta TBLPROPERTIES ({settings})",
        f"INSERT INTO delta.`{table}` VALUES (1, 1)",
        f"ALTER TABLE delta.`{table}` ALTER COLUMN n TYPE int",
        f"INSERT INTO delta.`{table}` VALUES (2, 100000)",
    )
    assert_read_alike(project, table_spark, table, "delta", table_spark.read(table))
    table = project.folder / "by_id"
    settings = "delta.columnMapping.mode = 'id'"
    table_spark.sql(f"CREATE TABLE delta.`{table}` (id int) USING delta TBLPROPERTIES ({settings})")
    project.spec["files"][0]["url"] = "by_id"
    assert "`columnMapping by id`" in project.run().failure("TableUnsupported")


def commit(table, version, **action):
    (table / f"_delta_log/{version:020}.json").write_text(json.dumps(action) + "\n")


@pytest.mark.parametrize("feature", ["variantType", "timeMachine"])
def test_a_delta_feature_that_we_cannot_read_is_refused_by_name(project, feature):
    table = project.folder / "theirs"
    write_deltalake(table, pyarrow.table({"id": [1]}))
    features = {"readerFeatures": [feature], "writerFeatures": [feature]}
    commit(table, 1, protocol={"minReaderVersion": 3, "minWriterVersion": 7, **features})
    project.spec["files"] = [{"name": "theirs", "url": "theirs", "format": "delta"}]
    ended = project.run("SELECT * FROM theirs", command="query")
    assert feature in ended.failure("TableUnsupported")
    project.spec["files"][0]["format"] = "hudi"
    ended = project.run("SELECT * FROM theirs", command="query")
    assert "there is no table of this format at" in ended.failure("InputUnreadable")


def test_a_table_that_asks_more_of_its_writers_is_read_and_not_written(project):
    changes = Changes(project, format="delta")
    changes.add_random(3)
    changes.run()
    DeltaTable(changes.table).alter.add_constraint({"positive": "id > 0"})
    changes.add_random(1)
    assert "the Delta feature `checkConstraints`" in project.run().failure("TableUnsupported")
    assert len(changes.notes()) == 3
    DeltaTable(changes.table).alter.drop_constraint("positive")
    assert changes.run()["rows"] == 4


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("hoodie.table.metadata.partitions=files", "uses a metadata table"),
        ("hoodie.bootstrap.base.path=/old", "uses bootstrapped files"),
    ],
)
def test_a_hudi_feature_that_we_lack_is_refused_by_name(project, line, words):
    changes = Changes(project, format="hudi")
    changes.add_random(3)
    changes.run()
    with (changes.table / ".hoodie/hoodie.properties").open("a") as properties:
        print(line, file=properties)
    changes.add_random(1)
    assert words in project.run().failure("TableUnsupported")


def test_a_table_that_someone_else_made_is_never_written_to(project):
    changes = Changes(project, format="delta")
    changes.add_random(3)
    write_deltalake(changes.table, pyarrow.table({"id": [1]}))
    before = project.lake.contents()
    assert "files that Lakelift did not write" in project.run().failure("ForeignFiles")
    assert project.lake.contents() == before


def stopped_in_a_merge(changes, rows=15_000):
    """A run that has rewritten a file of the table, and is stopped before its commit."""
    project = changes.project
    changes.add_random(rows)
    changes.run()
    changes.add_random(0, 300)
    kinds = lambda: {record["kind"] for record in project.lake.records()}  # noqa: E731
    running = project.start()
    wait_for("a rewritten file", lambda: "rewritten" in kinds(), every=0.001)
    running.send(signal.SIGSTOP)
    assert "proposed" not in kinds()
    return running


def test_a_run_that_was_replaced_in_a_merge_cannot_commit(project, kind):
    changes = Changes(project, targetFileSize="64Ki", **kind)
    replaced = stopped_in_a_merge(changes, 8000)
    [done] = [own["files"] for own in project.lake.records() if own["kind"] == "rewritten"][:1]
    changes.run()
    assert (project.lake.root / done[0]["path"]).exists(), "the finished file was made again"
    before = project.lake.contents()
    assert replaced.send(signal.SIGCONT).wait().code == 1
    assert project.lake.contents() == before and changes.notes() == changes.expected_notes()


def test_a_table_whose_log_has_lost_its_start_is_not_begun_again(project):
    changes = Changes(project, format="delta")
    for _ in range(2):
        changes.add_random(3)
        changes.run()
    (changes.table / f"_delta_log/{0:020}.json").unlink()
    changes.add_random(3)
    assert "its log now has none that can be read" in project.run().failure("InputUnreadable")


def test_a_time_that_a_delta_commit_states_wins_over_its_files(project):
    table = project.folder / "theirs"
    write_deltalake(table, pyarrow.table({"id": [1]}))
    os.utime(table / f"_delta_log/{0:020}.json", (0, 0))
    [add] = [
        json.loads(own) for own in (table / f"_delta_log/{0:020}.json").open() if '"add"' in own
    ]
    commit(table, 1, commitInfo={"inCommitTimestamp": 946_684_800_000})
    with (table / f"_delta_log/{1:020}.json").open("a") as log:
        json.dump({"remove": {"path": add["add"]["path"], "dataChange": True}}, log)
    project.spec["files"] = [{"name": "theirs", "url": "theirs", "format": "delta"}]
    for year, expected in [(1999, [["1"]]), (2001, [])]:
        ended = project.run(
            "SELECT * FROM theirs", f"--as-of={year}-01-01T00:00:00Z", command="query"
        )
        assert ended.json["rows"] == expected


@pytest.mark.parametrize("is_killed", [False, True], ids=["paused", "killed"])
def test_a_delta_commit_that_comes_first_stands(project, is_killed):
    changes = Changes(project, format="delta", targetFileSize="64Ki")
    running = stopped_in_a_merge(changes)
    untouched = max(key for key, row in changes.rows.items() if row["op"] == "I")
    DeltaTable(changes.table).delete(f"id = {untouched}")
    del changes.rows[untouched]
    if is_killed:
        running.kill()
    step = project.run().step if is_killed else running.send(signal.SIGCONT).wait().step
    assert (step["retries"], step["datasets"][0]["rows"]) == (not is_killed, len(changes.rows))
    assert [own["operation"] for own in changes.versions()] == ["MERGE", "DELETE", "MERGE"]
    assert by_id(delta_rows(changes.table)) == changes.rows


@pytest.mark.long
@pytest.mark.parametrize("name", ["cow", "mor"])
def test_a_hudi_commit_that_comes_first_stands(project, table_spark, name):
    changes = Changes(project, targetFileSize="128Ki", **KINDS[name])
    running = stopped_in_a_merge(changes)
    key = max(key for key, row in changes.rows.items() if row["op"] == "I")
    theirs = f"""SELECT op, at, id, region, price, 'by Spark' AS note FROM ours WHERE id = {key}"""
    table_spark.view("ours", changes.table)
    table_spark.write_hudi(changes.table, theirs, **{"hoodie.metadata.enable": "false"})
    changes.rows[key]["note"] = "by Spark"
    assert running.send(signal.SIGCONT).wait().step["retries"] == 1
    assert changes.notes() == changes.expected_notes()
    assert by_id(table_spark.read(changes.table)) == changes.rows


def test_an_unfinished_hudi_instant_of_anothers_is_waited_for(project):
    changes = Changes(project, format="hudi")
    changes.add_random(3)
    theirs = (
        changes.table / f".hoodie/timeline/{int(changes.run()['version']) + 1}.commit.requested"
    )
    theirs.touch()
    changes.add_random(1)
    assert "is unfinished. Let it end, or roll it back" in project.run().failure("TableConflict")
    theirs.unlink()
    assert changes.run()["rows"] == 4

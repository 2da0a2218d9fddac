"""Tables that Spark wrote, and tables of ours that others write to."""

import json
import signal

import pyarrow
import pytest
from deltalake import DeltaTable, write_deltalake

from harness.changes import Changes
from harness.machine import wait_for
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


def stopped_in_a_merge(changes):
    """A run that has rewritten a file of the table, and is stopped before its commit."""
    project = changes.project
    changes.add_random(30_000)
    changes.run()
    changes.add_random(0, 300)
    kinds = lambda: {record["kind"] for record in project.lake.records()}  # noqa: E731
    running = project.start()
    wait_for("a rewritten file", lambda: "rewritten" in kinds(), every=0.001)
    running.send(signal.SIGSTOP)
    assert "proposed" not in kinds()
    return running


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
    changes = Changes(project, targetFileSize="256Ki", **KINDS[name])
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

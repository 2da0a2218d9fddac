"""History, rollback, and reading a table as it was or by its changes."""

import shutil
import time
from collections import Counter
from datetime import UTC, datetime

import pyarrow
import pytest
from deltalake import DeltaTable, write_deltalake

from harness.changes import Changes
from harness.tables import KINDS, by_id

pytestmark = pytest.mark.on("sqlite")


def notes(rows):
    return {row["id"]: row["note"] for row in rows}


def difference(before, after):
    gone, new = before.items() - after.items(), after.items() - before.items()
    signed = [(*row, "delete") for row in gone] + [(*row, "insert") for row in new]
    return Counter((str(key), note, sign) for key, note, sign in signed)


@pytest.mark.long
def test_as_of_changes_since_and_rollback_agree_with_spark(project, kind, table_spark):
    changes = Changes(project, 4, targetFileSize="64Ki", **kind)
    states, times = [], []
    for counts in [(4000, 0, 0), (0, 60, 60), (200, 60, 60)]:
        changes.add_random(*counts)
        changes.run()
        states.append(dict(changes.rows))
        time.sleep(0.01)
        times.append(datetime.now(UTC).isoformat())
    versions = [own["version"] for own in changes.versions()]
    by_spark = [table_spark.read_as_of(changes.table, version) for version in versions]
    assert list(map(by_id, by_spark)) == states
    for version, moment, rows in zip(versions, times, by_spark, strict=True):
        assert (
            changes.notes(f"--as-of={version}") == changes.notes(f"--as-of={moment}") == notes(rows)
        )
    option = {"delta": "timestampAsOf", "hudi": "as.of.instant"}[kind["format"]]
    at_time = table_spark.read(changes.table, **{option: times[1][:23].replace("T", " ")})
    assert by_id(at_time) == states[1]

    def since(first, last):
        view = [f"--since={versions[first]}", f"--as-of={versions[last]}"]
        return changes.query("SELECT id, note, _change_type FROM raw", *view)

    for first, last in [(0, 1), (0, 2), (2, 2)]:
        expected = difference(notes(by_spark[first]), notes(by_spark[last]))
        assert Counter(map(tuple, since(first, last))) == expected
    if kind["format"] == "hudi":
        # Hudi's own incremental query starts after a commit's completion, and shows no deletes.
        [name] = (changes.table / ".hoodie/timeline").glob(f"{versions[0]}_*")
        options = {"hoodie.datasource.query.type": "incremental"}
        options["hoodie.datasource.read.begin.instanttime"] = str(int(name.stem[18:]) + 1)
        inserts = {int(key): note for key, note, sign in since(0, 2) if sign == "insert"}
        assert notes(table_spark.read(changes.table, **options)) == inserts

    back = project.run("raw", "--to", versions[1], command="rollback").json
    assert (back["dataset"], back["restoredVersion"]) == ("raw", versions[1])
    assert by_id(table_spark.read(changes.table)) == states[1] and back["rows"] == len(states[1])
    assert by_id(table_spark.read_as_of(changes.table, versions[2])) == states[2]
    assert changes.versions()[-1]["operation"] == "RESTORE"
    # The files of the load that was undone count as not seen.
    assert changes.run("--again")["changes"]["inserted"] >= 190
    assert by_id(table_spark.read(changes.table)) == states[2]


def test_a_rollback_brings_back_the_columns_and_runs_what_depends_on_it(project, kind, store):
    changes = Changes(project, **kind)
    project.spec["steps"].append({"name": "copy", "sql": "SELECT * FROM raw"})
    changes.add_random(20)
    first = changes.run()["version"]
    bad = changes.add([changes.change("U", 1, stray="x"), changes.change("D", 2, stray="y")])
    assert project.run().steps["copy"]["rowsWritten"] == 19
    assert project.run("raw", "--to", first, command="rollback").code == 0
    bad.unlink()
    assert project.run().steps["copy"]["rowsWritten"] == 20
    assert "stray" not in project.lake.arrow("copy").column_names
    # What the undone load deleted is no longer remembered as deleted.
    changes.add([changes.rows[3] | {"id": 2, "note": "again"}])
    assert changes.run()["changes"]["updated"] == 1
    # A run that changes no row runs nothing after it.
    changes.add([changes.rows[3]])
    assert project.run().steps["copy"]["outcome"] == "upToDate"


def test_a_step_can_follow_another_tables_changes(project, kind):
    changes = Changes(project, **kind)
    entry = {"name": "feed", "url": "lake/raw", "format": kind["format"], "incremental": True}
    follower = {
        "name": "mirror",
        "sql": "SELECT id, note, _change_type FROM feed "
        "QUALIFY row_number() OVER (PARTITION BY id ORDER BY _change_type DESC) = 1",
        "output": {
            "format": "delta",
            "mode": "merge",
            "key": ["id"],
            "deleteWhen": "_change_type = 'delete'",
        },
    }
    project.spec["files"].append(entry)
    project.spec["steps"].append(follower)
    for counts, most in [((500, 0, 0), 500), ((10, 10, 10), 32), ((0, 5, 0), 5)]:
        changes.add_random(*counts)
        assert 0 < project.run().steps["mirror"]["rowsRead"] <= most
        assert dict(changes.query("SELECT id, note FROM mirror")) == dict(
            changes.query("SELECT id, note FROM raw")
        )


def test_a_version_that_is_not_there_is_refused_with_those_that_are(project):
    changes = Changes(project, format="delta")
    assert "is not published" in project.run("raw", "--to=0", command="rollback").failure(
        "NotPublished"
    )
    changes.add_random(3)
    changes.run()
    for moment in ["7", "2020-01-01T00:00:00Z"]:
        ended = project.run("raw", "--to", moment, command="rollback")
        assert "Its versions are from 0, of 20" in ended.failure("InputUnreadable")
    assert "did you mean `raw`?" in project.run("rav", "--to=0", command="rollback").failure(
        "InvalidSpec"
    )
    project.spec["steps"].append({"name": "copy", "sql": "SELECT * FROM raw"})
    project.run()
    assert "keeps no versions" in project.run("copy", "--to=0", command="rollback").failure(
        "InvalidSpec"
    )
    ended = project.run("SELECT * FROM copy", "--since=0", command="query")
    assert "`copy` is no Delta or Hudi table" in ended.failure("InvalidSpec")


def test_a_follower_moves_on_with_each_version_and_notices_another_table(project):
    theirs = project.folder / "theirs"
    write_deltalake(theirs, pyarrow.table({"id": [1]}))
    project.spec["files"] = [
        {"name": "feed", "url": "theirs", "format": "delta", "incremental": True}
    ]
    project.output |= {"format": "delta", "mode": "append"}
    project.spec["steps"] = [{"name": "raw", "sql": "SELECT * FROM feed", "output": project.output}]
    assert project.run().step["rowsRead"] == 1
    DeltaTable(theirs).alter.set_table_properties({"delta.checkpointInterval": "5"})
    assert project.run().step["outcome"] == "published"
    assert project.run("SELECT * FROM raw", "--since=0", command="query").json["rows"] == []
    ended = project.run("SELECT * FROM feed", "--since=1", "--as-of=0", command="query")
    assert "which is after the version 0" in ended.failure("InvalidSpec")
    shutil.rmtree(theirs)
    for key in [2, 3]:
        write_deltalake(theirs, pyarrow.table({"id": [key]}), mode="append")
    assert "no longer has the version 1 that the step last read" in project.run().failure(
        "InputUnreadable"
    )


def test_executors_read_a_table_with_logs_and_its_changes(project):
    changes = Changes(project, targetFileSize="64Ki", **KINDS["mor"])
    changes.add_random(6000)
    first, before = changes.run()["version"], changes.expected_notes()
    changes.add_edits(200)
    changes.run()
    small = {"targetFileSize": "64Ki"}
    nest = {"parent": "raw", "key": ["id"], "children": [{"from": "raw", "as": "own"}]}
    project.spec["files"].append(
        {"name": "feed", "url": "lake/raw", "format": "hudi", "since": first}
    )
    project.spec["steps"] += [
        {"name": "copy", "sql": "SELECT id, max(note) FROM raw GROUP BY id", "output": small},
        {"name": "nested", "nest": nest, "output": small},
        {"name": "diff", "sql": "SELECT id::text, note, _change_type FROM feed", "output": small},
    ]
    steps, after = project.run("--executors=2").steps, changes.expected_notes()
    assert all(steps[name]["executors"] for name in ["copy", "nested", "diff"])
    assert dict(project.lake.duckdb("copy")) == after
    assert dict(project.lake.duckdb("nested", "SELECT id, own[1].note FROM t")) == after
    assert Counter(project.lake.duckdb("diff")) == difference(before, after)

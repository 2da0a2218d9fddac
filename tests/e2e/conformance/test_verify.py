"""`verify`, `plan` and `init`."""

import json
import re
import shutil
import subprocess
from urllib.parse import quote

import pyarrow
import pyarrow.parquet
import pytest
import xxhash
import yaml

from harness.machine import clean_environment
from harness.project import LAKELIFT
from harness.samples import assert_same_events, make_events

pytestmark = pytest.mark.on("all")


@pytest.fixture
def copied(db, project):
    make_events(db, 6000)
    project.output["targetFileSize"] = "64Ki"
    assert project.run().step["files"] > 2
    return project


def verdict(project):
    ended = project.run(command="verify")
    [table] = ended.json["steps"][0]["tables"]
    assert ended.code == (0 if table["equal"] else 1) and ended.json["equal"] == table["equal"]
    return table


def rewrite(project, change):
    """Passes the rows of the file that holds id 4321 through a function."""
    for file in project.lake.files("raw/events"):
        table = pyarrow.parquet.read_table(file)
        if 4321 in table["id"].to_pylist():
            rows = [
                new
                for row in table.to_pylist()
                for new in (change(row) if row["id"] == 4321 else [row])
            ]
            pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows, table.schema), file)


def test_a_true_copy_passes(copied):
    table = verdict(copied)
    assert (table["equal"], table["databaseRows"], table["lakeRows"]) == (True, 6000, 6000)


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        (
            lambda row: [row | {"payload": row["payload"].upper()}],
            {"kind": "different", "columns": ["payload"]},
        ),
        (lambda row: [], {"kind": "missing"}),
        (lambda row: [row, row], {"kind": "extra"}),
    ],
    ids=["changed", "removed", "doubled"],
)
def test_damage_to_one_row_is_named_by_its_key(copied, change, difference):
    rewrite(copied, change)
    table = verdict(copied)
    assert table["differences"] == [{"key": "id=4321", **difference}]
    assert (table["cause"], table["truncated"]) == ("copyDamaged", False)


def test_a_source_that_has_changed_is_told_from_a_damaged_copy(db, copied):
    events, key = db.quote("events"), db.quote("id")
    db.sql(
        f"UPDATE {events} SET {db.quote('version')} = 1 WHERE {key} = 7",
        f"UPDATE {events} SET {db.quote('version')} = 0 WHERE {key} = 8",
        f"DELETE FROM {events} WHERE {key} = 3000",
        f"INSERT INTO {events} VALUES (9000, 0, 'new')",
    )
    table = verdict(copied)
    assert [(d["key"], d["kind"]) for d in table["differences"]] == [
        ("id=7", "different"),
        ("id=3000", "extra"),
        ("id=9000", "missing"),
    ]
    assert table["cause"] == (
        "databaseChanged" if db.kind == "postgres" else "databaseProbablyChanged"
    )


@pytest.mark.on("servers", "sqlite")
def test_a_dump_that_was_wrong_from_the_start_is_called_so(copied):
    """As if a decoder had erred: the file is wrong, and the ledger's checksum is of the wrong file."""
    rewrite(copied, lambda row: [row | {"version": 1}])
    path = max((copied.lake.root / "_lakelift/ledger/raw").iterdir())
    record = json.loads(path.read_text())
    for file in (file for unit in record["version"]["units"] for file in unit["files"]):
        file["xxh3"] = xxhash.xxh3_64_hexdigest((copied.lake.root / file["path"]).read_bytes())
    path.write_text(json.dumps(record))
    table = verdict(copied)
    assert (table["cause"], table["differences"][0]["key"]) == ("copyWrong", "id=4321")


@pytest.mark.on("postgres15", "sqlite")
@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda file: file.unlink(), "is missing"),
        (
            lambda file: file.write_bytes(file.read_bytes()[:999]),
            "has changed since it was written",
        ),
        (
            lambda file: file.write_bytes(b"PAR1" + b"\xff" * 9999 + file.read_bytes()[10003:]),
            "has changed",
        ),
        (
            lambda file: shutil.copy(file, file.with_name("copy.parquet")),
            "is not a file that Lakelift wrote",
        ),
    ],
    ids=["deleted", "truncated", "garbled", "copied"],
)
def test_damage_to_a_file_is_named_by_the_file(copied, harm, words):
    harm(copied.lake.files("raw/events")[0])
    table = verdict(copied)
    assert table["cause"] == "copyDamaged" and any(
        words in finding for finding in table["findings"]
    )
    assert len(table["differences"]) == 100 and table["truncated"]


@pytest.mark.on("postgres")
def test_rows_that_only_moved_are_no_difference(db, copied):
    db.sql("UPDATE events SET version = 0 WHERE id % 7 = 0")
    assert verdict(copied)["equal"]
    db.sql("VACUUM FULL events")
    assert verdict(copied)["equal"]


def test_a_table_with_no_key_is_compared_as_a_bag_of_rows(db, project):
    db.table("t", {"n": "int"}, [(1,), (1,), (2,)])
    assert project.run().code == 0
    db.sql(f"INSERT INTO {db.quote('t')} VALUES (1)")
    assert verdict(project)["differences"] == [{"key": "n=1", "kind": "missing"}]


@pytest.mark.on("postgres15")
def test_verify_reads_s3_and_needs_a_published_step(db, project, bucket):
    make_events(db, 100)
    assert "Run it first" in project.run(command="verify").failure("NotPublished")
    assert project.run().code == 0 and verdict(project)["equal"]
    make_events(db, 1, "later")
    assert project.run(command="verify").json["steps"][0]["tables"][1]["findings"] == [
        "the table is new"
    ]


def test_plan_shows_types_ranges_and_what_would_run_and_writes_nothing(db, project):
    make_events(db, 6000)
    project.dump |= {"chunkRows": 1000, "tables": [{"name": "events", "splitBy": ["id"]}]}
    step = project.run(command="plan").step
    [table] = step["tables"]
    assert step["action"] == "create" and not project.lake.root.exists()
    assert (table["columns"][2]["name"], table["columns"][2]["type"]) == ("payload", "string")
    assert table["splitBy"] == ["id"] and "1001" in table["sql"] and "events" in table["queryPlan"]
    assert db.kind == "oracle" or 5 <= table["rangesEstimated"] <= 8
    assert project.run().code == 0 and project.run(command="plan").step["action"] == "skip"
    project.spec["run"] = "2"
    assert project.run(command="plan").step["action"] == "replace"


@pytest.mark.on("servers", "sqlite")
def test_init_writes_a_manifest_that_runs_and_holds_no_password(db, project):
    make_events(db, 100)
    db.table('odd:\n "#x', {"n": "int"}, [(1,)])
    login = f"//{db.name}:{quote(db.secret['password'], safe='')}@" if db.secret else "//"
    options = {"cwd": project.folder, "text": True, "capture_output": True, "check": True}
    manifest = subprocess.run(
        [LAKELIFT, "init", db.url.replace("//", login)], env=clean_environment(), **options
    ).stdout
    assert "key id" in manifest and "@" not in manifest
    variables = {
        f"LAKELIFT_SECRET_{db.name}_DB_{key}".upper(): value for key, value in db.secret.items()
    }
    subprocess.run(
        [LAKELIFT, "run", "-"], input=manifest, env=clean_environment(**variables), **options
    )
    assert len(project.lake.published()) == 2
    assert_same_events(db, project.lake)


@pytest.mark.on("servers", "sqlite")
def test_init_proposes_nests_that_run(db, project):
    link = "FOREIGN KEY (b, a) REFERENCES orders (day, id)"
    db.sql(
        "CREATE TABLE orders (id int, day int, notes int, PRIMARY KEY (id, day), UNIQUE (day, id))",
        f"CREATE TABLE items (a int, b int, pos int, PRIMARY KEY (a, b, pos), {link})",
        f"CREATE TABLE notes (a int, b int, words int, PRIMARY KEY (a, b), {link})",
        "INSERT INTO orders VALUES (1, 2, 0)",
        "INSERT INTO items VALUES (1, 2, 8), (1, 2, 7)",
        "INSERT INTO notes VALUES (1, 2, 5)",
    )
    login = f"//{db.name}:{quote(db.secret['password'], safe='')}@" if db.secret else "//"
    command = [LAKELIFT, "init", db.url.replace("//", login)]
    manifest = subprocess.check_output(command, env=clean_environment(), text=True)
    [_, proposed] = yaml.safe_load(re.sub(r"(?m)^    # ", "    ", manifest))["spec"]["steps"]
    project.spec["steps"].append(proposed)
    assert project.run().steps
    assert project.lake.duckdb("nested-orders", "SELECT id, day, items, notes_2 FROM t") == [
        (1, 2, [{"pos": 7}, {"pos": 8}], {"words": 5})
    ]


@pytest.mark.on("postgres15")
def test_ranges_that_overlap_are_found_by_a_plain_count(copied):
    path = max((copied.lake.root / "_lakelift/ledger/raw").iterdir())
    record = json.loads(path.read_text())
    unit = record["version"]["units"][0]
    unit["covers"]["ranges"] *= 2
    file = copied.lake.root / unit["files"][0]["path"]
    pyarrow.parquet.write_table(pyarrow.concat_tables([pyarrow.parquet.read_table(file)] * 2), file)
    path.write_text(json.dumps(record))
    assert "but the database counts 6000" in verdict(copied)["findings"][0]

"""Thrift records in SequenceFiles, between Lakelift, Spark and Apache Thrift's own library."""

import random

import pyarrow
import pyarrow.parquet
import pytest

from harness.records import compiled, decoded, encoded
from harness.tables import by_id

pytestmark = pytest.mark.on("sqlite")

COMMON = """
enum Colour { RED = 1, GREEN, DARK_BLUE = 10 }
typedef i64 Id
struct Point { 1: required double x, 2: optional double y }
"""
ITEMS = """
include "common.thrift"
namespace java com.example  // and a comment
union Either { 1: i32 number; 2: string word }
/** One of each type. */
struct Item {
  1: required common.Id id
  2: optional string displayName
  3: optional bool sold
  4: optional byte tiny
  5: optional i16 small
  30: optional binary raw
  7: optional common.Colour colour
  8: optional list<common.Point> path
  9: optional set<i32> codes
  10: optional map<string, list<bool>> flags
  11: optional Either either
}
service Shop { Item find(1: common.Id id) }
"""
POINT = pyarrow.struct({"x": "double", "y": "double"})
SCHEMA = pyarrow.schema(
    {
        "id": "int64",
        "display_name": "string",
        "sold": "bool",
        "tiny": "int16",
        "small": "int16",
        "raw": "binary",
        "colour": "string",
        "path": pyarrow.list_(POINT),
        "codes": pyarrow.list_(pyarrow.int32()),
        "flags": pyarrow.map_("string", pyarrow.list_(pyarrow.bool_())),
        "either": pyarrow.struct({"number": "int32", "word": "string"}),
    }
)
CODECS = "org.apache.hadoop.io.compress."


@pytest.fixture(scope="module")
def types(tmp_path_factory):
    folder = tmp_path_factory.mktemp("idl")
    (folder / "common.thrift").write_text(COMMON)
    (folder / "items.thrift").write_text(ITEMS)
    return compiled(folder / "items.thrift")


def items(count):
    rng = random.Random(count)

    def item(key):
        row = {
            "display_name": rng.choice(["", "한글 😀", rng.randbytes(40).hex()]),
            "sold": rng.random() < 0.5,
            "tiny": rng.choice([-128, 127]),
            "small": rng.choice([-32768, 32767]),
            "raw": rng.randbytes(rng.randrange(200)),
            "colour": rng.choice(["RED", "GREEN", "DARK_BLUE"]),
            "path": [
                {"x": rng.random(), "y": rng.choice([None, -1e300])}
                for _ in range(rng.choice([0, 2, 20]))
            ],
            "codes": rng.choice([[], [-(2**31)], [2**31 - 1]]),
            "flags": [(f"k{n}", [True, False][:n]) for n in range(rng.randrange(4))],
            "either": rng.choice([{"number": 0, "word": None}, {"number": None, "word": "w"}]),
        }
        return {"id": key} | {
            name: None if rng.random() < 0.2 else own for name, own in row.items()
        }

    return [item(key * 2**40 - 2**50) for key in range(count)]


def record(types, row):
    common = types.common.ttypes
    built = {
        "colour": lambda label: getattr(common.Colour, label),
        "path": lambda points: [common.Point(**point) for point in points],
        "codes": set,
        "flags": dict,
        "either": lambda own: types.Either(**own),
    }
    fields = {
        name: built[name](own) if name in built and own is not None else own
        for name, own in row.items()
    }
    return types.Item(displayName=fields.pop("display_name"), **fields)


def writing(project, rows, sql="SELECT * FROM given", **output):
    pyarrow.parquet.write_table(
        pyarrow.Table.from_pylist(rows, SCHEMA), project.folder / "given.parquet"
    )
    project.config_maps["idl"] = {"common.thrift": COMMON, "items.thrift": ITEMS}
    thrift = {"configMapRef": {"name": "idl"}, "file": "items.thrift", "struct": "Item"}
    output = {"format": "sequenceFile", "key": ["id"], "thrift": thrift, **output}
    project.spec["files"] = [{"name": "given", "url": "given.parquet"}]
    project.spec["steps"] = [{"name": "out", "sql": sql, "output": output}]
    return thrift


@pytest.mark.parametrize(
    ("protocol", "codec"),
    [("binary", "snappy"), ("compact", "gzip"), ("compact", "lz4"), ("binary", "none")],
)
def test_spark_reads_splits_and_thrift_decodes_the_source(
    project, types, table_spark, protocol, codec
):
    rows = items(12_000)
    writing(project, rows, compression=codec)["protocol"] = protocol
    assert project.run().step["files"] == 1
    read = "[*spark.sparkContext.sequenceFile(path, minSplits=6).glom().collect()]"
    splits = table_spark(read, path=str(project.lake.root / "out"))
    assert sum(map(bool, splits)) >= 3
    found = sorted(
        (key, decoded(types.Item, value, protocol)) for split in splits for key, value in split
    )
    assert found == [(row["id"], record(types, row)) for row in rows]


@pytest.mark.parametrize(
    ("protocol", "codec", "kind"),
    [
        ("binary", None, "NONE"),
        ("compact", "DefaultCodec", "RECORD"),
        ("binary", "SnappyCodec", "RECORD"),
        *(("compact", f"{name}Codec", "BLOCK") for name in ["Default", "Snappy", "Lz4", "BZip2"]),
    ],
)
def test_the_files_that_spark_and_thrift_write_become_parquet(
    project, types, table_spark, protocol, codec, kind
):
    rows, prefix = items(4000), "mapreduce.output.fileoutputformat.compress"
    pairs = [(f"키{row['id']}", encoded(record(types, row), protocol)) for row in rows]
    settings = (
        {prefix: "true", f"{prefix}.codec": CODECS + codec, f"{prefix}.type": kind} if codec else {}
    )
    write = "spark.sparkContext.parallelize(pairs, 2).saveAsHadoopFile(path, output, conf=settings)"
    output, path = (
        "org.apache.hadoop.mapred.SequenceFileOutputFormat",
        str(project.folder / "archive"),
    )
    table_spark(write, pairs=pairs, path=path, output=output, settings=settings)
    thrift = writing(project, []) | {"protocol": protocol}
    project.spec["files"] = [
        {"name": "old", "url": "archive", "format": "sequenceFile", "thrift": thrift}
    ]
    project.spec["steps"] = [{"name": "out", "sql": "SELECT * FROM old"}]
    assert project.run().step["warnings"] == []
    for row in rows:
        row |= {"displayName": row.pop("display_name"), "_key": f"키{row['id']}"}
    assert by_id(project.lake.arrow("out").to_pylist()) == by_id(rows)

    thrift["protocol"] = "binary" if protocol == "compact" else "compact"
    assert "part-0000" in (message := project.run().failure("InputUnreadable"))
    assert "record 1 is no Item" in message and "thrift.protocol" in message


@pytest.mark.parametrize("count", [0, 3000])
def test_later_steps_and_other_manifests_read_our_files_with_no_idl(project, count):
    rows = items(count)
    writing(project, rows, partitionBy=["sold"], targetFileSize="64Ki", compression="zstd")
    project.spec["files"].append({"name": "own", "url": "lake/out", "format": "sequenceFile"})
    project.spec["steps"] += [
        {"name": name, "sql": f"SELECT * FROM {source}"}
        for name, source in [("a", "out"), ("b", "own")]
    ]
    assert project.run("--executors=2").steps["out"]["files"] > count // 1000
    for row in rows:
        row["displayName"] = row.pop("display_name")
    assert [by_id(project.lake.arrow(name).to_pylist()) for name in "ab"] == [by_id(rows)] * 2
    assert project.run().steps["out"]["outcome"] == "upToDate" and project.lake.strays() == []

    project.config_maps["idl"]["items.thrift"] = ITEMS.replace("5: optional", "50: optional")
    assert project.run().steps["out"]["outcome"] == "published"


def test_names_that_would_become_one_are_refused(project):
    thrift = writing(project, [], "SELECT 1 AS id, map(['red', 'RED'], [1, 2]) AS counts")
    del thrift["configMapRef"]
    for name, text in {
        "items.thrift": "enum E { RED } struct Item { 1: map<E, i32> counts }",
        "two.thrift": 'include "a/a.thrift" include "types.thrift" struct Item { 1: a.A a 2: types.E e }',
        "a/a.thrift": 'include "types.thrift" struct A { 1: types.E e }',
        "a/types.thrift": "enum E { OPEN = 1 }",
        "types.thrift": "enum E { OPEN = 2 }",
    }.items():
        (project.folder / name).parent.mkdir(exist_ok=True)
        (project.folder / name).write_text(text)
    assert "`counts` has the item `RED` twice" in project.run().failure("RowRefused")
    thrift["file"] = "two.thrift"
    assert "types.thrift: another file that is included has the same name" in project.run().failure(
        "InvalidSpec"
    )


def test_a_field_that_the_idl_lacks_is_named_and_a_cut_file_is_refused(project):
    thrift = writing(project, items(100))
    assert project.run().step["files"] == 1
    project.config_maps["idl"]["items.thrift"] = ITEMS.replace("30: optional binary raw", "")
    project.spec["files"] = [
        {"name": "old", "url": "lake/out", "format": "sequenceFile", "thrift": thrift}
    ]
    project.spec["steps"] = [{"name": "back", "sql": "SELECT * FROM old"}]
    assert "Item.30" in project.run().step["warnings"][0]
    [file] = (project.lake.root / "out").glob("*.seq")
    file.write_bytes(file.read_bytes()[:-9])
    assert f"{file.name}: it is cut short" in project.run().failure("InputUnreadable")


@pytest.mark.parametrize(
    ("sql", "words"),
    [
        (
            "SELECT id, 1 AS smalll FROM given",
            "column `smalll` has no field in struct Item; did you mean `small`?",
        ),
        (
            "SELECT id, 'x' AS sold FROM given",
            "column `sold` holds string, which does not fit its field's bool",
        ),
        ("SELECT id, [{'x': 'a'}] AS path FROM given", "column `path.x` holds string"),
        (
            "SELECT id, [{'y': 1.0::double}] AS path FROM given",
            "`path.x` is missing, and struct Point requires it",
        ),
        ("SELECT 1.5 AS id", "output.key: column `id` holds decimal(2,1)"),
    ],
)
def test_a_column_that_fits_no_field_fails_in_plan(project, sql, words):
    writing(project, items(3), sql)
    assert words in project.run(command="plan").failure("TargetMismatch")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("3: optional bool sold", "3: optional bool", "items.thrift:10:"),
        (
            "common.Colour",
            "common.Color",
            "common.thrift: there is no type `Color`; did you mean `Colour`?",
        ),
        ("struct Item", "struct Items", "there is no type `Item`; did you mean `Items`?"),
        ("5: optional", "4: optional", "Item.small has the number or name of an earlier field"),
    ],
)
def test_a_wrong_idl_fails_with_its_place_before_any_input_is_there(project, old, new, words):
    writing(project, [])
    (project.folder / "given.parquet").unlink()
    project.config_maps["idl"]["items.thrift"] = ITEMS.replace(old, new)
    assert words in project.run(command="plan").failure("InvalidSpec")


@pytest.mark.parametrize(
    ("change", "reason", "words"),
    [
        (
            {"path": [{"x": None}]},
            "RowRefused",
            "id=7: `path.x` is NULL, and its field is required",
        ),
        ({"path": [None]}, "RowRefused", "id=7: `path` has NULL among its items"),
        ({"codes": [1, 1]}, "RowRefused", "id=7: `codes` has the item `1` twice"),
        ({"either": {}}, "RowRefused", "id=7: `either` has 0 fields that are not NULL"),
        ({"id": None}, "RowRefused", "id=NULL: `id` is NULL"),
        ({"tiny": 128}, "Unrepresentable", "id=7: `tiny` holds 128, which does not fit i8"),
        (
            {"colour": "REDD"},
            "Unrepresentable",
            "id=7: `colour` holds `REDD`, which is not in enum Colour",
        ),
    ],
)
def test_a_row_that_no_record_can_hold_fails_with_its_key(project, change, reason, words):
    writing(project, [*items(5), {"id": 7} | change])
    assert words in project.run().failure(reason)
    assert not (project.lake.root / "out").exists()

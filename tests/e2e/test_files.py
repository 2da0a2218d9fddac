import gzip
import io
import random
from datetime import date, datetime
from decimal import Decimal

import pyarrow
import pyarrow.parquet
import pytest

from harness.project import Running

pytestmark = pytest.mark.on("sqlite")

CSV = 'id,zip,name,price,day\n1,01234,"Müller, ""M""",9.50,2026-01-31\n2,99999,"a\nb",,2026-02-01\n'
ROWS = [
    (1, "01234", 'Müller, "M"', Decimal("9.50"), date(2026, 1, 31)),
    (2, "99999", "a\nb", None, date(2026, 2, 1)),
]
HEADER, BODY = CSV.split("\n", 1)


def parquet(table, **options):
    sink = pyarrow.BufferOutputStream()
    pyarrow.parquet.write_table(pyarrow.table(table), sink, **options)
    return sink.getvalue().to_pybytes()


def large(**columns):
    """Too large to be read whole."""
    return parquet({"id": [0], "blob": [random.Random(1).randbytes(1_200_000)], **columns})


def read(project, files, sql="SELECT * FROM t", url="in", **entry):
    """Runs one step over files that lie beside the lake."""
    for name, content in files.items():
        content = content.encode() if isinstance(content, str) else content
        if bucket := project.lake.bucket:
            bucket.client().put_object(Bucket=bucket.name, Key=f"in/{name}", Body=content)
        else:
            (project.folder / "in" / name).parent.mkdir(parents=True, exist_ok=True)
            (project.folder / "in" / name).write_bytes(content)
    url = f"s3://{project.lake.bucket.name}/{url}" if project.lake.bucket else url
    project.spec["files"] = [{"name": "t", "url": url, **entry}]
    project.spec["steps"] = [{"name": "out", "sql": sql}]
    return project.run()


def delimited(sign):
    return CSV.replace(",", sign).replace(f"r{sign} ", "r, ")


SPELLINGS = {
    "clean": (CSV, {}),
    "byte-order mark": (CSV.encode("utf-8-sig"), {}),
    "utf-16": (CSV.encode("utf-16"), {}),
    "crlf": (CSV.replace("\n", "\r\n").replace("a\r", "a"), {}),
    "no last line end": (CSV.strip(), {}),
    "a delimiter at each end": (CSV.replace("\n", ",\n").replace("a,\n", "a\n"), {}),
    "semicolons": (delimited(";"), {}),
    "tabs": (delimited("\t"), {}),
    "excel's sep": ("sep=^\n" + delimited("^"), {}),
    "empty rows": (f"\n{HEADER}\n,,,,\n\n{BODY},,,,\n", {}),
    "gzip in two members": (
        gzip.compress(CSV[:40].encode()) + gzip.compress(CSV[40:].encode()),
        {},
    ),
    "zstd": (pyarrow.compress(CSV.encode(), "zstd", asbytes=True), {}),
    "code page": (CSV.encode("cp1252"), {"encoding": "windows-1252"}),
    "utf-16 with no mark": (CSV.encode("utf-16le"), {"encoding": "utf-16le"}),
    "title": ("Report\n" + delimited(";"), {"skipLines": 1}),
    "title, cr": (("Report\n" + CSV).replace("\n", "\r").replace("a\r", "a\n"), {"skipLines": 1}),
    "title in a row": ("Report,,,,\n" + CSV, {"skipLines": 1}),
    "dates": (
        CSV.replace("2026-01-31", "31/01/2026").replace("2026-02-01", "1/2/2026"),
        {"dateFormat": "%d/%m/%Y"},
    ),
    "months by name": (
        CSV.replace("2026-01-31", "31 Jan 2026").replace("2026-02-01", "1 Feb 2026"),
        {"dateFormat": "%d %b %Y"},
    ),
    "decimal comma": (delimited(";").replace("9.50", "9,50"), {"decimalMark": ","}),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_csv_gives_the_clean_result_or_names_the_option_that_does(project, spelling):
    content, options = SPELLINGS[spelling]
    for option in options:
        refused = read(project, {"a.csv": content}, format="csv")
        assert f"`{option}`" in refused.failure("InputUnreadable")
    assert read(project, {"a.csv": content}, format="csv", **options).step
    assert project.lake.duckdb("out") == ROWS


NUMBERS = "id,v\n" + "".join(f"{n},{n}\n" for n in range(20_000))
FAULTS = {
    "cut gzip": ("csv", NUMBERS, gzip.compress(NUMBERS.encode())[:-9], "cut short"),
    "cut zstd": (
        "csv",
        NUMBERS,
        pyarrow.compress(NUMBERS.encode(), "zstd", asbytes=True)[:-9],
        "cut short",
    ),
    "late value": ("csv", NUMBERS, "id,v\n1,2\n3,4.5\n", "line 3: column `v` holds `4.5`"),
    "late value, crlf": ("csv", NUMBERS, "id,v\r\n1,2\r\n\r\n3,x", "line 4: column `v` holds `x`"),
    "late code": ("csv", NUMBERS, "id,v\n1,007\n", "line 2: column `v` holds `007`"),
    "late local time": (
        "csv",
        "t\n" + "2026-01-01T00:00:00Z\n" * 10_000,
        "t\n2026-01-01 00:00:00",
        "no timestamptz",
    ),
    "stray quotes": ("csv", "id,v\n1,a\n", 'id,v\n1,"x\n2,y\n3,"z\n', "line 2 opens a quote"),
    "vast": ("json", '{"v": 1.5}', '{"v": 123456789012345678901234}', "over 64 bits"),
    "short row": ("csv", NUMBERS, "id,v\n1\n", "line 2 has 1 fields"),
    "open quote": ("csv", "id,v\n1,a\n", 'id,v\n1,"a\n2,b\n', "line 2 opens a quote"),
    "endless row": ("csv", NUMBERS, gzip.compress(b"id,v\n1," + b"2" * (17 << 20)), "over 16 MiB"),
    "other header": ("csv", NUMBERS, "id,w\n1,2\n", "its columns are id, w"),
    "fraction": ("json", '{"v": 1}\n' * 10_000, '{"v": 1.5}', "line 1: `v` has a key or a type"),
    "new key": ("json", '{"v": 1}\n' * 10_000, '\n{"w": 1}', "line 2: `w` has a key or a type"),
    "too large": ("json", '{"v": 1.5}', '{"v": 9007199254740993}', "columnTypes"),
    "array": ("json", '{"v": 1}', '[{"v": 1}]', "one whole JSON object"),
    "cut parquet": ("parquet", parquet({"id": [1]}), parquet({"id": [1]})[:-3], "damaged"),
    "empty parquet": ("parquet", parquet({"id": [1]}), b"", "damaged"),
    "other type": ("parquet", parquet({"id": [1]}), parquet({"id": ["1"]}), "`id` is string here"),
    "other field": (
        "parquet",
        parquet({"r": [{"a": 1}]}),
        parquet({"r": [{"b": 1}]}),
        "`r` is record<b: bigint> here",
    ),
    "large, with more": ("parquet", large(), large(more=[1]), "missing in the first"),
    "large, bad page": ("parquet", large(), b"PAR1" + b"\xff" * 30 + large()[34:], "damaged"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_file_fails_the_step_by_name(project, fault):
    kind, good, bad, words = FAULTS[fault]
    message = read(project, {"a": good, "b": bad}, format=kind).failure("InputUnreadable")
    assert "in/b: " in message and words in message
    assert not project.lake.contents("out")


def test_json_keeps_nested_values_and_the_digits_of_given_types(project):
    lines = """{"id": 1, "price": 12345678901234567890.12, "tags": [], "r": null, "on": "2026-01-31"}\r
        {"id": 2, "price": "0.10", "tags": ["a", null], "r": {"x": [1, 2.5]}}"""
    types = {"price": "decimal(30,2)", "on": "date"}
    assert read(project, {"a": lines}, format="json", columnTypes=types).step
    assert project.lake.arrow("out").to_pylist() == [
        {
            "id": 1,
            "price": Decimal("12345678901234567890.12"),
            "tags": [],
            "r": None,
            "on": date(2026, 1, 31),
        },
        {"id": 2, "price": Decimal("0.10"), "tags": ["a", None], "r": {"x": [1, 2.5]}, "on": None},
    ]
    assert read(project, {}, "SELECT count(*) AS n FROM t", format="json", columnTypes=types).step
    assert project.lake.duckdb("out") == [(2,)]


def test_small_and_large_parquet_files_with_sparks_timestamps_read_as_one(project, store):
    last, blob = datetime(9999, 12, 31, 23, 59, 59, 999999), random.Random(1).randbytes(1_200_000)
    files = {
        "k=1/a": {"id": [1], "at": [last], "blob": [b""]},
        "k=2/b": {"blob": [blob], "at": [last], "id": [2]},
    }
    files = {
        name: parquet(rows, use_deprecated_int96_timestamps=True) for name, rows in files.items()
    }
    assert read(project, files, 'SELECT id, "at", k FROM t WHERE id > 0').step
    assert sorted(project.lake.duckdb("out")) == [(1, last, 1), (2, last, 2)]


def test_parts_of_a_file_that_a_query_cannot_need_are_not_read(project):
    """They are damaged, so to read them is to fail."""
    rng = random.Random(1)
    rows = {"id": range(2000), "blob": [rng.randbytes(600) for _ in range(2000)]}
    content = bytearray(parquet(rows, row_group_size=1000, use_dictionary=False))
    start = (
        pyarrow.parquet.read_metadata(io.BytesIO(content)).row_group(1).column(1).data_page_offset
    )
    content[start : start + 30] = b"\xff" * 30
    files, sizes = {"a": bytes(content)}, "SELECT sum(length(encode(blob, 'hex')) / 2) AS n FROM t"
    assert "damaged" in read(project, files, sizes).failure("InputUnreadable")
    for sql, expected in {
        "SELECT max(id) AS n FROM t": 1999,
        f"{sizes} WHERE id < 10": 6000,
        f"{sizes} JOIN (VALUES (3), (5)) small (id) ON small.id = t.id": 1200,
    }.items():
        assert read(project, {}, sql).step
        assert project.lake.duckdb("out") == [(expected,)], sql


@pytest.mark.parametrize("content", [parquet({"id": [0], "blob": [b""]}), large()], ids=len)
def test_a_join_leaves_other_partitions_unopened(project, content):
    """One is damaged: in its footer if it is read whole, and otherwise in a page."""
    damaged = b"PAR1" + b"\xff" * 30 + content[34:] if len(content) > 1 << 20 else content[:-3]
    files = {"p=1/a": content, "p=2/a": damaged, "p=3/a": content, "p=4/a": content}
    sql = "SELECT p, id FROM t JOIN (VALUES (1), ({})) wanted (k) ON k = p"
    assert "p=2/a" in read(project, files, sql.format(2)).failure("InputUnreadable")
    assert read(project, {}, sql.format(3)).step
    assert sorted(project.lake.duckdb("out")) == [(1, 0), (3, 0)]


def test_patterns_partitions_and_changes(project, store):
    files = {f"day=2026-01-0{n}/code=0{n}/p.csv": f"id\n{n}\n" for n in [1, 2]}
    files |= {"_SUCCESS": "", "_temporary/x.csv": "id\n9\n", "day=2026-01-01/code=01/.a=b.crc": "x"}

    def rows(url, **more):
        assert read(project, {}, url=url, format="csv", **more).step
        return sorted(project.lake.duckdb("out"))

    assert read(project, files, format="csv").step["outcome"] == "published"
    assert project.run().step["outcome"] == "upToDate"
    both = [(1, date(2026, 1, 1), "01"), (2, date(2026, 1, 2), "02")]
    assert rows("in/") == rows("in/**/*.csv") == both
    assert rows("in/day=*-02") == both[1:]
    assert rows("in/day=2026-01-01", columnTypes={"code": "int"}) == [(1, 1)]
    assert rows("in/day=2026-01-01/code=01/p.csv") == [(1,)]
    assert "there is no file at" in read(project, {}, url="in/da").failure("InputUnreadable")

    assert rows("in") == both
    changed = {"day=2026-01-02/code=02/p.csv": "id\n3\n"}
    assert read(project, changed, format="csv").step["outcome"] == "published"
    assert project.lake.duckdb("out", "SELECT sum(id) FROM t") == [(4,)]


def test_a_file_beside_a_manifest_that_is_named_with_no_folder(project):
    (project.folder / "a.csv").write_text("id\n1\n")
    assert read(project, {}, url="a.csv", format="csv").step
    again = Running([project.binary, "run", "migration.yaml", "--output=json"], project.folder)
    assert again.wait().step["outcome"] == "upToDate"


def test_text_of_many_blocks_and_files_is_read_whole(project, store):
    rows = [(n, f"é{n}" * 40) for n in range(9000)]
    files = {"big": rows[:8000], **{f"s{n}": rows[n : n + 10] for n in range(8000, 9000, 10)}}
    files = {
        name: "v,id\n" + "".join(f"{v},{n}\n" for n, v in part) for name, part in files.items()
    }
    assert read(project, files | {"empty": "", "swapped": "id,v\n9000,x"}, format="csv").step
    assert project.lake.duckdb("out", "SELECT id, v FROM t ORDER BY id") == [*rows, (9000, "x")]

"""Seeded tables of every type, compared with the server's own text through three readers."""

import json
import random
import struct
import uuid
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import duckdb
import pyarrow
import pytest

ROWS = 300
seeded = random.Random()


def integer(bits, signed=True):
    low, high = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if signed else (0, 2**bits - 1)
    return lambda: seeded.choice([low, high, 0, seeded.randint(low, high), seeded.randint(0, 99)])


def decimal(precision, scale):
    def value():
        digits = seeded.randrange(10 ** seeded.randint(0, precision)) * seeded.choice([1, -1])
        return format(Decimal(f"{digits}e{-scale}"), "f")

    return value


def floating(exponent):
    return lambda: repr(seeded.uniform(-1, 1) * 10.0 ** seeded.randint(-exponent, exponent))


def text(most=20, letters="aZ09 '\"\\,{}%_\n\t?é한😀"):
    return lambda: "".join(seeded.choices(letters, k=seeded.randint(0, most)))


def moment(first=1, last=9999):
    span = datetime(last, 12, 31) - datetime(first, 1, 2)
    return lambda: str(
        datetime(first, 1, 2)
        + timedelta(microseconds=seeded.randrange(span // timedelta(microseconds=1)))
    )


def one_of(*choices):
    return lambda: seeded.choice(choices)


def array(item):
    return lambda: [
        None if seeded.random() < 0.2 else str(item()) for _ in range(seeded.randint(0, 4))
    ]


def day():
    return moment()()[:10]


def blob():
    return seeded.randbytes(seeded.randint(0, 300))


def identifier():
    return str(uuid.UUID(int=seeded.getrandbits(128)))


def document():
    return json.dumps({"a": [text()(), 1.50, None], "b": {}})


POSTGRES = {
    "boolean": one_of("t", "f"),
    "smallint": integer(16),
    "integer": integer(32),
    "bigint": integer(64),
    "oid": integer(32, signed=False),
    "real": floating(30),
    "double precision": floating(300),
    "float8": one_of("NaN", "Infinity", "-Infinity", "-0", "5e-324"),
    **{
        f"numeric({p},{s})": decimal(p, s)
        for p, s in [
            (1, 0),
            (9, 1),
            (15, 2),
            (18, 3),
            (18, 18),
            (19, 4),
            (38, 9),
            (38, 38),
            (50, 7),
        ]
    },
    "numeric": decimal(60, 20),
    "money": decimal(18, 2),
    "text": text(300),
    "varchar(20)": text(),
    "char(20)": text(),
    "name": text(10),
    '"char"': one_of("a", "Z"),
    "bytea": blob,
    "date": day,
    "timestamp": moment(),
    "timestamptz": moment(),
    "time": lambda: moment()()[11:],
    "timetz": lambda: moment()()[11:] + "+05:45",
    "interval": lambda: f"{integer(16)()} months {integer(16)()} days {decimal(9, 6)()} seconds",
    "uuid": identifier,
    "json": document,
    "jsonb": document,
    "jsonpath": one_of("$.a[*]"),
    "xml": one_of("<a>é</a>"),
    "inet": one_of("192.0.2.1", "2001:db8::1/64"),
    "cidr": one_of("192.0.2.0/24"),
    "macaddr": one_of("08:00:2b:01:02:03"),
    "macaddr8": one_of("08:00:2b:01:02:03:04:05"),
    "bit(5)": one_of("10110"),
    "varbit": text(70, "01"),
    "int4range": one_of("[1,5)", "empty", "(,3]"),
    "tstzrange": one_of("[2020-01-01 00:00+09,infinity)"),
    "nummultirange": one_of("{[1.5,2),[3,4]}"),
    "point": lambda: f"({floating(9)()},{floating(9)()})",
    **{shape: one_of("((0,0),(1,1))") for shape in ["line", "lseg", "box", "path", "polygon"]},
    "circle": one_of("<(1,2),3>"),
    "tsvector": one_of("a:1 b:2"),
    "tsquery": one_of("a & !b"),
    "pg_lsn": one_of("16/B374D848"),
    "xid8": integer(63, signed=False),
    "regclass": one_of("pg_class"),
    "bigint[]": array(integer(64)),
    "boolean[]": array(one_of("t", "f")),
    "text[]": array(text()),
    "char(20)[]": array(text()),
    "numeric(20,4)[]": array(decimal(20, 4)),
    "float8[]": array(floating(9)),
    "timestamptz[]": array(moment()),
    "uuid[]": array(identifier),
    "bytea[]": array(lambda: f"\\x{blob().hex()}"),
    "interval[]": array(one_of("1 day")),
}

MARIADB = {
    **{
        f"{name}{'' if signed else ' unsigned'}": integer(bits, signed)
        for name, bits in [
            ("tinyint", 8),
            ("smallint", 16),
            ("mediumint", 24),
            ("int", 32),
            ("bigint", 64),
        ]
        for signed in [True, False]
    },
    **{f"bit({bits})": integer(bits, signed=False) for bits in [1, 13, 64]},
    **{
        f"decimal({p},{s})": decimal(p, s)
        for p, s in [(1, 0), (15, 2), (18, 18), (38, 9), (65, 30)]
    },
    "float": floating(30),
    "double": floating(300),
    "double(9,2)": decimal(9, 2),
    "year": one_of(0, 1901, 2155),
    "date": day,
    "datetime": moment(),
    "datetime(6)": moment(),
    "timestamp(6) NULL": moment(1970, 2037),
    "time(6)": lambda: f"{seeded.randint(-837, 837)}:{moment()()[14:]}",
    **{
        name: text()
        for name in ["char(20)", "varchar(20)", "tinytext", "text CHARSET utf32", "longtext"]
    },
    "mediumtext CHARSET sjis": text(300, "a?日本語"),
    **{name: blob for name in ["varbinary(300)", "blob", "longblob"]},
    "enum('a', '한')": one_of("a", "한"),
    "set('a', 'b')": one_of("", "a,b"),
    "json": document,
    "uuid": lambda: str(uuid.UUID(int=seeded.getrandbits(128), version=4)),
    "inet4": one_of("192.0.2.1"),
    "inet6": one_of("2001:db8::1"),
    "point": lambda: struct.pack("<IBIdd", 0, 1, 1, seeded.random(), 2.5),
}

SQLITE = {
    "INTEGER": integer(64),
    "REAL": lambda: float(floating(300)()),
    "TEXT": text(300),
    "VARCHAR(9)": text(),
    "BLOB": blob,
    "BOOLEAN": one_of(0, 1),
    "DATE": day,
    "DATETIME": moment(),
    "TIMESTAMPTZ": lambda: moment(2, 9998)() + "-08:00",
    "DECIMAL(12,3)": decimal(12, 3),
    "NUMERIC": integer(64),
    "": text(),
}

ORACLE = {
    "NUMBER(18)": integer(56),
    "NUMBER(38,9)": lambda: Decimal(decimal(38, 9)()),
    "BINARY_DOUBLE": lambda: float(floating(100)()),
    "VARCHAR2(99)": text(),
    "NVARCHAR2(99)": text(),
    "RAW(300)": blob,
    "DATE": lambda: datetime.fromisoformat(moment(1600)()),
    "TIMESTAMP": lambda: datetime.fromisoformat(moment(1600)()),
}


def server_text(db, column, column_type, lake_type):
    """SQL for the server's text of a value, as a JSON array if it is a list."""
    is_binary = lake_type == pyarrow.binary()
    match db.kind:
        case "postgres" if column_type.endswith("[]"):
            return f"array_to_json({column}{'' if 'char' in column_type else '::text[]'})::text"
        case "postgres":
            return (
                column
                if column_type == "char(20)"
                else f"{column}{'::numeric' * (column_type == 'money')}::text"
            )
        case "mariadb" if is_binary:
            return f"HEX({column})"
        case "mariadb":
            numeric = {"bit": " + 0", "flo": " + 0e0", "dou": " + 0e0"}.get(column_type[:3], "")
            return f"CAST({column}{numeric} AS CHAR)"
        case "sqlite":
            return f"iif({column} IS NULL, NULL, {'hex' if is_binary else 'quote' if column_type == 'REAL' else ''}({column}) || '')"
    return (
        f"RAWTOHEX({column})"
        if is_binary
        else f"TO_CHAR({column}, 'YYYY-MM-DD HH24:MI:SS')"
        if column_type in ("DATE", "TIMESTAMP")
        else f"TO_CHAR({column})"
    )


def meaning(text, lake_type):
    types = pyarrow.types
    if text is None or types.is_string(lake_type):
        return text
    if types.is_list(lake_type):
        return [meaning(item, lake_type.value_type) for item in json.loads(text)]
    if types.is_timestamp(lake_type):
        value = datetime.fromisoformat(text)
        return value.replace(tzinfo=value.tzinfo or UTC) if lake_type.tz else value
    readers = [
        (types.is_boolean, lambda: {"true": True, "false": False, "1": True, "0": False}[text]),
        (types.is_integer, lambda: int(text)),
        (types.is_float32, lambda: struct.unpack("f", struct.pack("f", float(text)))[0]),
        (types.is_float64, lambda: float(text)),
        (types.is_decimal, lambda: Decimal(text)),
        (types.is_date, lambda: date.fromisoformat(text)),
        (types.is_binary, lambda: bytes.fromhex(text.removeprefix("\\x"))),
    ]
    return next(read for applies, read in readers if applies(lake_type))()


def comparable(values):
    return ["NaN" if value != value else value for value in values]


@pytest.mark.on("all")
@pytest.mark.parametrize("seed", [1, 2])
def test_every_type_reads_back_as_the_server_prints_it(db, project, spark, seed):
    seeded.seed(seed)
    generators = {"postgres": POSTGRES, "mariadb": MARIADB, "sqlite": SQLITE, "oracle": ORACLE}[
        db.kind
    ]
    if db.kind == "postgres" and db.server.version == 18:
        # That build has no libxml.
        generators = {name: value for name, value in generators.items() if name != "xml"}
    columns = {f"c{n}": column_type for n, column_type in enumerate(generators)}
    as_sent = (
        (lambda v: str(v) if isinstance(v, int) else v) if db.kind == "postgres" else (lambda v: v)
    )
    rows = [
        [n, *(None if seeded.random() < 0.1 else as_sent(value()) for value in generators.values())]
        for n in range(ROWS)
    ]
    db.table("t", {"id": "int", **columns}, rows, ["id"])
    project.dump["chunkRows"] = 70
    as_query = {"name": "q", "query": f"SELECT * FROM {db.quote('t')}"}
    project.dump["tables"] = [{"name": "t"}, as_query]
    assert project.run().step["rowsWritten"] == 2 * ROWS

    files = [str(file) for file in project.lake.files("raw/t")]
    readings = {
        "pyarrow": project.lake.arrow("raw/t").sort_by("id"),
        "pyarrow, of a query": project.lake.arrow("raw/q").sort_by("id"),
        "DuckDB": duckdb.read_parquet(files).order("id").to_arrow_table(),
        "Spark": spark.read.parquet(*files).orderBy("id").toArrow(),
    }
    schema = readings["pyarrow"].schema
    texts = [
        server_text(db, db.quote(name), column_type, schema.field(name).type)
        for name, column_type in columns.items()
    ]
    setup = ["SET intervalstyle = iso_8601"] if db.kind == "postgres" else []
    source = db.sql(
        *setup, f"SELECT {', '.join(texts)} FROM {db.quote('t')} ORDER BY {db.quote('id')}"
    )
    for (name, column_type), texts in zip(columns.items(), zip(*source, strict=True), strict=True):
        expected = comparable(meaning(text, schema.field(name).type) for text in texts)
        for reader, table in readings.items():
            assert comparable(table[name].to_pylist()) == expected, f"{column_type} in {reader}"
    verified = project.run(command="verify")
    assert verified.code == 0, verified.json or verified.errors

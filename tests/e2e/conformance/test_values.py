"""Values that other tools got wrong."""

from datetime import UTC, date, datetime
from decimal import Decimal

import pytest

on = pytest.mark.on


def make(db, column_type, literals):
    db.table("t", {"id": "int", "v": column_type}, [], ["id"])
    db.sql(
        *(
            f"INSERT INTO {db.quote('t')} VALUES ({n + 1}, {text})"
            for n, text in enumerate(literals)
        )
    )


def dumped(project):
    """The column's type and values as pyarrow reads them, once `verify` has agreed."""
    assert project.run().step["outcome"] == "published"
    verified = project.run(command="verify")
    assert verified.code == 0, verified.json or verified.errors
    column = project.lake.arrow("raw/t").sort_by("id")["v"]
    return str(column.type), column.to_pylist()


def check_exact(db, project, column_type, literals, lake_type, values, setup=()):
    if setup:
        db.sql(*setup)
    make(db, column_type, literals)
    assert dumped(project) == (lake_type, values)


def check_unfit(db, project, column_type, good, bad, words, kept_as=None):
    """The value fails with its place, or is NULL and counted, or is kept as text."""
    make(db, column_type, [good, bad])
    message = project.run().failure("Unrepresentable")
    assert "table `t`, column `v`, key id=2" in message and words in message
    assert project.lake.published() == set()

    project.dump["onUnrepresentable"] = "setNull"
    _, [first, second] = dumped(project)
    assert first is not None and second in (None, [None])
    assert project.run().step["datasets"][0]["valuesNulled"] == {"v": 1}
    if kept_as is not None:
        del project.dump["onUnrepresentable"]
        project.dump["tables"] = [
            {
                "name": "t",
                "columnTypes": {"v": "binary" if isinstance(kept_as, bytes) else "string"},
            }
        ]
        assert dumped(project)[1][1] == kept_as


ENUM = ["CREATE TYPE mood AS ENUM ('sad', '행복')"]
NINES = "9" * 38


@on("postgres")
@pytest.mark.parametrize(
    "case",
    [
        (
            "numeric",
            ["0.001", "1e40", "1e-130"],
            "string",
            ["0.001", "1" + "0" * 40, f"0.{'0' * 129}1"],
        ),
        (
            "numeric(38,0)",
            [NINES, f"-{NINES}"],
            "decimal128(38, 0)",
            [Decimal(NINES), Decimal(f"-{NINES}")],
        ),
        ("numeric(38,37)", [f"9.{NINES[1:]}"], "decimal128(38, 37)", [Decimal(f"9.{NINES[1:]}")]),
        ("numeric(2,-3)", ["99000"], "decimal128(5, 0)", [Decimal(99000)]),
        ("numeric(2,5)", ["0.00099"], "decimal128(5, 5)", [Decimal("0.00099")]),
        ("timestamp", ["'9999-12-31 23:59:59.999999'"], "timestamp[us]", [datetime.max]),
        ("timestamp", ["NULL"], "timestamp[us]", [None]),
        ("int[]", ["'{}'", "NULL", "'{7,NULL}'"], "list<element: int32>", [[], None, [7, None]]),
        ("mood", ["'행복'"], "string", ["행복"], ENUM),
        ("mood[]", ["'{sad,행복}'"], "list<element: string>", [["sad", "행복"]], ENUM),
        ("age", ["7"], "int32", [7], ["CREATE DOMAIN age AS int CHECK (VALUE > 0)"]),
        (
            "price[]",
            ["'{1.5}'"],
            "list<element: decimal128(5, 2)>",
            [[Decimal("1.50")]],
            ["CREATE DOMAIN price AS numeric(5,2)"],
        ),
        (
            "pair",
            ["ROW(1, 'a b')"],
            "string",
            ['(1,"a b")'],
            ["CREATE TYPE pair AS (n int, s text)"],
        ),
        ("hstore", ["'a=>1'"], "string", ['"a"=>"1"'], ["CREATE EXTENSION hstore"]),
        ("interval", ["'1 year 2 months -3 days 4 hours'"], "string", ["P1Y2M-3DT4H"]),
        ("time", ["'24:00'"], "string", ["24:00:00"]),
        (
            "money",
            ["'-92233720368547758.08'"],
            "decimal128(19, 2)",
            [Decimal("-92233720368547758.08")],
        ),
        ("char(3)", ["'a'"], "string", ["a  "]),
    ],
    ids=lambda case: case[0],
)
def test_postgresql_values_arrive_exactly(db, project, case):
    check_exact(db, project, *case)


@on("postgres")
@pytest.mark.parametrize(
    "case",
    [
        ("numeric(12,3)", "1", "'NaN'", "`NaN` does not fit decimal(12,3)", "NaN"),
        ("timestamptz", "now()", "'infinity'", "`infinity`", "infinity"),
        ("date", "now()", "'-infinity'", "`-infinity`", "-infinity"),
        ("timestamp", "now()", "'294276-01-01'", "after the year", "294276-01-01 00:00:00"),
        ("text[]", "'{a}'", "'{{a,b},{c,d}}'", "2 dimensions", "{{a,b},{c,d}}"),
        ("int[]", "'{1}'", "'[0:1]={1,2}'", "starts at index 0", "[0:1]={1,2}"),
        ("date[]", "'{2020-01-01}'", "'{infinity}'", "`infinity`", "{infinity}"),
    ],
    ids=lambda case: case[0],
)
def test_postgresql_values_that_do_not_fit_are_never_defaulted(db, project, case):
    check_unfit(db, project, *case)


@on("postgres")
def test_the_ends_of_the_calendar_are_not_shifted(db, project):
    make(db, "date", ["'4713-01-01 BC'", "'1582-10-10'", "'5874897-12-31'"])
    assert project.run().code == 0 and project.run(command="verify").code == 0
    days = project.lake.duckdb("raw/t", "SELECT v - DATE '1970-01-01' FROM t ORDER BY id")
    assert days == db.sql("SELECT v - DATE '1970-01-01' FROM t ORDER BY id")


@on("mariadb")
@pytest.mark.parametrize(
    "case",
    [
        ("int unsigned", ["4000000000"], "int64", [4000000000]),
        ("bigint unsigned", [2**64 - 1], "decimal128(20, 0)", [2**64 - 1]),
        ("tinyint(1)", ["5", "-3"], "int16", [5, -3]),
        ("bit(64)", ["~0"], "decimal128(20, 0)", [2**64 - 1]),
        ("bit(1)", ["1", "0"], "bool", [True, False]),
        ("time", ["'30:00:00'", "'-838:59:59'"], "string", ["30:00:00", "-838:59:59"]),
        (
            "timestamp NULL",
            ["CONVERT_TZ('2024-01-01 12:00', '+08:00', '+00:00')"],
            "timestamp[us, tz=UTC]",
            [datetime(2024, 1, 1, 4, tzinfo=UTC)],
        ),
        ("datetime", ["'2024-01-01 12:00'"], "timestamp[us]", [datetime(2024, 1, 1, 12)]),
        ("float", ["16777215"], "float", [16777215.0]),
        ("int(6) zerofill", ["42"], "int64", [42]),
        ("decimal(65,30)", ["1e-30"], "string", [f"0.{'0' * 29}1"]),
        ("varchar(9) CHARSET latin1", ["'é€'"], "string", ["é€"]),
        ("varchar(9) CHARSET euckr", ["'주문?'", "NULL"], "string", ["주문?", None]),
        ("text CHARSET utf16", ["'😀'"], "string", ["😀"]),
        ("binary(3)", ["X'00FF'"], "binary", [b"\0\xff\0"]),
    ],
    ids=lambda case: case[0],
)
def test_mysql_values_arrive_exactly(db, project, case):
    check_exact(db, project, *case)


@on("mariadb")
@pytest.mark.parametrize(
    "case",
    [
        ("date", "NOW()", "'0000-00-00'", "`0000-00-00` does not fit date", "0000-00-00"),
        ("date", "NOW()", "'2024-00-10'", "`2024-00-10`", "2024-00-10"),
        ("datetime", "NOW()", "'2023-02-31 01:02:03'", "`2023-02-31`", "2023-02-31 01:02:03"),
        ("timestamp NULL", "NOW()", "0", "`0000-00-00`", "0000-00-00 00:00:00"),
        ("varchar(9) CHARSET cp1251", "'да'", "X'3F98'", "not valid UTF-8", b"?\x98"),
    ],
    ids=lambda case: case[2],
)
def test_mysql_values_that_do_not_fit_are_never_defaulted(db, project, case):
    check_unfit(db, project, *case)


@on("sqlite")
@pytest.mark.parametrize(
    "case",
    [
        ("INTEGER", "1", "'many'", "`many` does not fit bigint", "many"),
        ("INTEGER", "1", "1.5", "`1.5`", "1.5"),
        ("DECIMAL(5,2)", "0.3", "0.1 + 0.2", "`0.30000000000000004`", "0.30000000000000004"),
        ("DATE", "'2024-01-31'", "'31/01/2024'", "`31/01/2024`", "31/01/2024"),
        ("BOOLEAN", "1", "2", "`2`", "2"),
        ("TEXT", "'a'", "X'00FF'", "a blob", b"\0\xff"),
        ("TEXT", "'a'", "CAST(X'FF' AS TEXT)", "not valid UTF-8", b"\xff"),
    ],
    ids=lambda case: case[2],
)
def test_sqlite_values_of_another_kind_than_their_column_are_never_defaulted(db, project, case):
    check_unfit(db, project, *case)


@on("oracle")
@pytest.mark.parametrize(
    "case",
    [
        ("NUMBER", ["9007199254740993", "0.1"], "string", ["9007199254740993", "0.1"]),
        ("NUMBER(10,5)", ["0.04321"], "decimal128(10, 5)", [Decimal("0.04321")]),
        (
            "DATE",
            ["TIMESTAMP '2024-01-02 03:04:05'"],
            "timestamp[us]",
            [datetime(2024, 1, 2, 3, 4, 5)],
        ),
    ],
    ids=lambda case: case[0],
)
def test_oracle_values_arrive_exactly(db, project, case):
    check_exact(db, project, *case)


@on("all")
@pytest.mark.parametrize(
    ("asked", "fits", "value", "too_much"),
    [
        ("decimal(6,3)", "-1.25", Decimal("-1.250"), "0.0001"),
        ("smallint", "32767", 32767, "32768"),
        ("double", "0.1", 0.1, "9007199254740993"),
        ("date", "2024-02-29", date(2024, 2, 29), "2024-02-29 00:00:01"),
        ("timestamptz", "2024-01-01T09:00:00+09:00", datetime(2024, 1, 1, tzinfo=UTC), "soon"),
    ],
)
def test_a_chosen_type_rounds_nothing(db, project, asked, fits, value, too_much):
    make(db, "text", [f"'{fits}'", f"'{too_much}'"])
    project.dump["tables"] = [{"name": "t", "columnTypes": {"v": asked}}]
    assert f"key id=2: `{too_much}` does not fit {asked}" in project.run().failure(
        "Unrepresentable"
    )
    project.dump["onUnrepresentable"] = "setNull"
    assert dumped(project)[1] == [value, None]

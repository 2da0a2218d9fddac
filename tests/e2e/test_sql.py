import datetime
import random
import time
from collections import Counter
from decimal import Decimal

import duckdb
import pytest

from harness.samples import make_events

pytestmark = pytest.mark.on("sqlite")


def add_sql(project, name, sql, **output):
    project.spec["steps"].append({"name": name, "sql": sql, "output": output})
    return project.spec["steps"][-1]


def query(project, sql, *arguments):
    return project.run(sql, *arguments, command="query")


@pytest.mark.parametrize("seed", range(3))
def test_set_operations_count_copies(db, project, seed):
    rng, bags = random.Random(seed), {}
    for name in "abc":
        rows = [(rng.choice([1, 2, None]), rng.choice(["x", "", None])) for _ in range(40)]
        db.table(name, {f"{name}1": "int", f"{name}2": "text"}, rows)
        bags[name] = Counter(rows)
    a, b, c = bags.values()
    cases = {
        "{a} EXCEPT ALL {b}": a - b,
        "{a} INTERSECT ALL {b}": a & b,
        "{a} EXCEPT ALL {b} EXCEPT ALL {c}": a - b - c,
        "{a} UNION ALL {a} EXCEPT ALL ({b} INTERSECT ALL {c})": a + a - (b & c),
        "{a} EXCEPT {b}": Counter(set(a) - set(b)),
        "{a} INTERSECT {b}": Counter(set(a) & set(b)),
    }
    for number, sql in enumerate(cases):
        add_sql(project, f"s{number}", sql.format(**{n: f"SELECT * FROM raw.{n}" for n in bags}))
    assert project.run().steps
    for number, (sql, expected) in enumerate(cases.items()):
        assert Counter(project.lake.duckdb(f"s{number}")) == expected, sql


@pytest.mark.on("postgres15")
def test_values_come_through_a_step_unchanged(db, project):
    db.sql(
        """CREATE TABLE t AS SELECT 1::smallint AS a, 9223372036854775807 AS b, 1.25::numeric(9,2) AS c,
            12345678901234567890.123456::numeric(38,6) AS d, 'é😀' AS e, '\\x00ff'::bytea AS f,
            DATE '0001-01-01' AS g, TIMESTAMP '9999-12-31 23:59:59.999999' AS h,
            TIMESTAMPTZ '2020-01-01 00:00+09' AS i, ARRAY[1, NULL] AS j, 1e-40::real AS k, true AS l""",
        "INSERT INTO t DEFAULT VALUES",
    )
    add_sql(project, "copy", "SELECT * FROM raw.t")
    assert project.run().steps
    assert project.lake.arrow("copy").to_pylist() == project.lake.arrow("raw/t").to_pylist()
    assert project.lake.duckdb("copy", "DESCRIBE t") == project.lake.duckdb("raw/t", "DESCRIBE t")


def test_computed_columns_take_types_that_every_reader_knows(db, project, spark):
    make_events(db, 1)
    sql = """SELECT row_number() OVER () AS n, 0.1 + 0.2 AS exact, NULL AS nothing, [id] AS list,
        named_struct('id', id) AS record, TIMESTAMP '2020-01-02 03:04:05.000006' AS at FROM raw.events"""
    add_sql(project, "typed", sql)
    assert project.run().steps
    at = datetime.datetime(2020, 1, 2, 3, 4, 5, 6)
    expected = (1, Decimal("0.3"), None, [1], {"id": 1}, at)
    assert project.lake.duckdb("typed") == [expected]
    [row] = spark.read.parquet(str(project.lake.root / "typed")).collect()
    assert tuple(row.asDict(recursive=True).values()) == expected


@pytest.mark.parametrize(
    ("sql", "reason", "words"),
    [
        ("SELECT ids FROM raw.events", "QueryFailed", "ids"),
        ("SELECT id / version FROM raw.events", "QueryFailed", "Divide by zero"),
        ("SELECT id + 9223372036854775807 FROM raw.events", "QueryFailed", "overflow"),
        (
            "SELECT CAST(id AS INT) * CAST(2147483647 AS INT) FROM raw.events",
            "QueryFailed",
            "overflow",
        ),
        ("SELECT -9223372036854775807 - id FROM raw.events", "QueryFailed", "overflow"),
        ("SELECT sum(id + 9223372036854775000) FROM raw.events", "QueryFailed", "out of range"),
        ("SELECT * FROM raw.events a, raw.events b", "QueryFailed", "two columns are named `id`"),
        ("SELECT TIMESTAMP '2020-01-01 00:00:00.000000001' AS t", "Unrepresentable", "date_trunc"),
        ("SELECT * FROM raw.event", "QueryFailed", "did you mean `raw.events`?"),
    ],
)
def test_wrong_sql_says_why_and_leaves_the_last_version(db, project, sql, reason, words):
    make_events(db, 3)
    step = add_sql(project, "out", "SELECT id FROM raw.events")
    assert project.run().steps
    before, step["sql"] = project.lake.contents("out"), sql
    assert words in project.run().failure(reason)
    assert project.lake.contents("out") == before and not project.lake.strays()


def test_checked_arithmetic_gives_duckdbs_answers(db, project):
    make_events(db, 50)
    sql = """SELECT id % 7 * 2 + 1 AS k, sum(id * id - 1) AS s, sum(DISTINCT id / 1 + 1) AS d,
            CAST(sum(sum(id)) OVER (ORDER BY id % 7 * 2 + 1) AS BIGINT) AS running
        FROM {} WHERE id + 1 > (SELECT min(id) * 3 FROM {}) GROUP BY id % 7 * 2 + 1"""
    add_sql(project, "out", sql.replace("{}", "raw.events"))
    assert project.run().steps
    expected = project.lake.duckdb("raw/events", sql.replace("{}", "t"))
    assert sorted(project.lake.duckdb("out")) == sorted(expected)


def with_nulls(db, project):
    a = [(1, 10), (1, 10), (2, None), (None, 5), (3, 7), (None, 5)]
    db.table("a", {"k": "int", "v": "int"}, a)
    db.table("b", {"k": "int", "w": "int"}, [(1, 1), (None, 2), (4, 3), (3, None)])
    db.table("f", {"x": "real"}, [(1e-20,), (0.12345678901234568,), (1e25,), (None,)])


def test_awkward_queries_give_duckdbs_answers(db, project):
    with_nulls(db, project)
    queries = [
        "SELECT x > 0.0 AS p, x IN (0.0, 1.5) AS q, x BETWEEN 0.0 AND 0.5 AS r FROM raw.f",
        "SELECT y * 2 AS z FROM (SELECT coalesce(x, 0.5) AS y FROM raw.f) WHERE y > 0.0",
        "SELECT CASE WHEN x IS NULL THEN 0.5 ELSE x END AS y FROM raw.f",
        "SELECT max(y) AS m, min(y) AS n FROM (SELECT 0.5 AS y UNION ALL SELECT x FROM raw.f)",
        "SELECT x FROM raw.f WHERE x IN (SELECT 0.0) OR x > ALL (SELECT 0.5)",
        "SELECT x FROM raw.f WHERE x NOT IN (SELECT 0.0) AND 0.0 NOT IN (SELECT min(x) FROM raw.f)",
        "SELECT count(*) OVER (PARTITION BY (x - 0.5) * 0) AS n FROM raw.f",
        "SELECT b.w FROM raw.a RIGHT JOIN raw.b ON a.v = b.w + 4 WHERE a.k IS NULL AND b.k > 0",
        "SELECT b.w FROM raw.a FULL JOIN raw.b ON a.v = b.w + 4 WHERE coalesce(a.k, 0) < 2 AND w > 0",
        "SELECT k FROM raw.a ORDER BY abs(k - (SELECT max(w) FROM raw.b)), v + (SELECT min(w) FROM raw.b)",
        "SELECT k + 1 AS p, -v AS q, sum(v) AS s FROM raw.a GROUP BY ROLLUP (k + 1, -v)",
        "SELECT rank() OVER (ORDER BY k) - row_number() OVER (ORDER BY k) AS d FROM raw.a",
        "SELECT k FROM raw.a WHERE k NOT IN (SELECT k FROM raw.b)",
        "SELECT k FROM raw.a WHERE k NOT IN (SELECT k FROM raw.b WHERE w <> 2) AND v > 0",
        "SELECT k FROM raw.a WHERE k IN (SELECT k FROM raw.b) OR v = 5",
        "SELECT k FROM raw.a WHERE k NOT IN (SELECT k FROM raw.b WHERE w > 9)",
        "SELECT k FROM raw.a WHERE k NOT IN (SELECT k FROM raw.b) OR v = 7",
        "SELECT k FROM raw.a WHERE NOT k + 1 IN (SELECT k FROM raw.a WHERE k > 1) OR v = 7",
        "SELECT k FROM raw.a WHERE 2 NOT IN (SELECT k FROM raw.b)",
        "SELECT k FROM raw.a WHERE 2 NOT IN (SELECT k FROM raw.b WHERE k > 0)",
        "SELECT k FROM raw.a WHERE v NOT IN (SELECT w FROM raw.b WHERE b.k = a.k)",
        "SELECT k FROM raw.a GROUP BY k HAVING min(v) - 6 NOT IN (SELECT k FROM raw.b WHERE k > 0)",
        "SELECT k, (SELECT count(*) FROM raw.b WHERE b.k = a.k) AS n FROM raw.a",
        "SELECT sum(CAST(v AS DECIMAL(38,2))) AS s, avg(CAST(k AS DECIMAL(38,2))) AS m FROM raw.a",
    ]
    for number, sql in enumerate(queries):
        add_sql(project, f"s{number}", sql)
    assert project.run().steps
    peer = duckdb.connect()
    peer.sql("CREATE SCHEMA raw")
    for name in "abf":
        peer.sql(f"CREATE VIEW raw.{name} AS FROM '{project.lake.root}/raw/{name}/*.parquet'")
    for number, sql in enumerate(queries):
        assert Counter(project.lake.duckdb(f"s{number}")) == Counter(peer.sql(sql).fetchall()), sql


def test_what_the_engine_would_answer_wrongly_is_refused(db, project):
    with_nulls(db, project)
    assert project.run().steps
    of_key = "FROM raw.b WHERE b.k = a.k"
    for sql, words in {
        "SELECT k FROM raw.a FULL JOIN raw.b USING (k)": "Write ON",
        "SELECT k FROM raw.a NATURAL RIGHT JOIN raw.b": "Write ON",
        "SELECT k FROM raw.a WHERE (k IN (SELECT k FROM raw.b)) IS NULL": "a LEFT JOIN",
        f"SELECT EXISTS (SELECT 1 {of_key}) FROM raw.a": "count(*)",
        "SELECT * FROM (VALUES ((SELECT max(k) FROM raw.a))) t": "Write SELECT",
        "SELECT x FROM raw.f JOIN (SELECT 0.0 AS x) t USING (x)": "Write ON",
        f"SELECT (SELECT max(w) {of_key} HAVING count(*) < 1) FROM raw.a": "correlated aggregate",
        f"SELECT k FROM raw.a WHERE EXISTS (SELECT count(*) {of_key})": "correlated aggregate",
        "SELECT k FROM raw.a TABLESAMPLE (0 PERCENT)": "no TABLESAMPLE",
        f"SELECT sum(CAST('{'9' * 38}' AS DECIMAL(38,0))) FROM raw.a": "verflow",
    }.items():
        assert words in query(project, sql).json["error"]["message"], sql


def test_sql_reaches_nothing_but_the_manifests_datasets(db, project, tmp_path):
    make_events(db, 1)
    assert project.run().steps
    outside, made = tmp_path / "outside.parquet", tmp_path / "made.parquet"
    duckdb.sql(f"COPY (SELECT 'secret' AS word) TO '{outside}'")
    step = add_sql(project, "out", "")
    for sql in [
        f"SELECT * FROM '{outside}'",
        f'SELECT * FROM "file://{outside}"',
        f"SELECT * FROM read_parquet('{outside}')",
        'SELECT * FROM raw."../../outside.parquet"',
        "SELECT * FROM information_schema.df_settings",
        f"COPY raw.events TO '{made}'",
        f"CREATE EXTERNAL TABLE x STORED AS PARQUET LOCATION '{outside}'",
        "SELECT * INTO x FROM raw.events",
        "WITH x AS (SELECT 1) INSERT INTO raw.events SELECT * FROM raw.events",
        "SET datafusion.execution.batch_size = 1",
    ]:
        step["sql"] = "SELECT 1"
        asked, step["sql"] = query(project, sql), sql
        for ended in [asked, project.run()]:
            assert ended.json["error"]["reason"] in ("InvalidSpec", "QueryFailed"), sql
    assert not made.exists() and not project.lake.contents("out")
    assert project.lake.duckdb("raw/events", "SELECT id FROM t") == [(1,)]


def test_partition_values_stay_in_their_folder_and_read_back(db, project, store, spark):
    values = ["../x", "..", "a/b=c", "%41", " x ", "é😀", "_x", "null", "a\nb", "a+b:*?", None]
    rows = list(enumerate(values))
    db.table("t", {"id": "int", "p": "text"}, rows)
    add_sql(project, "parts", "SELECT * FROM raw.t", partitionBy=["p"])
    add_sql(project, "back", "SELECT * FROM parts")
    assert project.run().steps["parts"]["files"] == len(values)
    root = project.lake.root / "parts"
    assert {file.parent.parent for file in root.rglob("*.parquet")} == {root}
    assert sorted(map(tuple, spark.read.parquet(str(root)).collect())) == rows
    assert duckdb.sql(f"SELECT id, p FROM '{root}/*/*.parquet' ORDER BY id").fetchall() == rows
    assert project.lake.duckdb("back", "FROM t ORDER BY id") == rows
    assert project.run().steps["parts"]["outcome"] == "upToDate"


def test_empty_text_is_refused_as_a_partition_value(db, project):
    db.table("t", {"id": "int", "p": "text"}, [(1, "")])
    add_sql(project, "parts", "SELECT * FROM raw.t", partitionBy=["p"])
    assert "column `p` holds empty text" in project.run().failure("Unrepresentable")


def test_a_filter_leaves_other_partitions_unopened(db, project):
    make_events(db, 100)
    sql = "SELECT id, id % 4 AS p, repeat(payload, CAST(id % 4 AS INT)) AS text FROM raw.events"
    add_sql(project, "parts", sql, partitionBy=["p"], sortBy=["id desc"])
    assert project.run().steps
    assert project.lake.arrow("parts/p=1")["id"].to_pylist() == list(range(97, 0, -4))
    project.lake.files("parts/p=0")[0].write_bytes(b"damaged")
    assert query(project, "SELECT sum(id) FROM parts WHERE p IN (1, 2)").json["rows"] == [["2475"]]
    assert "parts/p=0/" in query(project, "SELECT sum(id) FROM parts").json["error"]["message"]


def test_files_end_near_the_target_and_no_rows_give_one_file(db, project):
    make_events(db, 50_000)
    add_sql(project, "sized", "SELECT * FROM raw.events", targetFileSize="256Ki")
    add_sql(project, "none", "SELECT * FROM raw.events WHERE id < 0", partitionBy=["version"])
    assert project.run().steps
    sizes = sorted(file.stat().st_size / (256 << 10) for file in project.lake.files("sized"))
    assert len(sizes) > 4 and all(0.8 < size < 1.2 for size in sizes[1:]), sizes
    assert project.lake.duckdb("sized", "SELECT count(DISTINCT id), count(*) FROM t") == [
        (50_000, 50_000)
    ]
    assert project.lake.arrow("none").shape == (0, 3)


def test_only_what_changed_and_what_reads_it_runs_again(db, project):
    make_events(db, 10)
    add_sql(project, "last", "SELECT sum(id) AS total FROM first")
    first = add_sql(project, "first", "SELECT id FROM raw.events")
    add_sql(project, "beside", "SELECT count(*) AS n FROM raw.events")

    def ran():
        planned = project.run(command="plan").steps
        steps = project.run().steps
        published = [name for name, step in steps.items() if step["outcome"] == "published"]
        assert [name for name, step in planned.items() if step["action"] != "skip"] == published
        return set(published)

    assert "Run step `first` first" in project.run("--step=last").failure("NotPublished")
    assert ran() == {"raw", "first", "last", "beside"}
    assert ran() == set()
    first["sql"] += " WHERE id < 4"
    assert ran() == {"first", "last"}
    assert project.lake.duckdb("last") == [(6,)]
    assert project.run("--step=raw", "--again").steps
    assert ran() == {"first", "last", "beside"}
    assert project.run(command="verify").code == 0


def test_query_gives_exact_text_and_says_when_there_is_more(db, project):
    make_events(db, 3)
    assert project.run().steps
    sql = "SELECT id, nullif(id, 1) * 0.50 AS half FROM raw.events ORDER BY id"
    rows = [["1", None], ["2", "1.00"]]
    columns = [{"name": "id", "type": "bigint"}, {"name": "half", "type": "decimal(23,2)"}]
    expected = {"columns": columns, "rows": rows, "truncated": True}
    assert query(project, sql, "--limit=2").json == expected


def test_a_killed_step_publishes_each_row_once(db, project, any_store):
    make_events(db, 20_000)
    add_sql(project, "out", "SELECT id, id % 5 AS p FROM raw.events", partitionBy=["p"])
    seconds, rng = project.run().steps["out"]["seconds"], random.Random(1)
    for _ in range(8):
        running = project.start("--step=out", "--again")
        time.sleep(rng.uniform(0, seconds * 1.2))
        running.kill()
        assert project.run().steps
        found = f"SELECT count(DISTINCT id), count(*) FROM '{project.lake.root}/out/*/*.parquet'"
        assert duckdb.sql(found).fetchall() == [(20_000, 20_000)]
        assert not project.lake.strays()

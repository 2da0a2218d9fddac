"""Plans that keep within memory or save work: each is chosen, and gives DuckDB's answer."""

import re
from collections import Counter

import duckdb
import pytest

from harness.machine import small_disk
from harness.tpch import Tpch

pytestmark = pytest.mark.on("sqlite")


class Tables:
    def __init__(self, project, **queries):
        self.project, self.peer = project, duckdb.connect()
        for name, query in queries.items():
            self.peer.sql(f"CREATE TABLE {name} AS {query}")
            self.peer.sql(f"COPY {name} TO '{project.folder}/{name}.parquet'")
        project.spec["files"] = [{"name": name, "url": f"{name}.parquet"} for name in queries]
        # The least there is, so that a few megabytes count as large.
        project.spec["executors"] = {"memory": "128Mi"}

    def ask(self, sql):
        self.project.spec["steps"] = [{"name": "out", "sql": sql}]
        return self.project

    def check(self, sql):
        """Returns the plan."""
        plan = self.ask(sql).run(command="plan").step["queryPlan"]
        assert self.project.run().step
        found, expected = self.project.lake.duckdb("out"), self.peer.sql(sql).fetchall()
        is_ordered = re.search(r"ORDER BY [^)]*$", sql)
        is_same = found == expected if is_ordered else Counter(found) == Counter(expected)
        assert is_same and expected, f"{sql}\n{plan}"
        return plan


def padded(rows, key):
    return f"SELECT i AS id, {key} AS k, repeat(md5(i::text), 30) AS pad FROM range({rows}) t(i)"


def test_tpch_gives_duckdbs_answers(project):
    data = Tpch(project.folder, 0.01)
    project.spec["files"] = data.files
    project.spec["steps"] = [{"name": f"q{n}", "sql": sql} for n, sql in data.queries.items()]
    assert len(project.run().steps) == 22
    for number in data.queries:
        data.check(number, project.lake.duckdb(f"q{number}"))


# Each reads `pad`, so that the join has to hold it.
JOINS = [
    *(
        f"SELECT a.id AS a, b.id AS b, a.pad < b.pad AS less FROM a {kind} JOIN b ON a.k = b.k"
        for kind in ["INNER", "LEFT", "RIGHT", "FULL"]
    ),
    *(
        f"SELECT id FROM {own} WHERE {test} (SELECT 1 FROM {other} WHERE a.k = b.k AND a.pad < b.pad)"
        for test in ["EXISTS", "NOT EXISTS", "id % 5 = 0 OR EXISTS"]
        for own, other in ["ab", "ba"]
    ),
]


@pytest.mark.parametrize("sql", JOINS)
def test_a_join_gives_each_row_once_whichever_side_has_a_hot_key(project, sql):
    """7 is hot on one side, 8 on the other, and NULL on both."""
    key = "CASE WHEN i % 3 = 0 THEN {} WHEN i % 3 = 2 THEN i // {} END"
    tables = Tables(project, a=padded(13_000, key.format(7, 3)), b=padded(14_000, key.format(8, 5)))
    assert "BucketJoin" in tables.check(sql)


def test_operators_above_a_shuffle_keep_their_keys_and_their_order(project):
    small = "SELECT i AS k, i % 7 AS z FROM range(900) t(i)"
    tables = Tables(project, a=padded(6000, "nullif(i % 1000, 3)"), b=padded(5000, "i"), s=small)
    grouped = "(SELECT k, max(pad) AS pad FROM a GROUP BY k)"
    for sql in [
        f"SELECT z, id FROM {grouped} g JOIN s ON s.k = g.k JOIN b ON g.k = b.k AND g.pad > b.pad",
        f"SELECT s.k, z, pad FROM s LEFT JOIN {grouped} g ON g.k = s.k ORDER BY pad, s.k LIMIT 50",
        "SELECT k, id, rank() OVER (PARTITION BY k ORDER BY id) AS r, pad FROM a ORDER BY k, id",
        f"SELECT * FROM {grouped} g UNION ALL SELECT k, pad FROM b ORDER BY pad, k",
        "SELECT count(*) AS n FROM (SELECT a.pad, b.id FROM a JOIN b ON a.pad = b.pad LIMIT 77)",
        """WITH RECURSIVE r AS (SELECT 1::bigint AS k UNION ALL
            SELECT r.k * 2 FROM r JOIN s ON s.k = r.k) SELECT * FROM r""",
    ]:
        tables.check(sql)


def test_a_plan_that_proves_too_large_starts_again_in_a_form_that_fits(project):
    tables = Tables(project, a=padded(30_000, "i % 2"), s="FROM range(4000) t(i)")
    whole = "ORDER BY k ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING"
    assert "WindowAggExec" in tables.check(
        f"""SELECT id, right(pad, 1) AS p, count(*) OVER (PARTITION BY k) AS n, max(pad) OVER ({whole}) < pad AS m,
            row_number() OVER (PARTITION BY k ORDER BY id) AS r FROM a"""
    )
    tables.check("""SELECT nullif(k, 0) AS g, count(DISTINCT pad) AS pads, sum(id) AS ids,
        count(DISTINCT id % 7) AS sevens FROM a GROUP BY nullif(k, 0)""")
    assert "TopK" in tables.check("SELECT id, pad FROM a ORDER BY id DESC LIMIT 25000")
    grown = "(SELECT i, max(repeat(md5(CAST(i AS TEXT)), 300)) AS text FROM s GROUP BY i) g"
    sql = f"SELECT id, text < pad AS less FROM {grown} JOIN a ON i = id"
    assert "CollectLeft" in tables.check(sql)


def test_a_window_that_must_hold_too_much_says_so(project):
    tables = Tables(project, a=padded(30_000, "0"))
    ended = tables.ask("SELECT *, ntile(4) OVER (PARTITION BY k ORDER BY id) AS q FROM a").run()
    assert "a window's partition wants" in ended.failure("OutOfMemory")


def test_a_join_with_no_equality_keeps_its_unmatched_rows_once_when_it_spills(project):
    wide = "SELECT i AS id, repeat(md5(i::text), 3000) AS pad FROM range({}) t(i)"
    tables = Tables(project, a=wide.format(300), b=wide.format(310))
    sql = """SELECT a.id AS a, b.id AS b, a.pad < b.pad AS less
        FROM a LEFT JOIN b ON a.id * 2 BETWEEN b.id AND b.id + 1"""
    assert "NestedLoopJoinExec" in tables.check(sql)


def test_a_full_or_missing_scratch_disk_is_a_clear_error(project):
    tables, scratch = Tables(project, a=padded(40_000, "i")), project.folder / "scratch"
    project.environment["TMPDIR"] = str(scratch)
    grouped = "SELECT pad, count(*) AS n FROM a GROUP BY pad"
    assert f"scratch folder {scratch}" in tables.ask(grouped).run().failure("QueryFailed")
    with small_disk(scratch, "1m"):
        for sql in [grouped, "SELECT * FROM a ORDER BY pad"]:
            assert f"disk at {scratch} is full" in tables.ask(sql).run().failure("StorageFull")
        assert not list(scratch.iterdir()) and not project.lake.strays()


def test_joins_are_ordered_by_size(project):
    tables = Tables(
        project,
        clicks="SELECT i AS click, i % 50 AS page FROM range(5000) t(i)",
        views="SELECT i AS id, i % 50 AS page, i % 900 AS owner FROM range(4000) t(i)",
        banned="SELECT i * 100 AS owner FROM range(3) t(i)",
    )
    plan = tables.check("""SELECT click, id FROM clicks c JOIN views v ON c.page = v.page AND click > id
        JOIN banned b ON b.owner = v.owner AND click + b.owner < 4000""")
    assert re.findall(r" on=\[\((\w+)", plan) == ["page", "owner"], plan


def test_scalar_subqueries_over_one_table_share_one_scan(project):
    tables = Tables(project, t="SELECT i AS id, nullif(i % 7, 0) AS v FROM range(99) r(i)")
    plan = tables.check("""SELECT (SELECT count(*) FROM t WHERE v > 9) AS nothing,
        (SELECT max(id) - min(x.v) FROM t x WHERE x.id < 50) AS spread,
        (SELECT count(DISTINCT v) FROM t) AS kinds
        WHERE (SELECT sum(v) FROM t WHERE v IS NULL) IS NULL""")
    assert plan.count("DataSourceExec") == 1, plan
    unmerged = (
        "SELECT (SELECT max(9 % (id - 3)) FROM t WHERE id > 3) AS m, (SELECT min(v) FROM t) AS v"
    )
    assert tables.check(unmerged).count("DataSourceExec") == 2


def test_duplicates_are_removed_before_rows_are_shuffled_or_looked_for(project):
    tables = Tables(project, a=padded(50_000, "i % 2"), b=padded(50_000, "i % 3 + 1"))
    plan = tables.check("SELECT k FROM a INTERSECT SELECT k FROM b")
    assert re.search(r"Shuffle: .*\n *AggregateExec: mode=Partial", plan), plan
    assert "AggregateExec" in tables.check("SELECT id FROM a WHERE k IN (SELECT k FROM b)")
    tables.check("SELECT k FROM a EXCEPT ALL SELECT k FROM b")

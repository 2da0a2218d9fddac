import random

import duckdb
import pytest

from harness.samples import make_events

pytestmark = pytest.mark.on("sqlite")


def add_nest(project, **child):
    child = {"from": "raw.child", "as": "kids", **child}
    nest = {"parent": "raw.parent", "key": ["id"], "children": [child]}
    project.spec["steps"].append({"name": "nested", "nest": nest})
    return nest


def family(db, parents, children):
    db.table("parent", {"id": "int", "name": "text"}, parents)
    db.table("child", {"id": "int", "seq": "int"}, children)


def random_case(rng):
    """Keys repeat, are NULL or have no parent, and one is hot. Some inputs span batches."""
    keys = [(a, b) for a in [*range(rng.choice([3, 3000])), None] for b in ["", "é", "z", None]]
    parents = [(*key, n) for n, key in enumerate(rng.sample(keys, rng.randrange(len(keys))))]
    children = {}
    for name in ["xs", "ys"]:
        hot, count = rng.choice(keys), rng.choice([0, 20, 20_000])
        children[name] = [
            (*(hot if rng.random() < 0.6 else rng.choice(keys)), n, rng.choice([None, 1, 2, 3]))
            for n in rng.sample(range(count), count)
        ]
    return parents, children


@pytest.mark.parametrize("seed", range(8))
def test_random_cases_equal_duckdbs_list_aggregation(db, project, seed):
    rng = random.Random(seed)
    parents, children = random_case(rng)
    db.table("parent", {"a": "int", "b": "text", "id": "int"}, parents)
    specs = []
    for name, rows in children.items():
        db.table(name, {"pa": "int", "pb": "text", "seq": "int", "rank": "int"}, rows)
        specs.append(
            {"from": f"raw.{name}", "as": name, "key": ["pa", "pb"]}
            | {"orderBy": [rng.choice(["rank", "rank desc"]), "seq"]}
            | {policy: rng.choice(["keep", "drop"]) for policy in ["overflow", "orphans"]}
            | rng.choice([{}, {"maxPerKey": 2}, {"maxPerKey": 9000}, {"one": True}])
        )
    nest = {"parent": "raw.parent", "key": ["a", "b"], "children": specs}
    output = rng.choice([{}, {"sortBy": ["id desc"]}])
    # With little memory there are several ranges, and with small files several row groups.
    output |= rng.choice([{}, {"targetFileSize": "64Ki"}])
    step = {"name": "nested", "nest": nest, "output": output, "executors": {"memory": "128Mi"}}
    project.spec["steps"].append(step)
    report = project.run().steps["nested"]

    def files(dataset):
        return f"'{project.lake.root}/{dataset}/*.parquet'"

    written, aside = len(parents), 0
    for spec in specs:
        name, most = spec["as"], spec.get("maxPerKey", 1 if "one" in spec else 10**9)
        placed = f"""WITH placed AS (SELECT c.*, p.id, row_number() OVER (
                PARTITION BY pa, pb ORDER BY {spec["orderBy"][0]} NULLS LAST, seq) AS place
            FROM {files(f"raw/{name}")} c LEFT JOIN {files("raw/parent")} p ON a = pa AND b = pb)"""
        lists = f"""{placed} SELECT id, list({{seq: seq, rank: rank}} ORDER BY place) FROM placed
            WHERE id IS NOT NULL AND place <= {most} GROUP BY id"""
        lists = dict(duckdb.sql(lists).fetchall())
        expected = [(*row, lists.get(row[2], [])) for row in parents]
        if "one" in spec:
            expected = [(*row, next(iter(kids), None)) for *row, kids in expected]
        assert (
            project.lake.duckdb("nested", f"SELECT a, b, id, {name} FROM t ORDER BY id") == expected
        )
        left = f"""{placed} SELECT pa, pb, seq, rank, if(id IS NULL, 'orphan', 'overflow')
            FROM placed WHERE id IS NULL OR place > {most} ORDER BY seq"""
        policies = {"orphan": spec["orphans"], "overflow": spec["overflow"]}
        kept = [row for row in duckdb.sql(left).fetchall() if policies[row[-1]] == "keep"]
        folder = f"nested_leftover/{name}"
        found = project.lake.files(folder) and project.lake.duckdb(folder, "FROM t ORDER BY seq")
        assert found == kept
        written, aside = written + sum(map(len, lists.values())), aside + len(kept)
    read = len(parents) + sum(map(len, children.values()))
    figures = [report[f"rows{name}"] for name in ["Read", "Written", "SetAside", "Dropped"]]
    assert figures == [read, written, aside, read - written - aside]
    written = project.lake.duckdb("nested", "SELECT a, b, id FROM t")
    if "sortBy" in output:
        assert written == parents[::-1]
    else:
        assert written == sorted(parents, key=lambda row: [(k is None, k) for k in row[:2]])


def test_many_ranges_and_hot_keys_beyond_a_lanes_memory_give_every_row_in_order(project):
    keys = "'a long start that all keys share ' || {}"
    tables = {
        "parent": f"SELECT {keys.format('i')} AS k, i AS id FROM range(5000) t(i)",
        "child": f"""SELECT {keys.format("if(i % 3 > 0, i % 2 * 4000, i * 7 % 5100)")} AS k,
            i * 7919 % 30011 AS seq, repeat(md5(i::text), 12) AS text FROM range(30000) t(i)""",
    }
    for name, sql in tables.items():
        duckdb.sql(f"COPY ({sql}) TO '{project.folder}/{name}.parquet'")
    project.spec["files"] = [{"name": name, "url": f"{name}.parquet"} for name in tables]
    child = {"from": "child", "as": "kids", "orderBy": ["seq desc"]}
    nest = {"parent": "parent", "key": ["k"], "children": [child]}
    project.spec["steps"] = [{"name": "nested", "nest": nest, "executors": {"memory": "128Mi"}}]
    assert "Nest: ranges=1\n" not in project.run(command="plan").step["queryPlan"]
    assert project.run().step["rowsRead"] == 35_000
    expected = f"""SELECT k, id, coalesce(kids, []) FROM ({tables["parent"]}) LEFT JOIN (
        SELECT k, list({{seq: seq, text: text}} ORDER BY seq DESC) AS kids FROM ({tables["child"]})
        GROUP BY k) USING (k) ORDER BY k"""
    assert project.lake.duckdb("nested") == duckdb.sql(expected).fetchall()


def test_a_nested_dataset_nests_again_and_its_leftovers_can_be_read(db, project, store, spark):
    family(db, [(1, "a"), (2, "b")], [(1, 11), (1, 10), (3, 30)])
    db.table("top", {"name": "text"}, [("a",), ("b",), ("c",)])
    add_nest(project, orderBy=["seq"])
    child = {"from": "nested", "as": "first", "one": True}
    project.spec["steps"] += [
        {"name": "deep", "nest": {"parent": "raw.top", "key": ["name"], "children": [child]}},
        {"name": "lost", "sql": "SELECT seq, _reason FROM nested_leftover.kids"},
    ]
    assert project.run().steps["deep"]["rowsWritten"] == 5
    expected = [
        {"name": "a", "first": {"id": 1, "kids": [{"seq": 10}, {"seq": 11}]}},
        {"name": "b", "first": {"id": 2, "kids": []}},
        {"name": "c", "first": None},
    ]
    assert project.lake.arrow("deep").to_pylist() == expected
    records = spark.read.parquet(str(project.lake.root / "deep")).collect()
    assert [record.asDict(recursive=True) for record in records] == expected
    assert project.lake.duckdb("lost") == [(30, "orphan")]
    assert not project.lake.strays()


def test_leftovers_go_when_the_step_no_longer_keeps_them(db, project):
    family(db, [(1, "a")], [(2, 20)])
    nest = add_nest(project)
    assert project.run().steps["nested"]["rowsSetAside"] == 1
    nest["children"][0]["orphans"] = "drop"
    assert project.run().steps["nested"]["rowsDropped"] == 1
    assert not project.lake.contents("nested_leftover")


@pytest.mark.parametrize(
    ("child", "reason", "words"),
    [
        ({"orphans": "fail"}, "RowRefused", "raw.child with the key id=3 has no parent"),
        ({"one": True, "overflow": "fail"}, "RowRefused", "the key id=1 is one too many"),
        ({"key": ["ids"]}, "QueryFailed", "children[0].key: there is no column `ids`; did you"),
        ({"as": "name"}, "QueryFailed", "the parent has a column `name` already"),
        ({"from": "raw.chlid"}, "QueryFailed", "did you mean `raw.child`?"),
        ({"from": "raw.parent", "key": ["name"]}, "QueryFailed", "Cast one in a sql step"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_the_last_version(db, project, child, reason, words):
    family(db, [(1, "a")], [(1, 10), (1, 11), (3, 30)])
    nest = add_nest(project)
    assert project.run().steps["nested"]["outcome"] == "published"
    before = project.lake.contents("nested")
    nest["children"][0] |= child
    assert words in project.run().failure(reason)
    assert project.lake.contents("nested") == before and not project.lake.strays()


@pytest.mark.parametrize(
    ("parent", "child"), [("DOUBLE", "DOUBLE"), ("DECIMAL(38,0)", "DECIMAL(9,2)")]
)
def test_keys_that_cannot_be_compared_exactly_are_refused(project, parent, child):
    project.spec["steps"] = [
        {"name": name, "sql": f"SELECT CAST(1 AS {kind}) AS id, 2 AS more"}
        for name, kind in [("parent", parent), ("child", child)]
    ]
    add_nest(project, **{"from": "child"})["parent"] = "parent"
    assert "Cast one in a sql step" in project.run().failure("QueryFailed")


def test_two_parents_with_one_key_are_refused(db, project):
    family(db, [(None, "a"), (None, "b"), (7, "c"), (7, "d")], [])
    add_nest(project)
    assert "two rows with the key id=7" in project.run().failure("RowRefused")


def test_a_record_too_large_for_memory_names_its_key_and_max_per_key(db, project):
    make_events(db, 3000)
    nest = {"parent": "one", "key": ["version"], "children": [{"from": "big", "as": "kids"}]}
    project.spec["steps"] += [
        {"name": "one", "sql": "SELECT 0 AS version"},
        {"name": "big", "sql": "SELECT version, repeat(payload, 400) AS text FROM raw.events"},
        {"name": "nested", "nest": nest, "executors": {"memory": "256Mi"}},
    ]
    message = project.run().failure("OutOfMemory")
    assert "version=0" in message and "maxPerKey" in message
    nest["children"][0]["maxPerKey"] = 100
    assert project.run().steps["nested"]["rowsSetAside"] == 2900

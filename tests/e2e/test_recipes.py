import random
from collections import Counter

import duckdb
import pytest
import yaml

from harness.machine import PROJECT

pytestmark = pytest.mark.on("sqlite")


def test_each_recipe_gives_duckdbs_answer(project):
    folder, peer = project.folder / "input", duckdb.connect()
    (folder / "events").mkdir(parents=True)
    peer.sql("""
        CREATE TABLE events AS SELECT i AS id, i * i % 23 AS item, i * 37 % 601 AS "at",
            [NULL, 'north', NULL, 'south'][i % 7 + 1] AS region, i % 11 AS weight FROM range(600) t(i);
        CREATE TABLE items AS SELECT i AS item, 'Item ' || i AS title FROM range(23) t(i);
        CREATE TABLE item_tags AS SELECT i % 20 AS item, i % 7 AS tag FROM range(50) t(i);
        CREATE TABLE tags AS SELECT i AS tag, md5(i::text) AS label FROM range(7) t(i);
        CREATE TABLE seen AS SELECT i * i % 900 AS id FROM range(400) t(i);
        CREATE TABLE handled AS SELECT i % 500 AS id FROM range(1000) t(i)""")
    for part in range(60):
        peer.sql(f"COPY (FROM events WHERE id // 10 = {part}) TO '{folder}/events/{part}.parquet'")
    for name in ["items.json", "item_tags.csv", "tags.csv", "seen.txt.gz", "handled.txt.gz"]:
        options = "(FORMAT csv, HEADER false)" if name.endswith(".gz") else ""
        peer.sql(f"COPY {name.split('.')[0]} TO '{folder}/{name}' {options}")
    project.spec = yaml.safe_load((PROJECT / "examples/recipes.yaml").read_text())["spec"]
    assert project.run().steps["compacted"]["files"] == 1

    for step in project.spec["steps"][:-1]:
        sql = step["sql"].replace("(region) IGNORE NULLS", "(region IGNORE NULLS)")
        peer.sql(f"CREATE TABLE {step['name']} AS {sql}")
        expected = peer.sql(f"FROM {step['name']}").fetchall()
        assert expected and Counter(project.lake.duckdb(step["name"])) == Counter(expected), sql
    expected = """SELECT item,
        coalesce((SELECT list(label ORDER BY label) FROM tagged WHERE item = i.item), []),
        coalesce((SELECT list(id ORDER BY weight DESC, id) FROM top_three WHERE item = i.item), []),
        (SELECT id FROM newest WHERE item = i.item) FROM items i ORDER BY item"""
    found = "SELECT item, [x.label FOR x IN tags], [x.id FOR x IN heaviest], newest.id FROM t"
    assert project.lake.duckdb("records", found) == peer.sql(expected).fetchall()


def test_a_chain_of_fifteen_joins(db, project):
    rng = random.Random(1)
    links = [rng.sample(range(200), 200) for _ in range(16)]
    for number, link in enumerate(links):
        db.table(f"t{number}", {"id": "int", "next": "int"}, list(enumerate(link)))
    joins = " ".join(f"JOIN raw.t{n} ON t{n}.id = t{n - 1}.next" for n in range(1, 16))
    project.spec["steps"].append(
        {"name": "ends", "sql": f"SELECT t0.id, t15.next FROM raw.t0 {joins}"}
    )
    assert project.run().steps
    ends = range(200)
    for link in links:
        ends = [link[end] for end in ends]
    assert project.lake.duckdb("ends", "FROM t ORDER BY id") == list(enumerate(ends))

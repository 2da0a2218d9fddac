"""Dumps that read only what is newer."""

import random
import shutil
from contextlib import closing
from datetime import date, datetime, timedelta
from decimal import Decimal

import pytest

from harness.tables import by_id, delta_rows

START = datetime(2026, 1, 1)


class Orders:
    def __init__(self, db, project, cursor="at", **rule):
        self.db, self.project, self.random = db, project, random.Random(3)
        self.now, self.last = START, 0
        time = {"mariadb": "datetime(6)", "mysql": "datetime(6)"}.get(db.kind, "timestamp")
        columns = {"id": "int NOT NULL", "at": time, "total": "decimal(10,2)", "note": "text"}
        db.table("orders", columns, [], key=["id"])
        project.dump["tables"] = [{"name": "orders", "cursor": cursor, **rule}]
        self.table = project.lake.root / "raw/orders"

    def insert(self, count, at=...):
        at = self.now if at is ... else at
        keys, self.last = range(self.last + 1, self.last + 1 + count), self.last + count
        rows = [(key, at and str(at), f"{key}.25", f"{self.random.random()}") for key in keys]
        self.db.insert("orders", rows)

    def update(self, where, change="note = 'changed'"):
        self.db.sql(f"UPDATE orders SET at = '{self.now}', {change} WHERE {where}")

    def rows(self, where="1 = 1"):
        rows = self.db.sql(f"SELECT id, at, total, note FROM orders WHERE {where}")
        as_time = lambda at: datetime.fromisoformat(at) if isinstance(at, str) else at  # noqa: E731
        return {
            key: {"id": key, "at": as_time(at), "total": Decimal(str(total)), "note": note}
            for key, at, total, note in rows
        }

    def stored(self):
        if (self.table / "_delta_log").exists():
            return by_id(delta_rows(self.table))
        return by_id(self.project.lake.arrow("raw/orders").to_pylist())

    def run(self, *arguments):
        """The next day's run."""
        self.now += timedelta(days=1)
        return self.project.run("--again", *arguments).step

    def verify(self):
        return self.project.run(command="verify").json["steps"][0]["tables"][0]


@pytest.mark.long
@pytest.mark.parametrize(
    ("db", "store"), [("postgres15", "folder"), ("mariadb", "s3")], indirect=True
)
def test_spark_reads_the_source_after_each_round(db, project, kind, store, table_spark):
    orders = Orders(db, project)
    # A cursor sees a delete only as a mark on the row.
    project.output |= kind | {"mode": "merge", "deleteWhen": "note = 'deleted'"}
    project.output["targetFileSize"] = "64Ki"
    orders.insert(4000, START - timedelta(days=9))
    for inserts in [300, 0, 500]:
        if inserts:
            orders.insert(inserts)
        orders.update(f"id % 41 = {orders.random.randrange(41)}", "total = total + 1")
        orders.update(f"id % 67 = {orders.random.randrange(67)}", "note = 'deleted'")
        step = orders.run()
        assert by_id(table_spark.read(orders.table)) == orders.rows("note <> 'deleted'")
    assert 500 < step["rowsRead"] < 1200
    assert "output.deleteWhen took out" in orders.verify()["findings"][-1]


@pytest.mark.on("all")
@pytest.mark.parametrize("output", [{}, {"format": "delta"}], ids=["parquet", "delta"])
def test_equal_values_nulls_and_a_date_in_the_future_lose_no_row(db, project, output):
    orders = Orders(db, project, lookBack=0)
    project.output |= output
    orders.insert(500, START - timedelta(days=1))
    orders.insert(3)
    orders.insert(2, None)
    orders.insert(1, datetime(2999, 1, 1))
    first = project.run().step
    assert first["datasets"][0]["cursor"] == "2026-01-01 00:00:00.000000"
    orders.insert(4)
    orders.insert(1, None)
    db.sql("UPDATE orders SET note = 'with no time' WHERE id = 504")
    step = orders.run()
    assert step["rowsRead"] == 11
    assert step["datasets"][0]["changes"] == {
        "inserted": 5,
        "updated": 1,
        "deleted": 0,
        "skipped": 5,
    }
    orders.update("id = 1")
    orders.run()
    assert orders.stored() == orders.rows() and orders.verify()["equal"]


@pytest.mark.on("postgres15", "mariadb")
def test_a_transaction_that_commits_after_a_run_arrives_with_the_next(db, project):
    orders = Orders(db, project)
    project.output["format"] = "delta"
    orders.insert(100, START - timedelta(days=1))
    with closing(db.connect()) as slow:
        cursor = slow.cursor()
        cursor.execute("BEGIN")
        cursor.execute(f"INSERT INTO orders VALUES (999, '{START}', 1, 'late')")
        cursor.execute(f"UPDATE orders SET at = '{START}', note = 'late' WHERE id = 1")
        orders.insert(1, START + timedelta(minutes=59))
        assert orders.run()["datasets"][0]["cursor"] == "2026-01-01 00:59:00.000000"
        assert 999 not in orders.stored()
        cursor.execute("COMMIT")
    assert orders.run()["rowsRead"] == 3
    assert orders.stored() == orders.rows() and orders.stored()[999]["note"] == "late"


@pytest.mark.on("postgres15", "mariadb", "sqlite")
def test_integers_dates_and_zoned_times_are_cursors_too(db, project):
    zoned = {"postgres": "timestamptz", "sqlite": "timestamptz"}.get(db.kind, "timestamp NULL")
    zone = "" if zoned.endswith("NULL") else "+09:00"
    kinds = {"i": ("bigint", str), "d": ("date", lambda n: str(date(2020, 1, 1) + timedelta(n)))}
    kinds["z"] = (zoned, lambda n: f"{START + timedelta(hours=n)}{zone}")
    project.dump["tables"] = [
        {"name": "i", "cursor": "c", "lookBack": 1},
        {"name": "?", "cursor": "c"},
    ]
    for name, (kind, value) in kinds.items():
        db.table(
            name, {"id": "int NOT NULL", "c": kind}, [(n, value(n)) for n in range(50)], ["id"]
        )
    assert project.run().step["rowsRead"] == 150
    for name, (_, value) in kinds.items():
        db.insert(name, [(50, value(50))])
    for dataset in project.run("--again").step["datasets"]:
        assert dataset["changes"] == {"inserted": 1, "updated": 0, "deleted": 0, "skipped": 2}


def test_verify_finds_the_deletes_that_a_cursor_cannot_see(db, project, kind):
    orders = Orders(db, project)
    project.output |= kind
    orders.insert(50)
    orders.run()
    orders.update("id < 5")
    db.sql("DELETE FROM orders WHERE id = 7")
    orders.run()
    table = orders.verify()
    assert table["differences"] == [{"key": "id=7", "kind": "extra"}]
    assert "a cursor sees no deletes" in table["findings"][0]
    project.output["mode"] = "replace"
    assert orders.run()["datasets"][0]["rows"] == 49 and orders.verify()["equal"]
    del project.output["mode"]
    assert orders.run()["rowsRead"] == 4


@pytest.mark.parametrize("output", [{}, {"format": "delta"}], ids=["parquet", "delta"])
def test_a_column_that_is_added_or_widened_has_the_sources_values(db, project, output):
    orders = Orders(db, project)
    project.output |= output | {"targetFileSize": "64Ki"}
    orders.insert(5000, START - timedelta(days=9))
    orders.insert(1)
    orders.run()
    db.sql("ALTER TABLE orders ADD tier smallint DEFAULT 3, ALTER id TYPE bigint")
    assert "`orders` is read whole" in orders.run()["warnings"][0]
    assert orders.stored() == {key: row | {"tier": 3} for key, row in orders.rows().items()}
    assert orders.run()["rowsRead"] == 1 and orders.verify()["equal"]
    db.sql("ALTER TABLE orders DROP note")
    assert "raw/orders: column `note` is gone" in project.run("--again").failure("SchemaChanged")


def test_the_mark_moves_only_with_the_commit_and_goes_back_with_a_rollback(db, project, kind):
    orders = Orders(db, project, lookBack=0, key=["total"])
    project.output |= kind
    db.table("plain", {"id": "int"}, [(1,)])
    project.dump["tables"].append({"name": "plain"})
    orders.insert(20, START - timedelta(days=1))
    orders.insert(1)
    first = orders.run()["datasets"][0]
    orders.insert(5)
    orders.update("id = 1", "total = NULL")
    before = project.lake.contents()
    assert "key column `total` is NULL" in project.run("--again").failure("RowRefused")
    assert project.lake.contents() == before
    orders.update("id = 1", "total = 1.25, note = 'bad'")
    orders.now += timedelta(days=1)
    orders.insert(1)
    assert orders.run()["rowsRead"] == 8 + 1

    back = project.run("raw.orders", "--to", first["version"], command="rollback").json
    assert (back["rows"], back["cursor"]) == (21, first["cursor"])
    assert project.run().step["outcome"] == "upToDate"
    assert orders.run()["datasets"][0]["changes"] == {
        "inserted": 6,
        "updated": 1,
        "deleted": 0,
        "skipped": 1,
    }
    assert orders.verify()["equal"]


def test_a_table_that_was_removed_from_the_lake_is_read_whole_again(db, project, kind):
    orders = Orders(db, project, lookBack=0)
    project.output |= kind
    orders.insert(30, START - timedelta(days=1))
    orders.insert(1)
    orders.run()
    shutil.rmtree(orders.table)
    assert project.run().step["datasets"][0]["rows"] == 31 and orders.verify()["equal"]


def test_executors_read_from_the_mark(db, project):
    orders = Orders(db, project)
    project.output["format"] = "delta"
    orders.insert(3000, START - timedelta(days=1))
    orders.insert(1)
    orders.run("--executors=2")
    orders.update("id % 10 = 0")
    step = orders.run("--executors=2")
    assert step["executors"] and step["rowsRead"] == 301 and orders.stored() == orders.rows()


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ({"cursor": "note"}, "cursor `note` is of type text. Choose a time, a date or an integer"),
        ({"cursor": "att"}, "has no column `att`; did you mean `at`?"),
        ({"lookBack": 5}, "cursor `at` is a time, so give lookBack a unit"),
        ({"cursor": "id", "lookBack": "1h"}, "cursor `id` is an integer"),
        ({"excludeColumns": ["id"]}, "no primary key among the columns copied. Give it `key`"),
    ],
)
def test_a_cursor_that_cannot_work_is_refused(db, project, rule, words):
    Orders(db, project, **rule)
    assert words in project.run(command="plan").failure("SourceMismatch")


def test_a_cursor_that_goes_back_makes_the_next_run_read_all(db, project):
    orders = Orders(db, project, cursor="id", lookBack=2)
    orders.insert(2)
    db.sql("INSERT INTO orders VALUES (999, NULL, 0, 'a slip')")
    orders.run()
    orders.insert(10)
    db.sql("UPDATE orders SET id = 13 WHERE id = 999")
    assert "`id` has gone back" in orders.run()["warnings"][0]
    assert orders.run()["datasets"][0]["changes"]["inserted"] == 11

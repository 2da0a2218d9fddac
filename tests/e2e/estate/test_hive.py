"""Datasets that Spark finds by name, through a real Hive metastore."""

import itertools

import pytest

from harness.machine import free_port
from harness.tables import SparkFailed, by_id

NUMBERS = itertools.count()


@pytest.fixture
def database(project, metastore):
    project.spec["catalog"] = {"url": metastore, "database": f"shop{next(NUMBERS)}"}
    return project.spec["catalog"]["database"]


def rows_of(spark, table):
    return by_id(spark.sql(f"REFRESH TABLE {table}", f"SELECT * FROM {table}"))


def tables(spark, database):
    return {row["tableName"] for row in spark.sql(f"SHOW TABLES IN {database}")}


def test_spark_sees_partitions_columns_and_tables_come_and_go(
    db, project, on_hdfs, database, hive_spark
):
    db.sql("""CREATE TABLE "Orders" (id int, "Region" text, day date, at timestamp, tags text[]);
        INSERT INTO "Orders" VALUES (1, 'a/b =%', '2026-01-01', '2026-01-01 12:00', '{x}'), (2, NULL, '2026-01-01', NULL, NULL);
        CREATE TABLE old (id int)""")
    output = {"partitionBy": ["Region", "day"]}
    project.spec["steps"].append(
        {"name": "by-day", "sql": 'SELECT * FROM raw."Orders"', "output": output}
    )

    def assert_in_step(partitions):
        assert project.run().steps["by-day"]["datasets"][0]["catalogTable"] == f"{database}.by_day"
        names = [
            name
            for (name,) in db.sql(
                "SELECT attname FROM pg_attribute WHERE attrelid = '\"Orders\"'::regclass AND attnum > 0"
            )
        ]
        expected = by_id(
            [dict(zip(names, row, strict=True)) for row in db.sql('SELECT * FROM "Orders"')]
        )
        assert (
            rows_of(hive_spark, f"{database}.by_day")
            == rows_of(hive_spark, f"{database}.raw_orders")
            == expected
        )
        assert len(hive_spark.sql(f"SHOW PARTITIONS {database}.by_day")) == partitions

    assert project.run(command="plan").step["catalogTables"] == [
        f"{database}.raw_orders",
        f"{database}.raw_old",
    ]
    assert_in_step(2)
    assert tables(hive_spark, database) == {"raw_orders", "raw_old", "by_day"}

    hive_spark.sql(f"ALTER TABLE {database}.by_day SET TBLPROPERTIES ('team' = 'sales')")
    db.sql("""DROP TABLE old; ALTER TABLE "Orders" ADD total numeric(9,2); DELETE FROM "Orders" WHERE id = 2;
        INSERT INTO "Orders" (id, "Region", day, total) VALUES (3, '서울', '2026-01-02', 1.5), (4, 'x', '2026-01-03', 2)""")
    project.spec["run"] = "2"
    assert_in_step(3)
    assert tables(hive_spark, database) == {"raw_orders", "by_day"}
    assert hive_spark.sql(f"SHOW TBLPROPERTIES {database}.by_day ('team')")[0]["value"] == "sales"

    db.sql('ALTER TABLE "Orders" ALTER tags TYPE int USING 1')
    project.spec["run"], output["partitionBy"] = "3", ["day"]
    assert_in_step(3)
    db.sql('TRUNCATE "Orders"')
    project.spec["run"] = "4"
    assert_in_step(0)


@pytest.mark.on("sqlite")
def test_spark_reads_delta_and_hudi_by_name_and_so_do_we(project, database, hive_spark, kind):
    sql = "SELECT * FROM (VALUES (1, 'a'), (2, 'b')) t(id, part)"
    output = kind | {"mode": "merge", "key": ["id"], "partitionBy": ["part"]}
    project.spec["files"] = [{"name": "named", "table": "out"}]
    project.spec["steps"] = [
        {"name": "out", "sql": sql, "output": output},
        {"name": "back", "sql": "SELECT * FROM named"},
    ]
    assert project.run().steps
    expected = [{"id": 1, "part": "a"}, {"id": 2, "part": "b"}]
    assert hive_spark.sql(f"SELECT id, part FROM {database}.out ORDER BY id") == expected
    assert by_id(project.lake.arrow("back").to_pylist()) == by_id(expected)


@pytest.mark.on("sqlite")
def test_a_table_is_read_by_its_registered_partitions(project, database, hive_spark):
    home = project.folder / "theirs"
    hive_spark.sql(
        f"CREATE DATABASE {database}",
        f"CREATE TABLE {database}.events (id int) PARTITIONED BY (code string, n int) STORED AS PARQUET LOCATION '{home}/events'",
        f"ALTER TABLE {database}.events ADD PARTITION (code = 'x', n = 3) LOCATION '{home}/elsewhere'",
        *(
            f"INSERT INTO {database}.events PARTITION (code = '{code}', n = {n}) VALUES ({n})"
            for code, n in [("007", 1), ("gone", 2), ("x", 3)]
        ),
        f"ALTER TABLE {database}.events DROP PARTITION (code = 'gone', n = 2)",
        f"CREATE TABLE {database}.columnar (id int) STORED AS ORC",
        f"CREATE VIEW {database}.seen AS SELECT 1 AS id",
    )
    assert list(home.glob("events/code=gone/*/*.parquet"))
    entry = {"name": "events", "table": f"{database}.Events"}
    project.spec |= {"files": [entry], "steps": [{"name": "out", "sql": "SELECT * FROM events"}]}
    del project.spec["catalog"]["database"]
    assert project.run().step
    assert project.lake.duckdb("out", "FROM t ORDER BY id") == [(1, "007", 1), (3, "x", 3)]
    hive_spark.sql(
        f"ALTER TABLE {database}.events DROP PARTITION (code = 'x', n = 3)",
        f"ALTER TABLE {database}.events ADD PARTITION (code = 'y', n = 3) LOCATION '{home}/elsewhere'",
    )
    assert project.run().step and project.lake.duckdb("out", "SELECT max(code) FROM t") == [("y",)]
    for name, words in [
        ("evnts", "did you mean `events`?"),
        ("columnar", "OrcSerde"),
        ("seen", "is a view"),
    ]:
        entry["table"] = f"{database}.{name}"
        assert words in project.run().failure("InputUnreadable")


@pytest.mark.on("sqlite")
def test_someone_elses_table_is_never_replaced(project, database, hive_spark):
    hive_spark.sql(
        f"CREATE DATABASE {database}",
        f"CREATE TABLE {database}.out USING parquet AS SELECT 7 AS id",
    )
    project.spec["steps"] = [{"name": "out", "sql": "SELECT 1 AS id"}]
    for command in ["plan", "run"]:
        assert f"{database}.out in thrift://" in project.run(command=command).failure(
            "CatalogRefused"
        )
    assert rows_of(hive_spark, f"{database}.out") == {7: {"id": 7}}


@pytest.mark.on("sqlite")
def test_an_outage_leaves_the_data_published_and_the_next_run_registers_it(
    project, database, metastore, hive_spark
):
    project.spec["steps"] = [{"name": "out", "sql": "SELECT 1 AS id"}]
    project.spec["catalog"]["url"] = down = f"thrift://127.0.0.1:{free_port()}"
    assert "The data is published" in project.run().failure("CatalogUnavailable")
    assert project.lake.duckdb("out") == [(1,)]
    with pytest.raises(SparkFailed, match="NOT_FOUND"):
        rows_of(hive_spark, f"{database}.out")
    project.spec["catalog"]["url"] = f"{down},{metastore}"
    assert project.run().step["outcome"] == "upToDate"
    assert rows_of(hive_spark, f"{database}.out") == {1: {"id": 1}}

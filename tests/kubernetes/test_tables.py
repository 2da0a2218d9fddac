"""A lake that a schedule keeps current."""

import pytest
import yaml

from harness.machine import PROJECT
from harness.tables import by_id, delta_rows

pytestmark = pytest.mark.usefixtures("bucket")


def has_ended_after(time):
    return lambda status: status.get("startTime", "") > time and "completionTime" in status


@pytest.mark.long
def test_the_nightly_example_keeps_a_delta_table_equal_to_its_source(db, project, namespace):
    db.sql("""
        CREATE TABLE regions AS SELECT 1 AS id, 'north' AS name;
        CREATE TABLE orders (id int PRIMARY KEY, total int, updated_at timestamptz);
        INSERT INTO orders SELECT n, n, now() - n * interval '1 day' FROM generate_series(1, 1000) n""")
    example = yaml.safe_load((PROJECT / "examples/nightly-sync.yaml").read_text())["spec"]
    [step] = project.spec["steps"] = example["steps"]
    step["dump"]["connection"] = "db"
    project.spec["schedule"] = example["schedule"] | {"cron": "*/15 * * * * *"}
    namespace.apply(*project.documents())

    changed, rows_read = "", []
    for run in range(3):
        # A run that began after the last change has seen it.
        status = namespace.status("mig/test", has_ended_after(changed))
        assert status["phase"] == "Complete"
        rows_read.append(status["progress"]["rowsRead"])
        for table, column in [("orders", "total"), ("regions", "name")]:
            rows = by_id(delta_rows(project.lake.root / "raw" / table))
            expected = dict(db.sql(f"SELECT id, {column} FROM {table}"))
            assert {key: row[column] for key, row in rows.items()} == expected
        assert project.run(command="verify").json["equal"]
        [(changed,)] = db.sql(
            f"""UPDATE orders SET total = -total, updated_at = now() WHERE id % 100 = {run + 2};
            INSERT INTO orders VALUES ({2000 + run}, 0, now());
            UPDATE regions SET name = name || '!'""",
            """SELECT to_char(now() AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS"Z"')""",
        )
    assert rows_read[0] == 1001 and max(rows_read[1:]) < 30

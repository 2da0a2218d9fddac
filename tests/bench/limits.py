"""Rate limits, very large rows, very wide tables and very many tables, against their targets."""

import hashlib
import random
from collections.abc import Callable
from typing import Any

from harness.database import Database
from harness.machine import scratch_folder
from harness.mariadb import mariadb
from harness.postgres import postgres
from harness.project import Project
from harness.samples import make_events

from .contestants import RELEASE


def throttled(db: Database, project: Project) -> str:
    make_events(db, 500_000)
    project.connection["maxRowsPerSecond"] = 100_000
    report = project.run().step
    return f"{report['rowsRead'] / report['seconds']:,.0f} rows a second"


def large_values(db: Database, project: Project) -> str:
    db.table("t", {"id": "int", "v": "bytes"}, [], ["id"])
    if db.kind == "postgres":
        db.sql("ALTER TABLE t ALTER v SET STORAGE EXTERNAL")
    expected, block = [], random.Random(1).randbytes(100_000_000)
    for number in range(4):
        value = block[number:] + block[:number]
        db.insert("t", [(number, value)])
        expected.append((number, hashlib.md5(value).hexdigest()))
    project.dump |= {"chunkRows": 1, "tables": [{"name": "t", "splitBy": ["id"]}]}
    ended = project.run()
    assert (
        ended.step
        and project.lake.duckdb("raw/t", "SELECT id, md5(v) FROM t ORDER BY id") == expected
    )
    return f"{ended.peak_mib:.0f} MiB"


def wide(db: Database, project: Project) -> str:
    # InnoDB stops at 1,017 columns.
    count, rows = (1500 if db.kind == "postgres" else 1000), 60_000
    values = ", ".join(
        f"CAST(id * {n} % {2 ** (n % 20 + 1)} AS INTEGER) AS c{n}" for n in range(1, count)
    )
    make_events(db, rows)
    db.sql(
        f"CREATE TABLE t (id int PRIMARY KEY, {', '.join(f'c{n} int' for n in range(1, count))})"
    )
    db.sql(f"INSERT INTO t SELECT id, {values} FROM events", "DROP TABLE events")
    ended = project.run()
    assert ended.step and project.lake.duckdb("raw/t", "SELECT sum(c999) FROM t") == db.sql(
        "SELECT sum(c999) FROM t"
    )
    return f"{ended.peak_mib:.0f} MiB ({count:,} columns)"


def many(db: Database, project: Project) -> str:
    db.sql(*(f"CREATE TABLE t{n} AS SELECT {n} AS n" for n in range(1000)))
    report = project.run().step
    assert report["rowsWritten"] == report["files"] == 1000
    return f"{report['seconds']:.1f} s"


CASES: dict[str, Callable[[Database, Project], str]] = {
    "`maxRowsPerSecond: 100000`, over 500,000 rows": throttled,
    "Four rows of 100 MB that do not compress": large_values,
    "60,000 very wide rows": wide,
    "1,000 tables of one row": many,
}


def measure(server: Any, case: Callable[[Database, Project], str]) -> str:
    with server.database() as db, scratch_folder() as folder:
        project = Project(folder, db)
        project.binary = RELEASE
        return case(db, project)


def main() -> None:
    print("| | PostgreSQL | MariaDB |\n|---|---|---|")
    with (
        postgres() as first,
        mariadb("--innodb-buffer-pool-size=2G", "--innodb-log-file-size=1G") as second,
    ):
        for name, case in CASES.items():
            print(f"| {name} | {measure(first, case)} | {measure(second, case)} |", flush=True)


if __name__ == "__main__":
    main()

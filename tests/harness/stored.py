"""A small lake that a release stored, for every later one to open and resume.

`python -m harness.stored FOLDER ARCHIVE` makes one with the present build. Run records name the folder."""

import sys
import tarfile
from hashlib import sha512
from pathlib import Path

import yaml

from .database import SqliteDatabase
from .project import Project

EVENTS = [(n, sha512(str(n).encode()).hexdigest()) for n in range(1, 2001)]
ORDERS = [(n, ["asia", "europe"][n % 2], n) for n in range(1, 21)]
LINES = [(n % 22, n) for n in range(60)]
STEPS = """
- {name: raw, dump: {connection: db, tables: [{name: orders}, {name: lines}]}}
- name: current
  dump: {connection: db, tables: [{name: orders, cursor: changed, lookBack: 0}]}
  output: {format: delta, retention: 36500d}
- name: nested
  nest: {parent: raw.orders, key: [id], children: [{from: raw.lines, as: lines, key: [order_id], orderBy: [no_]}]}
  output: {partitionBy: [region]}
- name: merged
  sql: SELECT * FROM current.orders
  output: {format: hudi, tableType: mergeOnRead, mode: merge, key: [id], retention: 36500d}
- name: records
  sql: SELECT id, region FROM raw.orders
  output: {format: sequenceFile, key: [id], thrift: {file: order.thrift, struct: Order}}
- name: unfinished
  dump: {connection: db, consistency: perChunk, tables: [{name: events}]}
  output: {targetFileSize: 64Ki}
"""


def project_in(folder: Path) -> tuple[Project, SqliteDatabase]:
    """All but the lake. The database is as it was when the lake was first made."""
    db = SqliteDatabase(folder / "source.db")
    db.table("events", {"id": "bigint", "payload": "text"}, EVENTS, ["id"])
    db.table("orders", {"id": "bigint", "region": "text", "changed": "bigint"}, ORDERS, ["id"])
    db.table("lines", {"order_id": "bigint", "no_": "bigint"}, LINES)
    (folder / "order.thrift").write_text("struct Order { 1: i64 id  2: string region }")
    project = Project(folder, db)
    project.connection["url"], project.spec["steps"] = "sqlite:source.db", yaml.safe_load(STEPS)
    return project, db


def move_an_order(db: SqliteDatabase, key: int) -> None:
    db.sql(f"UPDATE orders SET region = 'moved', changed = {100 + key} WHERE id = {key}")


def main() -> None:
    folder = Path(sys.argv[1])
    project, db = project_in(folder)
    for step in project.spec["steps"][:-1]:
        assert project.run(f"--step={step['name']}").step
    move_an_order(db, 1)
    assert project.run("--step=current", "--again").step and project.run("--step=merged").step
    project.connection["maxRowsPerSecond"] = 400
    project.run_until_finished(1, "unfinished").kill()
    with tarfile.open(sys.argv[2], "w:xz") as archive:
        archive.add(folder / "lake", "lake")


if __name__ == "__main__":
    main()

"""A dump, two joins and a nest, each large enough to be shared among executors."""

import os
import random
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import duckdb

from .database import Database
from .project import Project
from .proxy import CUT, HTTP_ERROR, PASS, Proxy

ORDERS, LINES = 6000, 24_000
JOINED = "SELECT l.*, o.note FROM raw.lines l JOIN raw.orders o ON o.id = l.order_id"
# Its keys differ, so it cannot be cut.
TOTALS = """SELECT o.customer, l.item, count(*) AS n, max(o.note || l.text) AS last
    FROM raw.lines l JOIN raw.orders o ON o.id = l.order_id GROUP BY o.customer, l.item"""
DATASETS = {
    "raw": ["raw/orders", "raw/lines", "raw/nothing"],
    "joined": ["joined"],
    "totals": ["totals"],
    "nested": ["nested", "nested_leftover/lines"],
}
FAULTS = ["executor killed", "driver killed", "executor frozen", "store errors", "store cut"]


def fill(db: Database, project: Project) -> None:
    """For PostgreSQL. One order has a tenth of the lines, and some lines have no order."""
    db.sql(f"""
        CREATE TABLE orders AS SELECT i AS id, i % 70 AS customer, md5(i::text) AS note
            FROM generate_series(1, {ORDERS}) i;
        CREATE TABLE lines AS SELECT i AS id, i % 300 AS item, md5((-i)::text) AS text,
            CASE i % 10 WHEN 0 THEN 7 ELSE i * 31 % {ORDERS + 50} END AS order_id
            FROM generate_series(1, {LINES}) i;
        CREATE TABLE nothing (id int);
        ANALYZE""")
    child = {"from": "raw.lines", "as": "lines", "key": ["order_id"], "orderBy": ["id desc"]}
    nest = {"parent": "raw.orders", "key": ["id"], "children": [child]}
    project.output["targetFileSize"] = "64Ki"
    project.spec["steps"] += [
        {"name": "joined", "sql": JOINED, "output": project.output},
        {"name": "totals", "sql": TOTALS, "output": project.output},
        {"name": "nested", "nest": nest, "output": project.output},
    ]


def digests(project: Project, *steps: str) -> dict[str, Any]:
    digest = "SELECT count(*), sum(hash(*COLUMNS(*))) FROM '{}/*.parquet'"
    datasets = [dataset for step in steps or DATASETS for dataset in DATASETS[step]]
    return {own: duckdb.sql(digest.format(project.lake.root / own)).fetchone() for own in datasets}


@contextmanager
def troubled(store: Proxy, action: str, rng: random.Random) -> Iterator[None]:
    """A twentieth of the requests fail, or a fiftieth of the blocks end their connection."""

    def rule(block: bytes, upwards: bool, _: int) -> str:
        if action == CUT:
            return CUT if rng.random() < 0.02 else PASS
        is_request = upwards and block.startswith((b"GET ", b"PUT ", b"POST ", b"HEAD "))
        return HTTP_ERROR if is_request and rng.random() < 0.05 else PASS

    store.rule = rule
    try:
        yield
    finally:
        store.rule = lambda *_: PASS


def run_through(
    project: Project, step: str, fault: str, seconds: float, store: Proxy, rng: random.Random
) -> bool:
    """Runs a step that takes `seconds` to its end, and says whether the fault struck in time."""
    arguments = [f"--step={step}", "--executors=3"]
    if fault.startswith("store"):
        with troubled(store, CUT if fault == "store cut" else HTTP_ERROR, rng):
            ended = project.run(*arguments, "--again")
        # In a cluster the driver is tried again after this.
        if ended.code:
            ended.failure("StorageUnavailable")
        assert project.run(*arguments).step
        return True
    running = project.start(*arguments, "--again")
    time.sleep(rng.uniform(0.1, 0.9) * seconds)
    executors = running.executors()
    if fault == "driver killed":
        has_struck = running.kill().code == -signal.SIGKILL
        assert project.run(*arguments).step
        return has_struck
    if executors:
        with suppress(ProcessLookupError):
            number = signal.SIGKILL if fault == "executor killed" else signal.SIGSTOP
            os.kill(rng.choice(executors), number)
    assert running.wait().step["outcome"] == "published"
    return bool(executors)

"""The commands and options that benchmarks share."""

import argparse
import os
import sys
from importlib.metadata import version
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import yaml

from harness.database import Database
from harness.lake import extension
from harness.machine import PROJECT, TARGET
from harness.project import Project

from .measure import Check, Contestant

RELEASE = TARGET / "release/lakelift"
# One that every peer's way of spelling a login can hold.
PASSWORD = "benchmark"
# It takes part at any other scale, so that the growth is measured pair by pair too.
AT_SCALE_ONE = "Lakelift at scale 1"


def options(description: str | None, peers: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--only", default=peers, help="the peers to run")
    parser.add_argument("--executors", type=int, default=0, help="for `memory`")
    return parser.parse_args()


def lakelift(db: Database, folder: Path) -> list[Any]:
    home = Path(mkdtemp(dir=folder))
    project = Project(home, db)
    project.secrets["db"]["password"] = PASSWORD
    project.connection["maxSessions"] = 2
    project.storage["url"] = str(folder / "output")
    return [RELEASE, "run", project.write()]


def duckdb(kind: str, address: str) -> list[Any]:
    script = f"""LOAD '{extension(f"{kind}_scanner")}'; SET threads = 2; SET preserve_insertion_order = false;
        ATTACH '{address}' AS source (TYPE {kind}, READ_ONLY);
        COPY source.lineitem TO 'lineitem.parquet' (COMPRESSION snappy)"""
    return [sys.executable, "-c", "import duckdb, sys; duckdb.execute(sys.argv[1])", script]


def lakelift_step(
    step: dict[str, Any], files: list[dict[str, Any]], folder: Path, **more: Any
) -> list[Any]:
    """One step over files, into the folder's `output`."""
    spec = {
        "storage": {"url": "output"},
        "files": files,
        "steps": [{"name": "out", **step}],
        **more,
    }
    kind = {"apiVersion": "lakelift.dev/v1alpha1", "kind": "Migration"}
    manifest = folder / "migration.yaml"
    manifest.write_text(yaml.safe_dump({**kind, "metadata": {"name": "bench"}, "spec": spec}))
    return [RELEASE, "run", manifest]


def newest_duckdb(query: str, check: Check) -> Contestant:
    library = os.environ["NEWEST_DUCKDB"]
    script = f"""SET enable_progress_bar = false; SET threads = 2; SET memory_limit = '16GiB'; SET preserve_insertion_order = false;
        COPY ({query}) TO 'out.parquet' (COMPRESSION snappy)"""
    command = [sys.executable, "-c", "import duckdb, sys; duckdb.execute(sys.argv[1])", script]
    name = f"DuckDB {library.rpartition('-')[2]} with 16 GiB"
    return Contestant(name, [command], check, environment={"PYTHONPATH": library})


def spark_sql(query: str, check: Check) -> Contestant:
    script = """
import sys
from harness.lake import spark
with spark(**{"spark.driver.memory": "4g", "spark.sql.shuffle.partitions": "64"}) as session:
    session.sql(sys.argv[1]).write.parquet("out")"""
    command = [sys.executable, "-Bc", script, query]
    name = f"Spark {version('pyspark')} with 4 GiB"
    return Contestant(name, [command], check, 1, {"PYTHONPATH": str(PROJECT / "tests")})

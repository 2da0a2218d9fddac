"""The commands and options that the dump benchmarks share."""

import argparse
import importlib
import sys
from pathlib import Path
from typing import Any

from harness.database import Database
from harness.machine import TARGET
from harness.project import Project

RELEASE = TARGET / "release/lakelift"
# One that every peer's way of spelling a login can hold.
PASSWORD = "benchmark"


def options(description: str | None, peers: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--only", default=peers, help="the peers to run")
    return parser.parse_args()


def lakelift(db: Database, folder: Path) -> list[Any]:
    project = Project(folder, db)
    project.secrets["db"]["password"] = PASSWORD
    project.connection["maxSessions"] = 2
    project.storage["url"] = str(folder / "output")
    return [RELEASE, "run", project.write()]


def duckdb(kind: str, address: str) -> list[Any]:
    package = importlib.import_module(f"duckdb_extension_{kind}_scanner")
    [extension] = Path(package.__path__[0]).rglob("*.duckdb_extension")
    script = f"""LOAD '{extension}'; SET threads = 2; SET preserve_insertion_order = false;
        ATTACH '{address}' AS source (TYPE {kind}, READ_ONLY);
        COPY source.lineitem TO 'lineitem.parquet' (COMPRESSION snappy)"""
    return [sys.executable, "-c", "import duckdb, sys; duckdb.execute(sys.argv[1])", script]

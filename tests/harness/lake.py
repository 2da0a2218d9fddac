"""Reads what Lakelift stored, with readers that are not Lakelift's."""

import importlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import pyarrow.parquet

from .machine import LOOPBACK
from .s3 import Bucket


@dataclass
class Lake:
    root: Path
    bucket: Bucket | None = None

    def folder(self, name: str) -> Path:
        return self.root / name

    def has(self, path: str) -> bool:
        return (self.root / path).exists()

    def files(self, dataset: str) -> list[Path]:
        return sorted(self.folder(dataset).glob("*.parquet"))

    def duckdb(self, dataset: str, query: str = "SELECT * FROM t") -> list[tuple[Any, ...]]:
        with duckdb.connect() as connection:
            connection.read_parquet([str(file) for file in self.files(dataset)]).create_view("t")
            return connection.execute(query).fetchall()

    def arrow(self, dataset: str) -> pyarrow.Table:
        return pyarrow.concat_tables(
            pyarrow.parquet.ParquetFile(file).read() for file in self.files(dataset)
        )

    def records(self, step: str = "raw") -> list[dict[str, Any]]:
        records = []
        for path in sorted(self.folder(f"_lakelift/ledger/{step}").glob("*.json")):
            # A running step prunes its ledger.
            with suppress(FileNotFoundError):
                records.append(json.loads(path.read_text()))
        return records

    def finished(self, step: str = "raw") -> set[str]:
        """The files that the ledger has finished since it last published."""
        paths: set[str] = set()
        for record in self.records(step):
            if record["kind"] == "published":
                paths.clear()
            elif record["kind"] == "finished":
                paths |= {file["path"] for unit in record["units"] for file in unit["files"]}
        return paths

    def published(self, step: str = "raw") -> set[str]:
        folder = self.folder(step)
        return {f"{step}/{file.relative_to(folder)}" for file in folder.rglob("*.parquet")}

    def strays(self) -> list[str]:
        """Whatever is stored that is not a dataset's file or marker, the ledger or the history."""
        kept = ("_lakelift/ledger/", "_lakelift/runs/", "_lakelift/logs/")
        root = self.root
        paths = [str(path.relative_to(root)) for path in root.rglob("*") if path.is_file()]
        own = [
            path for path in paths if path.startswith("_lakelift/") and not path.startswith(kept)
        ]
        odd = [
            path for path in paths if not path.endswith((".parquet", ".seq", "/_SUCCESS", ".json"))
        ]
        uploads = self.bucket.unfinished_uploads() if self.bucket else []
        return own + odd + [upload["Key"] for upload in uploads]

    def contents(self, step: str = "raw") -> dict[Path, bytes]:
        return {path: path.read_bytes() for path in self.folder(step).rglob("*") if path.is_file()}


def extension(name: str) -> Path:
    """One of DuckDB's, from its Python package."""
    package = importlib.import_module(f"duckdb_extension_{name}")
    [path] = Path(package.__path__[0]).rglob("*.duckdb_extension")
    return path


@contextmanager
def spark(**settings: str) -> Iterator[Any]:
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = LOOPBACK
    defaults = {
        "spark.master": "local[2]",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.host": LOOPBACK,
        "spark.sql.shuffle.partitions": "1",
        "spark.sql.session.timeZone": "UTC",
    }
    session = SparkSession.builder.config(map={**defaults, **settings}).getOrCreate()
    try:
        yield session
    finally:
        session.stop()

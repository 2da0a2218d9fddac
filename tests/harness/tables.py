"""Delta and Hudi tables, as Spark reads and writes them with the formats' own libraries."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from deltalake import DeltaTable

from .machine import CACHE, PROJECT, clean_environment, running, scratch_folder

PYTHON = CACHE / "spark/bin/python"
ENVIRONMENT = {"TZ": "UTC", "PYSPARK_PYTHON": str(PYTHON), "PYTHONDONTWRITEBYTECODE": "1"}
# A step's `output` for each kind of table.
KINDS: dict[str, dict[str, Any]] = {
    "delta": {"format": "delta"},
    "cow": {"format": "hudi"},
    "mor": {"format": "hudi", "tableType": "mergeOnRead"},
}
HUDI_WRITER = {
    "hoodie.embed.timeline.server": "false",
    "hoodie.datasource.write.recordkey.field": "id",
    **{f"hoodie.{verb}.shuffle.parallelism": "1" for verb in ["insert", "upsert", "delete"]},
}


class SparkFailed(Exception):
    pass


@dataclass
class Spark:
    peer: Connection

    def __call__(self, expression: str, **names: Any) -> Any:
        """A frame comes back as a list of dicts."""
        self.peer.send((expression, names))
        if not self.peer.poll(300):
            raise TimeoutError(expression)
        result, error = self.peer.recv()
        if error:
            raise SparkFailed(error)
        return result

    def sql(self, *statements: str) -> list[dict[str, Any]]:
        return [self("spark.sql(text)", text=text) for text in statements][-1]

    def read(
        self, table: Path, where: str = "true", leading: bool = False, **options: Any
    ) -> list[dict[str, Any]]:
        """Without the columns that Hudi leads each row with, unless they are asked for."""
        kind = "hudi" if (table / ".hoodie").exists() else "delta"
        frame = "spark.read.format(kind).options(**options).load(path).where(where)"
        rows = self(frame, kind=kind, options=options, path=str(table), where=where)
        is_shown = lambda name: leading or not name.startswith("_hoodie_")  # noqa: E731
        return [{name: row[name] for name in row if is_shown(name)} for row in rows]

    def read_as_of(self, table: Path, version: str) -> list[dict[str, Any]]:
        option = "as.of.instant" if (table / ".hoodie").exists() else "versionAsOf"
        options: dict[str, Any] = {option: version}
        return self.read(table, **options)

    def view(self, name: str, table: Path) -> None:
        """Of a Hudi table's own columns."""
        frame = "spark.read.format('hudi').load(path).drop(*leading).createOrReplaceTempView(name)"
        words = ["commit_time", "commit_seqno", "record_key", "partition_path", "file_name"]
        self(frame, path=str(table), name=name, leading=[f"_hoodie_{word}" for word in words])

    def write_hudi(
        self, table: Path, query: str, operation: str = "upsert", **options: str
    ) -> None:
        options = {"hoodie.table.name": table.name, **HUDI_WRITER, **options}
        options["hoodie.datasource.write.operation"] = operation
        write = "spark.sql(query).write.format('hudi').options(**options).mode('append').save(path)"
        self(write, query=query, options=options, path=str(table))


@contextmanager
def spark(tables: str = "small", metastore: str = "") -> Iterator[Spark]:
    """For `small` or `large` tables, which it may find in a Hive metastore."""
    ours, theirs = socket.socketpair()
    command = [PYTHON, PROJECT / "tests/spark/serve.py", str(theirs.fileno()), tables, metastore]
    options = {"pass_fds": [theirs.fileno()], "env": clean_environment(**ENVIRONMENT)}
    with scratch_folder() as folder, running(command, folder / "log", 15, **options) as process:
        theirs.close()
        with Connection(ours.detach()) as peer:
            yield Spark(peer)
            peer.send(None)
            process.wait(60)


def delta_rows(table: Path, **options: Any) -> list[dict[str, Any]]:
    """By the `deltalake` package, which is quicker to ask than Spark."""
    return DeltaTable(table).to_pyarrow_table(engine="datafusion", **options).to_pylist()


def by_id(rows: list[dict[str, Any]]) -> dict[Any, dict[str, Any]]:
    """Fails if an id is there twice."""
    assert len({row["id"] for row in rows}) == len(rows), "an id is there twice"
    return {row["id"]: row for row in rows}


def data_files(table: Path) -> set[Path]:
    """Parquet files and logs, whichever version they are of."""
    files = (path for path in table.rglob("*") if path.is_file())
    inside = (path for path in files if not {"_delta_log", ".hoodie"} & set(path.parts))
    return {path for path in inside if path.suffix == ".parquet" or ".log." in path.name}

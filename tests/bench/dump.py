"""TPC-H lineitem from a local PostgreSQL, by two sessions, to Snappy Parquet on local disk."""

import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from harness.machine import PROJECT, scratch_folder
from harness.postgres import PostgresDatabase, postgres

from . import lineitem
from .contestants import AT_SCALE_ONE, PASSWORD, duckdb, lakelift, options
from .measure import Check, Contestant, race


def load(db: PostgresDatabase, csv: Path) -> None:
    db.sql(f"ALTER USER {db.name} PASSWORD '{PASSWORD}'")
    with db.connect() as connection, connection.transaction():
        connection.execute(lineitem.TABLE)
        with (
            connection.cursor().copy(
                "COPY lineitem FROM STDIN (FORMAT csv, HEADER, FREEZE)"
            ) as copy,
            csv.open("rb") as rows,
        ):
            while block := rows.read(1 << 20):
                copy.write(block)
    db.sql("VACUUM ANALYZE lineitem")
    db.sql("CHECKPOINT")


def fill(db: PostgresDatabase, folder: Path, scale: float) -> Check:
    csv = lineitem.generate(folder, scale)
    load(db, csv)
    check = lineitem.checker(csv)
    csv.unlink()
    return check


def psql_copies(db: PostgresDatabase, url: str) -> list[list[Any]]:
    [(middle,)] = db.sql("SELECT relpages / 2 FROM pg_class WHERE relname = 'lineitem'")
    copy = "COPY (SELECT * FROM lineitem WHERE ctid {} '({},0)') TO STDOUT (FORMAT binary)"
    return [
        ["/usr/lib/postgresql/15/bin/psql", url, "-c", copy.format(side, middle)]
        for side in ["<", ">="]
    ]


def rivet(url: str, folder: Path) -> list[Any]:
    source = {
        "type": "postgres",
        "url": url,
        "tuning": {"profile": "fast"},
        "tls": {"mode": "disable"},
    }
    export = {
        "name": "lineitem",
        "table": "lineitem",
        "mode": "chunked",
        "chunk_column": "l_orderkey",
        "chunk_size": 500_000,
        "parallel": 2,
        "format": "parquet",
        "compression": "snappy",
        "destination": {"type": "local", "path": str(folder / "output")},
    }
    (folder / "rivet.yaml").write_text(yaml.safe_dump({"source": source, "exports": [export]}))
    return ["rivet", "run", "--config", folder / "rivet.yaml"]


def spark(db: PostgresDatabase) -> list[Any]:
    [(last,)] = db.sql("SELECT max(l_orderkey) FROM lineitem")
    properties = {"user": db.name, "password": PASSWORD, "fetchsize": "10000"}
    script = f"""
from harness.lake import spark
with spark(**{{"spark.driver.extraClassPath": "/usr/share/java/postgresql.jar"}}) as session:
    url = "{db.url.replace("postgres:", "jdbc:postgresql:")}"
    session.read.jdbc(url, "lineitem", "l_orderkey", 0, {last}, 2, properties={properties}).write.parquet("lineitem")"""
    return [sys.executable, "-Bc", script]


def main() -> None:
    arguments = options(__doc__, "DuckDB,Two,Rivet,Spark,Lakelift")
    with (
        scratch_folder() as folder,
        postgres(datestyle="ISO") as server,
        server.database() as db,
        server.database() as small,
    ):
        check = fill(db, folder, arguments.scale)
        url = db.url.replace("//", f"//{db.name}:{PASSWORD}@")
        path = {"PYTHONPATH": str(PROJECT / "tests")}
        peers = [
            Contestant(f"DuckDB {version('duckdb')}", [duckdb("postgres", url)], check),
            Contestant("Two `psql` binary `COPY`s, output discarded", psql_copies(db, url)),
            Contestant(f"Rivet {version('rivet-cli')}", [rivet(url, folder)], check, 3),
            Contestant(f"Spark {version('pyspark')} JDBC", [spark(db)], check, 3, path),
        ]
        if arguments.scale != 1:
            peers.append(
                Contestant(AT_SCALE_ONE, [lakelift(small, folder)], fill(small, folder, 1))
            )
        ours = Contestant("Lakelift", [lakelift(db, folder)], check)
        race(ours, peers, folder / "output", arguments)


if __name__ == "__main__":
    main()

"""A million nested rows from Parquet into one Cassandra, which shares the cores."""

import json
import sys
from importlib.metadata import version
from pathlib import Path

import duckdb

from harness.cassandra import LOGIN, cassandra
from harness.machine import scratch_folder

from .contestants import lakelift_step, options
from .measure import Contestant, race

ROWS = """SELECT i AS id, md5(i::text) AS note, [{{'n': n::int, 'price': (n * 1.25)::decimal(9,2), 'title': 'Product ' || i % 50}}
    FOR n IN range(i % 4)] AS lines, MAP {{'k' || i % 3: i}} AS counts FROM range({}) t(i)"""
TABLE = "(id bigint PRIMARY KEY, note text, lines frozen<list<frozen<line>>>, counts frozen<map<text, bigint>>)"

PYTHON = """
import json, sys
import pyarrow.parquet
from cassandra.auth import PlainTextAuthProvider
from cassandra.cluster import Cluster
from cassandra.concurrent import execute_concurrent_with_args
path, port, table, login = sys.argv[1:]
session = Cluster(port=int(port), auth_provider=PlainTextAuthProvider(**json.loads(login))).connect()
session.default_timeout = 60
insert = session.prepare(f"INSERT INTO {table} (id, note, lines, counts) VALUES (?, ?, ?, ?)")
def rows():
    for batch in pyarrow.parquet.ParquetFile(path).iter_batches(8192):
        for row in batch.to_pylist():
            yield row["id"], row["note"], [tuple(own.values()) for own in row["lines"]], dict(row["counts"])
for _ in execute_concurrent_with_args(session, insert, rows(), concurrency=256, results_generator=True):
    pass"""


def main() -> None:
    arguments = options(__doc__, "")
    with (
        scratch_folder() as folder,
        cassandra(java=["-Xms4g", "-Xmx4g", "-XX:+UseParallelGC"]) as server,
    ):
        rows, keyspace = folder / "rows.parquet", server.keyspace()
        duckdb.execute(f"COPY ({ROWS.format(int(1_000_000 * arguments.scale))}) TO '{rows}'")
        table = f"{keyspace}.t"
        server.session.execute(f"CREATE TYPE {keyspace}.line (n int, price decimal, title text)")
        server.session.execute(f"CREATE TABLE {table} {TABLE}")
        load = {"from": "given", "connection": "serving", "table": table}
        url = server.url.replace("//", "//{username}:{password}@".format(**LOGIN))
        files, connections = (
            [{"name": "given", "url": str(rows)}],
            [{"name": "serving", "url": url}],
        )
        command = [
            *lakelift_step({"load": load}, files, folder, connections=connections),
            "--memory=512Mi",
        ]
        sample = (
            duckdb.sql(f"FROM '{rows}' WHERE id % 997 = 0")
            .to_arrow_table()
            .to_pylist(maps_as_pydicts="strict")
        )
        [(count,)] = duckdb.sql(f"SELECT count(*) FROM '{rows}'").fetchall()

        def emptied(_: Path) -> None:
            server.session.execute(f"TRUNCATE {table}")

        def check(_: Path) -> None:
            assert sum(1 for _ in server.session.execute(f"SELECT id FROM {table}")) == count
            for row in sample:
                assert server.rows(f"SELECT * FROM {table} WHERE id = {row['id']}") == [row]

        ours = Contestant("Lakelift", [[*command, "--again"]], check, prepare=emptied)
        python = [sys.executable, "-c", PYTHON, rows, str(server.port), table, json.dumps(LOGIN)]
        peer = Contestant(
            f"cassandra-driver {version('cassandra-driver')}", [python], check, prepare=emptied
        )
        race(ours, [peer], folder / "work", arguments)


if __name__ == "__main__":
    main()

"""Steps on input that is several times `memory`: their answers, and their resident memory."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import duckdb

from harness.lake import Lake
from harness.machine import scratch_folder
from harness.tpch import Tpch

from .contestants import lakelift_step, options
from .measure import Check, Contestant

MEMORY_MIB = 512
# A row of `events` or `users` is 112 bytes of values, and a line of `seen` 97.
ROWS = 20_000_000
TABLES = {
    "events": f"""SELECT i AS id, if(i % 2 = 0, 7, 7919 * i % {ROWS}) AS owner,
        md5((i % {ROWS * 3 // 4})::text) AS tag, sha256(i::text) AS body FROM range({ROWS}) t(i)""",
    "users": f"""SELECT i AS owner, i % 5000 AS city, md5(i::text) AS name,
        sha256((-i)::text) AS notes FROM range({ROWS}) t(i)""",
}
LINES = {
    "seen": f"SELECT sha256((i % {ROWS})::text) || md5('') FROM range({ROWS * 9 // 8}) t(i)",
    "handled": f"SELECT sha256((3 * i)::text) || md5('') FROM range({ROWS // 4}) t(i)",
}
CASES: dict[str, dict[str, Any]] = {
    "One gzip file minus another": {"sql": "SELECT * FROM seen EXCEPT ALL SELECT * FROM handled"},
    "`GROUP BY` with 15 million groups": {
        "sql": "SELECT tag, count(*) AS n, max(body) AS body, sum(id) AS ids FROM events GROUP BY tag"
    },
    "Top three for each key, one of which has half the rows": {
        "sql": "SELECT * FROM events QUALIFY row_number() OVER (PARTITION BY owner ORDER BY body) <= 3"
    },
    "A join in which one key has half the rows": {
        "sql": "SELECT e.*, name, notes FROM events e JOIN users u ON e.owner = u.owner"
    },
    "The same as a full join": {
        "sql": "SELECT id, body, u.* FROM users u FULL JOIN events e ON e.owner = u.owner"
    },
    "`NOT IN`": {"sql": "SELECT * FROM users WHERE owner NOT IN (SELECT owner FROM events)"},
    "A total beside each row of its partition": {
        "sql": "SELECT *, count(*) OVER (PARTITION BY owner) AS n FROM events"
    },
    "`sortBy`": {"sql": "SELECT * FROM events", "output": {"sortBy": ["tag", "id"]}},
    "`partitionBy` with 5,000 values": {
        "sql": "SELECT owner, name, notes, city FROM users",
        "output": {"partitionBy": ["city"]},
    },
}


def generate(folder: Path) -> list[dict[str, Any]]:
    files: list[dict[str, Any]] = []
    for name, query in TABLES.items():
        duckdb.execute(f"COPY ({query}) TO '{folder}/{name}.parquet'")
        duckdb.execute(f"CREATE VIEW {name} AS FROM '{folder}/{name}.parquet'")
        files.append({"name": name, "url": f"{name}.parquet"})
    for name, query in LINES.items():
        duckdb.execute(f"COPY ({query}) TO '{folder}/{name}.gz' (FORMAT csv, HEADER false)")
        duckdb.execute(f"CREATE VIEW {name} AS FROM read_csv('{folder}/{name}.gz', header = false)")
        files.append({"name": name, "url": f"{name}.gz", "format": "csv", "columns": ["line"]})
    return files


def equals_duckdb(sql: str, output: Path) -> None:
    digest = "SELECT count(*), sum(hash(*COLUMNS(*))) FROM ({})"
    expected = duckdb.sql(sql)
    ours = duckdb.sql(f"FROM '{output}/out/**/*.parquet'")
    # DuckDB's sums are wider than Parquet's.
    columns = zip(ours.columns, expected.types, strict=True)
    cast = ours.select(", ".join(f'"{name}"::{kind}' for name, kind in columns))
    found = duckdb.sql(digest.format(cast.sql_query())).fetchall()
    assert found == duckdb.sql(digest.format(sql)).fetchall(), sql


def answers(data: Tpch, number: int, output: Path) -> None:
    data.check(number, Lake(output).duckdb("out"))


def main() -> None:
    arguments = options(__doc__, "")
    chosen = tuple(arguments.only.split(","))

    def measure(name: str, step: dict[str, Any], files: list[dict[str, Any]], check: Check) -> None:
        step = step | {"executors": {"memory": f"{MEMORY_MIB}Mi"}}
        command = [*lakelift_step(step, files, folder), f"--executors={arguments.executors}"]
        ours = Contestant(name, [command], check)
        ours.run(folder / "output")
        [record] = (folder / "output/_lakelift/runs/out").iterdir()
        workers = sum(
            own["units"] > 0 for own in json.loads(record.read_text()).get("executors", [])
        )
        over = "" if ours.largest_mib < MEMORY_MIB else ", over the limit"
        print(
            f"| {name} | {ours.seconds[0]:.2f} | {ours.largest_mib:.0f}{over} | {workers} |",
            flush=True,
        )

    print("| | Seconds | Peak MiB of any process | Executors at work |\n|---|---|---|---|")
    with scratch_folder() as folder:
        if "TPC-H".startswith(chosen):
            data = Tpch(folder, 1)
            for number, sql in data.queries.items():
                # Files so small that even the smaller tables are worth sharing out.
                query = {"sql": sql, "output": {"targetFileSize": "32Mi"}}
                measure(f"TPC-H {number}", query, data.files, partial(answers, data, number))
        cases = {name: step for name, step in CASES.items() if name.startswith(chosen)}
        files = generate(folder) if cases else []
        for name, step in cases.items():
            measure(name, step, files, partial(equals_duckdb, step["sql"]))


if __name__ == "__main__":
    main()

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

# Seconds, the peak of the largest process, and the executors that did work.
Figures = tuple[float, float, int]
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

    def measure(step: dict[str, Any], files: list[dict[str, Any]], check: Check) -> Figures:
        step = step | {"executors": {"memory": f"{MEMORY_MIB}Mi"}}
        command = [*lakelift_step(step, files, folder), f"--executors={arguments.executors}"]
        ours = Contestant("Lakelift", [command], check)
        ours.run(folder / "output")
        [record] = (folder / "output/_lakelift/runs/out").iterdir()
        workers = json.loads(record.read_text()).get("executors", [])
        return ours.seconds[0], ours.largest_mib, sum(own["units"] > 0 for own in workers)

    def show(name: str, runs: list[Figures]) -> None:
        cells = [
            " to ".join(dict.fromkeys(f"{end(figures):.{places}f}" for end in (min, max)))
            for figures, places in zip(zip(*runs, strict=True), [1, 0, 0], strict=True)
        ]
        cells[1] += ", over the limit" if any(run[1] >= MEMORY_MIB for run in runs) else ""
        print(f"| {name} | {' | '.join(cells[: len(header)])} |", flush=True)

    header = ["Seconds", "Peak MiB", *(["Executors at work"] if arguments.executors else [])]
    print(f"| | {' | '.join(header)} |")
    print("|" + "---|" * (1 + len(header)))
    with scratch_folder() as folder:
        if "TPC-H".startswith(chosen):
            # Files so small that even the smaller tables are worth sharing out.
            data, output = Tpch(folder, 1), {"output": {"targetFileSize": "32Mi"}}
            runs = [
                measure({"sql": sql} | output, data.files, partial(answers, data, number))
                for number, sql in data.queries.items()
            ]
            show(f"Each of the {len(runs)} TPC-H queries at scale 1", runs)
        cases = {name: step for name, step in CASES.items() if name.strip("`").startswith(chosen)}
        files = generate(folder) if cases else []
        for name, step in cases.items():
            show(name, [measure(step, files, partial(equals_duckdb, step["sql"]))])


if __name__ == "__main__":
    main()

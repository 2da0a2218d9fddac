"""The distinct ids common to two datasets of about 15,000 small Parquet files each."""

from pathlib import Path
from typing import Any

import duckdb
import pyarrow.parquet

from harness.machine import scratch_folder

from .contestants import lakelift_step, newest_duckdb, options, spark_sql
from .measure import Contestant, race

ROWS = 500
QUERY = "SELECT count(*) AS common FROM (SELECT id FROM {} INTERSECT SELECT id FROM {}) both_sets"


def generate(folder: Path, scale: float) -> list[dict[str, Any]]:
    """Each has five million distinct ids at scale 1, and they share three million."""
    distinct = int(5_000_000 * scale)
    for name, files, first in [("a", 14_393, 0), ("b", 14_887, distinct * 2 // 5)]:
        (folder / name).mkdir()
        ids = duckdb.sql(f"""SELECT md5(({first} + 7919 * i % {distinct})::text) AS id
            FROM range({int(files * scale) * ROWS}) t(i)""").to_arrow_table()
        for start in range(0, len(ids), ROWS):
            pyarrow.parquet.write_table(ids.slice(start, ROWS), folder / f"{name}/{start}.parquet")
    return [{"name": name, "url": name} for name in "ab"]


def compact(files: list[dict[str, Any]], folder: Path) -> str:
    digest = "SELECT count(*), sum(hash(id)) FROM '{}/*.parquet'"

    def check(output: Path) -> None:
        found, expected = (
            duckdb.sql(digest.format(own)).fetchall() for own in [output / "out", folder / "[ab]"]
        )
        assert found == expected

    step = {"sql": "SELECT * FROM a UNION ALL SELECT * FROM b"}
    ours = Contestant("Lakelift", [lakelift_step(step, files, folder)], check)
    ours.run(folder / "output")
    count = len(list((folder / "output").rglob("*.parquet")))
    size = f"{ours.output_bytes / 1e6:.0f} MB in {count} file{'s' * (count > 1)}"
    return f"Compacting both gives {size}, in {ours.seconds[0]:.1f} s and {ours.peak_mib:.0f} MiB."


def main() -> None:
    arguments = options(__doc__, "DuckDB,Spark")

    def check(output: Path) -> None:
        found = duckdb.sql(f"FROM '{output}/**/*.parquet'").fetchall()
        assert found == [(int(3_000_000 * arguments.scale),)], found

    with scratch_folder() as folder:
        files = generate(folder, arguments.scale)
        step = lakelift_step({"sql": QUERY.format("a", "b")}, files, folder)
        peers = [
            newest_duckdb(QUERY.format(*(f"'{folder}/{own}/*.parquet'" for own in "ab")), check),
            spark_sql(QUERY.format(*(f"parquet.`{folder}/{own}`" for own in "ab")), check),
        ]
        race(Contestant("Lakelift", [step], check), peers, folder / "output", arguments)
        print(f"\n{compact(files, folder)}")


if __name__ == "__main__":
    main()

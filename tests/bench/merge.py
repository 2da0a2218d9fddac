"""A changed 1% of TPC-H lineitem, spread evenly, merged into a table. And its first load into Hudi."""

import shutil
import sys
from argparse import Namespace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import duckdb
from deltalake import DeltaTable

from harness import tables
from harness.machine import PROJECT, scratch_folder

from . import lineitem
from .contestants import lakelift_step, options
from .measure import Check, Contestant, race

KEY = ["l_orderkey", "l_linenumber"]
SAME_KEY = " AND ".join(f"t.{name} = s.{name}" for name in KEY)
IS_CHANGED = "hash(l_orderkey, l_linenumber) % 100 = 0"
TABLE = "output/out"

DELTALAKE = """
import sys, deltalake, pyarrow.parquet
rows = pyarrow.parquet.read_table(sys.argv[1])
if sys.argv[2] == "load":
    deltalake.write_deltalake("{table}", rows)
else:
    merge = deltalake.DeltaTable("{table}").merge(rows, "{on}", source_alias="s", target_alias="t")
    merge.when_matched_update_all().when_not_matched_insert_all().execute()"""

SPARK = """
import os, sys
from serve import session
spark, table = session(**{{"spark.driver.memory": "4g", "spark.sql.shuffle.partitions": "2"}}), os.path.abspath("{table}")
rows = spark.read.parquet(sys.argv[1])
if sys.argv[2] == "load":
    rows.write.format("delta").save(table)
else:
    rows.createTempView("s")
    spark.sql(f"MERGE INTO delta.`{{table}}` t USING s ON {on} WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *")"""


def lakelift(rows: Path, folder: Path, memory: str, **output: Any) -> list[Any]:
    """The storage is inside the folder that the command runs in."""
    home = folder / "-".join([rows.stem, *map(str, output.values())])
    home.mkdir(exist_ok=True)
    (home / "output").unlink(missing_ok=True)
    (home / "output").symlink_to(folder / "work/output")
    step = {"sql": "SELECT * FROM given", "output": output}
    return [*lakelift_step(step, [{"name": "given", "url": str(rows)}], home), f"--memory={memory}"]


def loaded(command: list[Any], folder: Path, environment: dict[str, str]) -> Check:
    """Makes a contestant's own table once. What it gives puts a copy of that in a folder."""
    Contestant("the first load", [command], environment=environment, prepare=with_storage).run(
        folder / "work"
    )
    kept = (folder / "work").rename(folder / f"table-{len(list(folder.glob('table-*')))}")

    def copy(to: Path) -> None:
        shutil.copytree(kept, to, dirs_exist_ok=True)

    return copy


def with_storage(folder: Path) -> None:
    (folder / "output").mkdir()


def delta_checker(expected: Any) -> Check:
    def check(folder: Path) -> None:
        files = DeltaTable(folder / TABLE).file_uris()
        assert lineitem.digest(f"read_parquet({files})") == expected, f"{folder} is wrong"

    return check


def hudi_checker(spark: tables.Spark, expected: Any) -> Check:
    def check(folder: Path) -> None:
        copy = "spark.read.format('hudi').load(table).write.parquet(path)"
        spark(copy, table=str(folder / TABLE), path=str(folder / "copy"))
        assert lineitem.digest(f"'{folder}/copy/*.parquet'") == expected, f"{folder} is wrong"
        shutil.rmtree(folder / "copy")

    return check


def into_delta(folder: Path, rows: Path, changes: Path, check: Check, arguments: Namespace) -> None:
    def peer(name: str, python: Any, script: str, rounds: int, **more: str) -> Contestant:
        command = [python, "-Bc", script.format(table=TABLE, on=SAME_KEY)]
        prepare = loaded([*command, rows, "load"], folder, more)
        return Contestant(name, [[*command, changes, "merge"]], check, rounds, more, prepare)

    peers = [peer(f"deltalake {version('deltalake')}", sys.executable, DELTALAKE, 1000)]
    if "Spark" in arguments.only:
        more = {**tables.ENVIRONMENT, "PYTHONPATH": str(PROJECT / "tests/spark")}
        peers.append(peer("Spark 3.5 with Delta 3.3 and 4 GiB", tables.PYTHON, SPARK, 1, **more))
    prepare = loaded(lakelift(rows, folder, "512Mi", format="delta"), folder, {})
    merge = lakelift(changes, folder, "512Mi", format="delta", mode="merge", key=KEY)
    race(Contestant("Lakelift", [merge], check, prepare=prepare), peers, folder / "work", arguments)


def into_hudi(folder: Path, rows: Path, changes: Path, before: Any, after: Any) -> None:
    """One run each."""
    print("\n| | Seconds | Peak MiB |\n|---|---|---|")
    with tables.spark("large") as spark:
        load = lakelift(rows, folder, "1Gi", format="hudi", key=KEY)
        check = hudi_checker(spark, before)
        runs = [Contestant("First load", [load], check, prepare=with_storage)]
        load = lakelift(rows, folder, "1Gi", format="hudi", mode="merge", key=KEY)
        runs.append(Contestant("First load by a merge", [load], check, prepare=with_storage))
        for kind in ["copyOnWrite", "mergeOnRead"]:
            output = {"format": "hudi", "tableType": kind, "key": KEY}
            prepare = loaded(lakelift(rows, folder, "1Gi", **output), folder, {})
            merge = lakelift(changes, folder, "512Mi", mode="merge", **output)
            check = hudi_checker(spark, after)
            runs.append(Contestant(f"The 1%, `{kind}`", [merge], check, prepare=prepare))
        for run in runs:
            run.run(folder / "work")
            print(f"| {run.name} | {run.seconds[0]:.1f} | {run.peak_mib:.0f} |", flush=True)


def main() -> None:
    arguments = options(__doc__, "deltalake,Spark,Hudi")
    with scratch_folder() as folder:
        rows, changes = folder / "rows.parquet", folder / "changes.parquet"
        source = lineitem.generated(lineitem.generate(folder, arguments.scale))
        duckdb.execute(f"COPY (FROM {source}) TO '{rows}'")
        new = "(l_quantity + 1)::decimal(15,2) AS l_quantity, 'changed' AS l_comment"
        changed = f"SELECT * REPLACE ({new}) FROM '{rows}' WHERE {IS_CHANGED}"
        duckdb.execute(f"COPY ({changed}) TO '{changes}'")
        after = lineitem.digest(f"({changed} UNION ALL FROM '{rows}' WHERE NOT {IS_CHANGED})")
        if "deltalake" in arguments.only:
            into_delta(folder, rows, changes, delta_checker(after), arguments)
        if "Hudi" in arguments.only:
            into_hudi(folder, rows, changes, lineitem.digest(f"'{rows}'"), after)


if __name__ == "__main__":
    main()

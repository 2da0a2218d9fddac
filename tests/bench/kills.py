"""SIGKILL at seeded instants in every verb and format. After each, a run must end with every row once."""

import argparse
import itertools
import random
import signal
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import duckdb
from deltalake import DeltaTable

from harness import tables
from harness.cassandra import LOGIN, Cassandra, cassandra
from harness.database import Database
from harness.machine import scratch_folder
from harness.postgres import postgres
from harness.project import Project
from harness.records import compiled, decoded
from harness.s3 import s3

from .contestants import RELEASE

ROWS = 12_000
IDL = "struct Event { 1: i64 id  2: i32 version  3: string payload }"
SELECT = {"sql": "SELECT id, version, payload FROM raw.events"}
MERGE = {"mode": "merge", "key": ["id"]}
THRIFT = {
    "format": "sequenceFile",
    "key": ["id"],
    "thrift": {"file": "event.thrift", "struct": "Event"},
}
NEST = {"parent": "raw.events", "key": ["id"], "children": [{"from": "raw.events", "as": "own"}]}
CURSOR = {"connection": "db", "tables": [{"name": "events", "cursor": "version"}]}
# The step `out` of each case.
CASES: dict[str, dict[str, Any]] = {
    "`dump` to Parquet": {"dump": {"connection": "db"}},
    "`dump` by cursor to Delta": {"dump": CURSOR, "output": {"format": "delta"}},
    "`sql` to Parquet": SELECT,
    "`sql` appended to Parquet": SELECT | {"output": {"mode": "append"}},
    "`sql` merged into Delta": SELECT | {"output": tables.KINDS["delta"] | MERGE},
    "`sql` merged into copy-on-write Hudi": SELECT | {"output": tables.KINDS["cow"] | MERGE},
    "`sql` merged into merge-on-read Hudi": SELECT | {"output": tables.KINDS["mor"] | MERGE},
    "`sql` to SequenceFiles": SELECT | {"output": THRIFT},
    "`nest` to Parquet": {"nest": NEST},
    "`load` into Cassandra": {
        "load": {"from": "raw.events", "connection": "serving", "key": ["id"]}
    },
}


@dataclass
class Trial:
    project: Project
    db: Database
    spark: tables.Spark
    cassandra: Cassandra
    step: dict[str, Any]

    def found(self) -> list[tuple[Any, ...]]:
        """By a reader that is not ours."""
        folder, columns = (
            self.project.lake.root / "out" / ("events" if "dump" in self.step else ""),
            "id, version, payload",
        )
        match self.step.get("output", {}).get("format", "parquet"):
            case _ if "load" in self.step:
                return list(
                    map(
                        tuple,
                        self.cassandra.session.execute(
                            f"SELECT {columns} FROM {self.step['load']['table']}"
                        ),
                    )
                )
            case "delta":
                return duckdb.sql(
                    f"SELECT {columns} FROM read_parquet({DeltaTable(folder).file_uris()})"
                ).fetchall()
            case "hudi":
                read = "list(map(tuple, spark.read.format('hudi').load(path).select(*names).collect()))"
                return self.spark(read, path=str(folder), names=columns.split(", "))
            case "sequenceFile":
                kind = compiled(self.project.folder / "event.thrift").Event
                pairs = self.spark(
                    "spark.sparkContext.sequenceFile(path).collect()", path=str(folder)
                )
                return [tuple(vars(decoded(kind, value, "binary")).values()) for _, value in pairs]
            case _:
                columns = "id, unnest(own, recursive := true)" if "nest" in self.step else columns
                return duckdb.sql(f"SELECT {columns} FROM '{folder}/*.parquet'").fetchall()

    def suffer(self, kills: int, rng: random.Random) -> None:
        """Each round changes the source, kills up to four runs in a row, and lets the next one end."""
        project, seconds, expected = self.project, 0.0, Counter[tuple[Any, ...]]()
        for version in itertools.count(1):
            self.db.sql(f"UPDATE events SET version = {version} WHERE id % 7 = {version % 7}")
            project.spec["run"] = str(version)
            assert project.run("--step=raw").step
            arguments = ["--step=out", *(["--executors=2"] if version % 3 == 0 else [])]
            for _ in range(min(kills, rng.randint(1, 4)) if seconds else 0):
                running = project.start(*arguments)
                time.sleep(rng.uniform(0, seconds))
                kills -= running.kill().code == -signal.SIGKILL
            started = time.monotonic()
            assert project.run(*arguments).step
            seconds = max(seconds * 0.9, time.monotonic() - started)
            if self.step.get("output", {}).get("mode") != "append":
                expected.clear()
            expected.update(self.db.sql("SELECT id, version, payload FROM events"))
            assert Counter(self.found()) == expected, f"round {version} of {self.step}"
            if kills == 0:
                return


def suffer(cases: list[tuple[int, str, str, int]]) -> None:
    with postgres() as server, s3() as store, tables.spark() as spark, cassandra() as serving:
        for seed, name, where, kills in cases:
            with server.database() as db, scratch_folder() as folder:
                db.sql(f"""CREATE TABLE events AS SELECT i::bigint AS id, 0 AS version, md5(i::text) AS payload
                    FROM generate_series(1, {ROWS}) i; ALTER TABLE events ADD PRIMARY KEY (id); ANALYZE""")
                project = Project(folder, db, store.bucket() if where == "S3" else None)
                project.binary, project.secrets["serving"] = RELEASE, LOGIN
                project.spec["connections"].append(
                    {"name": "serving", "url": serving.url, "secretRef": {"name": "serving"}}
                )
                (folder / "event.thrift").write_text(IDL)
                step = {"name": "out", **CASES[name]}
                if "load" in step:
                    step["load"] = step["load"] | {"table": f"{serving.keyspace()}.events"}
                else:
                    step["output"] = step.get("output", {}) | {"targetFileSize": "128Ki"}
                project.spec["steps"].append(step)
                Trial(project, db, spark, serving, step).suffer(kills, random.Random(seed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1000, help="the number of kills")
    pairs = list(itertools.product(CASES, ["A folder", "S3"]))
    each = -(-parser.parse_args().rounds // len(pairs))
    cases = [(seed, name, where, each) for seed, (name, where) in enumerate(pairs)]
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(suffer, [cases[::2], cases[1::2]]))
    print("| Kills, with every row there once afterwards | A folder | S3 |\n|---|---|---|")
    for name in CASES:
        print(f"| {name} | {each} | {each} |")


if __name__ == "__main__":
    main()

"""One record for each parent, with two ordered lists. One key has a million children."""

from pathlib import Path
from typing import Any

import duckdb

from harness.lake import spark
from harness.machine import scratch_folder

from .contestants import AT_SCALE_ONE, lakelift_step, newest_duckdb, options, spark_sql
from .measure import Check, Contestant, race

# For each child, its order and then its other columns.
CHILDREN = {
    "details": (["ctime", "link_seq"], ["data1", "data2"]),
    "modules": (["module_seq"], ["path"]),
}
STEP = {
    "nest": {
        "parent": "process",
        "key": ["key_seq"],
        "children": [
            {"from": name, "as": name, "orderBy": order} for name, (order, _) in CHILDREN.items()
        ],
    }
}


def generate(folder: Path, scale: float) -> list[dict[str, Any]]:
    """The hot key has the same rows at any scale from 1 up."""
    parents = int(2_000_000 * scale)
    tables = {
        "process": f"""SELECT i AS key_seq, md5(i::text) AS sha, 'process-' || i % 5000 AS name
            FROM range({parents}) t(i)""",
        "details": f"""SELECT if(i % 10 = 0 AND i < 1e7, 7, 7919 * i % {parents}) AS key_seq,
            TIMESTAMP '2026-01-01' + to_seconds(15485863 * i % 31536000) AS ctime, i AS link_seq,
            sha256(i::text) AS data1, 'kind-' || i % 97 AS data2 FROM range({5 * parents}) t(i)""",
        "modules": f"""SELECT if(i % 3000 = 0 AND i < 6e6, 7, 104729 * i % {parents}) AS key_seq,
            i AS module_seq, '/usr/lib/module-' || i % 20011 || '.so' AS path
            FROM range({3 * parents}) t(i)""",
    }
    for name, query in tables.items():
        duckdb.execute(f"COPY ({query}) TO '{folder}/{name}.parquet'")
    return [{"name": name, "url": f"{name}.parquet"} for name in tables]


def peer_query(table: str, sorted_list: str, empty: str) -> str:
    """Each child is aggregated to a sorted list, and then joined."""
    lists = ", ".join(f"coalesce({name}.items, {empty}) AS {name}" for name in CHILDREN)
    joins = "".join(
        f""" LEFT JOIN (SELECT key_seq, {sorted_list.format(", ".join(order + rest))} AS items
            FROM {table.format(name)} GROUP BY key_seq) {name} USING (key_seq)"""
        for name, (order, rest) in CHILDREN.items()
    )
    return f"SELECT key_seq, sha, name, {lists} FROM {table.format('process')}{joins}"


def checker(folder: Path) -> Check:
    """Compares a count and a hash of the parents, and of each child's rows with their places."""

    def digest(rows: str) -> Any:
        # A connection of its own gives its memory back before the next run.
        with duckdb.connect(config={"temp_directory": str(folder / "spilled")}) as connection:
            return connection.sql(
                f"SELECT count(*), sum(hash(*COLUMNS(*))) FROM ({rows})"
            ).fetchall()

    def rows(name: str, source: str, place: str) -> str:
        order, rest = (", ".join(columns) for columns in CHILDREN[name])
        hashed = f"SELECT * EXCLUDE ({rest}), hash({rest}) AS rest FROM {source}"
        return f"SELECT key_seq, {order}, rest, {place.format(order)} FROM ({hashed})"

    ranked = "row_number() OVER (PARTITION BY key_seq ORDER BY {})"
    expected = [digest(f"FROM '{folder}/process.parquet'")] + [
        digest(rows(name, f"'{folder}/{name}.parquet'", ranked)) for name in CHILDREN
    ]

    def check(output: Path) -> None:
        records = f"read_parquet({[str(file) for file in files_in(output)]})"
        found = [digest(f"SELECT key_seq, sha, name FROM {records}")]
        for name in CHILDREN:
            flat = f"""(SELECT key_seq, unnest({name}, recursive := true),
                generate_subscripts({name}, 1) AS place FROM {records})"""
            found.append(digest(rows(name, flat, "place")))
        assert found == expected, f"{output} is wrong"

    return check


def files_in(output: Path) -> list[Path]:
    return [file for file in output.rglob("*.parquet") if "out_leftover" not in file.parts]


def read_in_spark(output: Path, scale: float) -> None:
    with spark(**{"spark.driver.memory": "6g"}) as session:
        counts = ["count(sha)", *(f"sum(size({name}))" for name in CHILDREN)]
        longest = "max(length(array_max(details.data1)))"
        [found] = session.read.parquet(str(output)).selectExpr(*counts, longest).collect()
    parents = int(2_000_000 * scale)
    assert tuple(found) == (parents, 5 * parents, 3 * parents, 64), found


def main() -> None:
    arguments = options(__doc__, "DuckDB,Spark,Lakelift")
    with scratch_folder() as folder:
        files, check = generate(folder, arguments.scale), checker(folder)
        ours = Contestant("Lakelift", [lakelift_step(STEP, files, folder)], check)
        if "Spark" in arguments.only:
            ours.run(folder / "output")
            read_in_spark(folder / "output/out", arguments.scale)
        in_duckdb = peer_query(f"'{folder}/{{}}.parquet'", "list_sort(list(struct_pack({})))", "[]")
        in_spark = peer_query(
            f"parquet.`{folder}/{{}}.parquet`", "sort_array(collect_list(struct({})))", "array()"
        )
        peers = [newest_duckdb(in_duckdb, check), spark_sql(in_spark, check)]
        alone = ours.commands[0]
        spread = [*alone, "--executors=2", "--cores=1"]
        peers.append(Contestant("Lakelift on two executors of one core", [spread], check))
        if arguments.scale != 1:
            (small := folder / "small").mkdir()
            command = lakelift_step(
                STEP, generate(small, 1), small, storage={"url": str(folder / "output")}
            )
            peers.append(Contestant(AT_SCALE_ONE, [command], checker(small)))
        race(ours, peers, folder / "output", arguments)


if __name__ == "__main__":
    main()

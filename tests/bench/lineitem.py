"""TPC-H's lineitem: its rows, and the check that a copy holds them."""

import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import duckdb

TABLE = """CREATE TABLE lineitem (
  l_orderkey bigint NOT NULL, l_partkey bigint NOT NULL, l_suppkey bigint NOT NULL,
  l_linenumber int NOT NULL, l_quantity numeric(15,2) NOT NULL,
  l_extendedprice numeric(15,2) NOT NULL, l_discount numeric(15,2) NOT NULL,
  l_tax numeric(15,2) NOT NULL, l_returnflag varchar(1) NOT NULL, l_linestatus varchar(1) NOT NULL,
  l_shipdate date NOT NULL, l_commitdate date NOT NULL, l_receiptdate date NOT NULL,
  l_shipinstruct varchar(25) NOT NULL, l_shipmode varchar(10) NOT NULL,
  l_comment varchar(44) NOT NULL, PRIMARY KEY (l_orderkey, l_linenumber))"""


def generate(folder: Path, scale: float) -> Path:
    command = [
        "tpchgen-cli",
        "csv",
        "-s",
        str(scale),
        "--tables=lineitem",
        f"--output-dir={folder}",
    ]
    subprocess.run(command, check=True, capture_output=True)
    return folder / "lineitem.csv"


def types() -> dict[str, str]:
    with duckdb.connect() as connection:
        connection.execute(TABLE)
        return {name: kind for name, kind, *_ in connection.execute("DESCRIBE lineitem").fetchall()}


def generated(csv: Path) -> str:
    return f"read_csv('{csv}', header = true, columns = {types()})"


def digest(source: str) -> Any:
    """A count, and a hash of every value."""
    values = ", ".join(f"{name}::{kind}" for name, kind in types().items())
    return duckdb.execute(f"SELECT count(*), sum(hash({values})) FROM {source}").fetchall()


def checker(csv: Path) -> Callable[[Path], None]:
    """Compares a folder's Parquet with the generator's own output."""
    expected = digest(generated(csv))

    def check(folder: Path) -> None:
        assert digest(f"read_parquet('{folder}/**/*.parquet')") == expected, f"{folder} is wrong"

    return check

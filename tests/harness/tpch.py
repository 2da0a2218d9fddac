"""TPC-H's tables and queries, and DuckDB's answers to them."""

import subprocess
from decimal import Decimal
from pathlib import Path
from typing import Any

import duckdb

from .lake import extension


class Tpch:
    def __init__(self, folder: Path, scale: float) -> None:
        command = ["tpchgen-cli", "parquet", "-s", str(scale), f"--output-dir={folder}"]
        subprocess.run(command, check=True, capture_output=True)
        self.files = [{"name": file.stem, "url": str(file)} for file in folder.glob("*.parquet")]
        self.peer = duckdb.connect()
        self.peer.execute(f"LOAD '{extension('tpch')}'")
        for file in self.files:
            self.peer.execute(f"CREATE VIEW {file['name']} AS FROM '{file['url']}'")
        self.queries: dict[int, str] = dict(self.peer.sql("FROM tpch_queries()").fetchall())

    def check(self, number: int, found: list[tuple[Any, ...]]) -> None:
        """Row by row, in order. DuckDB divides decimals as floats, and Lakelift to six places."""

        def is_same(own: Any, peers: Any) -> bool:
            if isinstance(own, Decimal) and isinstance(peers, float):
                return abs(float(own) - peers) <= 1e-6
            return own == peers

        expected = self.peer.sql(self.queries[number]).fetchall()
        assert len(found) == len(expected), f"query {number} has {len(found)} rows"
        for own, peers in zip(found, expected, strict=True):
            is_right = all(is_same(*pair) for pair in zip(own, peers, strict=True))
            assert is_right, f"query {number} gives {own}, and DuckDB {peers}"

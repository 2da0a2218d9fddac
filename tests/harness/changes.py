"""Change rows in files, as AWS DMS writes them, and the table that they should add up to."""

import csv
import random
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

from .project import Ended, Project

START = datetime(2026, 1, 1)
Row = dict[str, Any]


class Changes:
    """Makes a project's one step, `raw`, merge the files that `add` writes."""

    def __init__(self, project: Project, seed: int = 0, **output: Any) -> None:
        self.project, self.random = project, random.Random(seed)
        self.folder = project.folder / "changes"
        self.folder.mkdir()
        self.rows: dict[int, Row] = {}
        self.files = self.seconds = self.last_id = 0
        self.entry = {"name": "changes", "url": "changes/", "format": "csv", "incremental": True}
        project.output |= {"mode": "merge", "key": ["id"], "latestBy": ["at"]}
        project.output |= {"deleteWhen": "op = 'D'", **output}
        self.step = {"name": "raw", "sql": "SELECT * FROM changes", "output": project.output}
        project.spec |= {"files": [self.entry], "steps": [self.step]}

    @property
    def table(self) -> Path:
        return self.project.lake.root / "raw"

    def change(self, op: str, key: int, **values: Any) -> Row:
        """A change that is later than all before it."""
        self.seconds += 1
        row = {
            "op": op,
            "at": START + timedelta(seconds=self.seconds),
            "id": key,
            "region": self.random.choice(["north", "south east", "a/b=100%", None]),
            "price": Decimal(self.random.randrange(10**6)).scaleb(-2),
            "note": f"n{self.random.getrandbits(128):032x}",
        } | values
        self.last_id = max(self.last_id, key)
        if op == "D":
            self.rows.pop(key, None)
        else:
            self.rows[key] = row
        return row

    def add(self, rows: list[Row]) -> Path:
        self.files += 1
        path = self.folder / f"{self.files:04}.csv"
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        return path

    def add_random(self, inserts: int, updates: int = 0, deletes: int = 0) -> Path:
        """In no order, and with some keys changed more than once."""
        rows = [self.change("I", self.last_id + 1) for _ in range(inserts)]
        for op, count in [("U", updates), ("D", deletes), ("U", deletes // 4)]:
            rows += [self.change(op, self.random.randint(1, self.last_id)) for _ in range(count)]
        self.random.shuffle(rows)
        return self.add(rows)

    def add_edits(self, count: int) -> Path:
        """Updates and deletes of rows that are there."""
        keys = self.random.sample(sorted(self.rows), count)
        return self.add([self.change(self.random.choice("UD"), key) for key in keys])

    def run(self, *arguments: str) -> dict[str, Any]:
        """What the run says of the table."""
        return self.project.run(*arguments).step["datasets"][0]

    def query(self, sql: str, *arguments: str) -> list[list[Any]]:
        ended: Ended = self.project.run(sql, "--limit=1000000", *arguments, command="query")
        assert ended.code == 0, ended.errors
        return ended.json["rows"]

    def notes(self, *arguments: str) -> dict[int, str]:
        """Each row's note, as Lakelift itself reads it."""
        rows = self.query("SELECT id, note FROM raw", *arguments)
        assert len(rows) == len(dict(map(tuple, rows))), "an id is there twice"
        return {int(key): note for key, note in rows}

    def expected_notes(self) -> dict[int, str]:
        return {key: row["note"] for key, row in self.rows.items()}

    def versions(self) -> list[dict[str, Any]]:
        """Oldest first."""
        ended = self.project.run("--limit=1000", command="history")
        assert ended.code == 0, ended.errors
        return ended.json["datasets"][0]["versions"][::-1]

"""Tables that many tests use."""

from typing import Any

from .lake import Lake
from .postgres import PostgresDatabase


def make_events(db: PostgresDatabase, rows: int, name: str = "events") -> None:
    """Rows of about 40 bytes in Parquet."""
    db.sql(f"""
        CREATE TABLE {name} (id bigint PRIMARY KEY, version int, payload text);
        INSERT INTO {name} SELECT i, 0, md5(i::text) FROM generate_series(1, {rows}) i;
        ANALYZE {name}""")


def assert_same_events(db: Any, lake: Lake, name: str = "events") -> None:
    query = "SELECT id, version, payload FROM {} ORDER BY id"
    copied, source = lake.duckdb(f"raw/{name}", query.format("t")), db.sql(query.format(name))
    same = copied == list(source)
    assert same, f"{len(copied)} rows in the lake differ from the {len(source)} in the database"

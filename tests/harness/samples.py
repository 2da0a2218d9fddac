"""Tables that many tests use."""

from hashlib import md5

from .database import Database
from .lake import Lake


def make_events(db: Database, rows: int, name: str = "events") -> None:
    """Rows of about 40 bytes in Parquet."""
    columns = {"id": "bigint", "version": "int", "payload": "text"}
    generated = {
        "postgres": [
            f"INSERT INTO {name} SELECT i, 0, md5(i::text) FROM generate_series(1, {rows}) i",
            f"ANALYZE {name}",
        ],
        "mariadb": [
            f"INSERT INTO {name} SELECT seq, 0, md5(seq) FROM seq_1_to_{rows}",
            f"ANALYZE TABLE {name}",
        ],
    }
    db.table(name, columns, [], ["id"])
    if db.kind in generated:
        db.sql(*generated[db.kind])
    else:
        db.insert(name, [(n, 0, md5(str(n).encode()).hexdigest()) for n in range(1, rows + 1)])


def assert_same_events(db: Database, lake: Lake, name: str = "events") -> None:
    copied = lake.duckdb(f"raw/{name}", "SELECT id, version, payload FROM t ORDER BY id")
    source = db.sql(f"SELECT * FROM {db.quote(name)} ORDER BY 1")
    same = copied == source
    assert same, f"{len(copied)} rows in the lake differ from the {len(source)} in the database"

"""TPC-H lineitem from a local MariaDB, by two sessions, to Snappy Parquet on local disk."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

from harness.machine import LOOPBACK, scratch_folder
from harness.mariadb import MariadbDatabase, mariadb

from . import lineitem
from .contestants import PASSWORD, duckdb, lakelift, options
from .measure import Contestant, race

SETTINGS = ["--innodb-buffer-pool-size=4G", "--innodb-log-file-size=2G", "--innodb-doublewrite=0"]


def load(db: MariadbDatabase, csv: Path) -> None:
    csv.parent.chmod(0o755)
    db.sql(
        f"ALTER USER {db.name} IDENTIFIED BY '{PASSWORD}'",
        lineitem.TABLE,
        f"""LOAD DATA INFILE '{csv}' INTO TABLE lineitem
            FIELDS TERMINATED BY ',' OPTIONALLY ENCLOSED BY '"' IGNORE 1 LINES""",
        "ANALYZE TABLE lineitem",
    )


def clients(db: MariadbDatabase) -> list[list[Any]]:
    [(middle,)] = db.sql("SELECT max(l_orderkey) DIV 2 FROM lineitem")
    login = [f"-h{LOOPBACK}", f"-P{db.server.port}", f"-u{db.name}", f"-p{PASSWORD}", db.name]
    command = ["mariadb", "--no-defaults", "--quick", *login, "-e"]
    return [
        [*command, f"SELECT * FROM lineitem WHERE l_orderkey {side} {middle}"]
        for side in ["<", ">="]
    ]


def main() -> None:
    arguments = options(__doc__, "DuckDB,Two")
    with scratch_folder() as folder, mariadb(*SETTINGS) as server, server.database() as db:
        csv = lineitem.generate(folder, arguments.scale)
        load(db, csv)
        check = lineitem.checker(csv)
        address = f"host={LOOPBACK} port={server.port} user={db.name} password={PASSWORD} database={db.name}"
        peers = [
            Contestant("Two `mariadb --quick` clients, output discarded", clients(db)),
            Contestant(f"DuckDB {version('duckdb')}", [duckdb("mysql", address)], check, 1),
        ]
        race(
            Contestant("Lakelift", [lakelift(db, folder)], check),
            peers,
            folder / "output",
            arguments,
        )


if __name__ == "__main__":
    main()

"""What the conformance suite needs of a database, and the two that need no server of ours."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import unquote, urlsplit


class Database:
    kind: ClassVar[str]
    placeholder: ClassVar[str] = "%s"
    # Where the database spells one of the suite's types differently.
    types: ClassVar[dict[str, str]] = {}

    @property
    def url(self) -> str:
        raise NotImplementedError

    @property
    def secret(self) -> dict[str, str]:
        return {}

    def connect(self) -> Any:
        """A connection of the tables' owner, which commits each statement."""
        raise NotImplementedError

    def quote(self, name: str) -> str:
        return '"' + name.replace('"', '""') + '"'

    def sql(self, *statements: str) -> list[tuple[Any, ...]]:
        with closing(self.connect()) as connection:
            cursor = connection.cursor()
            for statement in statements:
                cursor.execute(statement)
            return list(cursor.fetchall()) if cursor.description else []

    def table(
        self,
        name: str,
        columns: dict[str, str],
        rows: Sequence[Sequence[Any]],
        key: Sequence[str] = (),
    ) -> None:
        parts = [
            f"{self.quote(column)} {self.types.get(kind, kind)}" for column, kind in columns.items()
        ]
        parts += [f"PRIMARY KEY ({', '.join(map(self.quote, key))})"] if key else []
        self.sql(f"CREATE TABLE {self.quote(name)} ({', '.join(parts)})")
        if rows:
            self.insert(name, rows)

    def insert(self, name: str, rows: Sequence[Sequence[Any]]) -> None:
        marks = ", ".join(self.placeholder.format(n + 1) for n in range(len(rows[0])))
        table = (
            self.quote(name).replace("%", "%%") if self.placeholder == "%s" else self.quote(name)
        )
        with closing(self.connect()) as connection:
            cursor = connection.cursor()
            cursor.execute("SET TRANSACTION READ WRITE" if self.kind == "oracle" else "BEGIN")
            cursor.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)
            cursor.execute("COMMIT")


@dataclass
class SqliteDatabase(Database):
    path: Path
    kind = "sqlite"
    placeholder = "?"
    types = {"uuid": "text", "caseless": "text COLLATE NOCASE", "bytes": "blob"}

    @property
    def url(self) -> str:
        return f"sqlite:{self.path}"

    def connect(self) -> Any:
        connection = sqlite3.connect(self.path, isolation_level=None)
        connection.execute("PRAGMA synchronous = OFF")
        return connection


class OracleDatabase(Database):
    """The empty schema of the user in LAKELIFT_TEST_ORACLE_URL."""

    kind = "oracle"
    placeholder = ":{}"
    types = {
        "bigint": "NUMBER(19)",
        "int": "NUMBER(10)",
        "text": "VARCHAR2(200)",
        "uuid": "VARCHAR2(36)",
        "caseless": "VARCHAR2(40)",
        "bytes": "BLOB",
    }

    @property
    def url(self) -> str:
        return os.environ["LAKELIFT_TEST_ORACLE_URL"]

    def connect(self) -> Any:
        import oracledb

        url = urlsplit(self.url)
        login = {"user": unquote(url.username or ""), "password": unquote(url.password or "")}
        connection = oracledb.connect(
            host=url.hostname, port=url.port or 1521, service_name=url.path[1:], **login
        )
        connection.autocommit = True
        connection.cursor().execute("ALTER SESSION SET NLS_DATE_FORMAT = 'YYYY-MM-DD'")
        return connection


@contextmanager
def oracle_database() -> Iterator[OracleDatabase]:
    database = OracleDatabase()
    objects = "SELECT object_type, object_name FROM user_objects WHERE object_type IN ('TABLE', 'VIEW') AND object_name NOT LIKE 'BIN$%'"
    assert not database.sql(objects), "the suite drops what is in this schema, so it must be empty"
    try:
        yield database
    finally:
        database.sql(
            *(f"DROP {kind} {database.quote(name)}" for kind, name in database.sql(objects)),
            "SELECT 1 FROM dual",
        )

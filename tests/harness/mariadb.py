"""A private MariaDB server."""

import itertools
import subprocess
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pymysql

from .database import Database
from .machine import LOOPBACK, as_user, free_port, running, scratch_folder, wait_for
from .postgres import PASSWORD

NUMBERS = itertools.count()


@dataclass
class Mariadb:
    folder: Path
    port: int

    def connect(self, database: str | None = None) -> Any:
        settings = "SET time_zone = '+00:00', sql_mode = 'ALLOW_INVALID_DATES'"
        return pymysql.connect(
            unix_socket=str(self.folder / "socket"),
            user="root",
            database=database,
            autocommit=True,
            init_command=settings,
            ssl_disabled=True,
            max_allowed_packet=1 << 30,
        )

    def is_up(self) -> bool:
        with suppress(pymysql.OperationalError), closing(self.connect()):
            return True
        return False

    @contextmanager
    def database(self) -> Iterator["MariadbDatabase"]:
        """A new database with a user of the same name, who can only read it."""
        name = f"db{next(NUMBERS)}"
        with closing(self.connect()) as admin:
            admin.query(f"CREATE DATABASE {name} CHARACTER SET utf8mb4")
            admin.query(f"GRANT SELECT ON {name}.* TO {name} IDENTIFIED BY '{PASSWORD}'")
        database = MariadbDatabase(self, name)
        yield database
        for session in database.sessions():
            database.end_session(session)
        database.sql(f"DROP DATABASE {name}")


@dataclass
class MariadbDatabase(Database):
    server: Mariadb
    name: str
    kind = "mariadb"
    types = {
        "text": "varchar(200) COLLATE utf8mb4_bin",
        "caseless": "varchar(40) COLLATE utf8mb4_unicode_ci",
        "bytes": "longblob",
    }

    @property
    def url(self) -> str:
        return f"mysql://{LOOPBACK}:{self.server.port}/{self.name}"

    @property
    def secret(self) -> dict[str, str]:
        return {"username": self.name, "password": PASSWORD}

    def connect(self) -> Any:
        return self.server.connect(self.name)

    def quote(self, name: str) -> str:
        return "`" + name.replace("`", "``") + "`"

    @property
    def sessions_sql(self) -> str:
        return f"SELECT id FROM information_schema.processlist WHERE user = '{self.name}'"

    def sessions(self) -> list[int]:
        return [session for (session,) in self.sql(self.sessions_sql)]

    def end_session(self, session: int) -> None:
        with suppress(pymysql.OperationalError):
            self.sql(f"KILL CONNECTION {session}")


@contextmanager
def mariadb(*options: str) -> Iterator[Mariadb]:
    with scratch_folder("mysql") as folder:
        server, data = Mariadb(folder, free_port()), f"--datadir={folder}/data"
        # A server that starts deletes the temporary tables in its folder for them, whoever's they are.
        private = f"--tmpdir={folder}"
        install = [
            "mariadb-install-db",
            "--no-defaults",
            data,
            private,
            "--skip-test-db",
            "--auth-root-authentication-method=normal",
        ]
        subprocess.run(install, cwd=folder, check=True, capture_output=True, **as_user("mysql"))
        command = [
            *["/usr/sbin/mariadbd", "--no-defaults", data, private, f"--socket={folder}/socket"],
            *[f"--bind-address={LOOPBACK}", f"--port={server.port}", "--skip-name-resolve"],
            *["--default-time-zone=+08:00", "--max-allowed-packet=256M", "--debug-no-sync"],
            *["--innodb-flush-log-at-trx-commit=0", "--innodb-file-per-table=0", *options],
        ]
        with running(command, folder / "log", stop=9, **as_user("mysql")):
            wait_for("MariaDB", server.is_up)
            yield server

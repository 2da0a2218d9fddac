"""The dump as it runs in production: from PostgreSQL over TLS, to S3 over TLS, and with delay to both."""

import shutil
import subprocess
import sys
from argparse import Namespace
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path

from harness.certificates import Identity, issue
from harness.lake import extension
from harness.machine import LOOPBACK, free_port, is_listening, running, scratch_folder, wait_for
from harness.postgres import PostgresDatabase, postgres
from harness.project import Project
from harness.s3 import KEYS, s3

from .contestants import PASSWORD, RELEASE, options
from .dump import fill
from .measure import Check, Contestant, race


def relay(stack: ExitStack, folder: Path, port: int, round_trip: int) -> int:
    program, own = folder / "delay", free_port()
    subprocess.run(
        ["go", "build", "-o", program, Path(__file__).with_name("delay") / "main.go"], check=True
    )
    stack.enter_context(
        running([program, str(round_trip / 2), str(own), str(port)], folder / "log")
    )
    wait_for("the relay", lambda: is_listening(LOOPBACK, own))
    return own


def over_tls(
    db: PostgresDatabase,
    folder: Path,
    check: Check,
    identity: Identity,
    authority: Identity,
    arguments: Namespace,
) -> None:
    with s3(identity=identity) as store, ExitStack() as stack:
        bucket, trusted = store.bucket(), authority.stem.with_suffix(".crt")

        def emptied(_: Path) -> None:
            shutil.rmtree(bucket.folder / "lake", ignore_errors=True)

        def stored(work: Path) -> None:
            check((bucket.folder / "lake").rename(work / "lake"))

        def lakelift(name: str, round_trip: int | None) -> Contestant:
            ports = [
                own if round_trip is None else relay(stack, folder, own, round_trip)
                for own in [db.server.port, store.port]
            ]
            (folder / name).mkdir()
            project = Project(folder / name, db, bucket)
            project.secrets["db"] |= {"password": PASSWORD, "ca.crt": authority.certificate}
            project.connection |= {
                "url": f"postgres://{LOOPBACK}:{ports[0]}/{db.name}?sslmode=verify-full",
                "maxSessions": 2,
            }
            project.storage["options"]["endpoint"] = f"https://{LOOPBACK}:{ports[1]}"
            environment = {"SSL_CERT_FILE": str(trusted)}
            return Contestant(
                name,
                [[RELEASE, "run", project.write()]],
                stored,
                environment=environment,
                prepare=emptied,
            )

        url = db.url.replace("//", f"//{db.name}:{PASSWORD}@")
        access, secret = KEYS.values()
        script = f"""LOAD '{extension("postgres_scanner")}'; LOAD '{extension("httpfs")}'; SET threads = 2;
            SET preserve_insertion_order = false; SET ca_cert_file = '{trusted}';
            CREATE SECRET (TYPE s3, KEY_ID '{access}', SECRET '{secret}', ENDPOINT '{LOOPBACK}:{store.port}', URL_STYLE 'path', REGION 'us-east-1');
            ATTACH '{url}?sslmode=verify-full&sslrootcert={trusted}' AS source (TYPE postgres, READ_ONLY);
            COPY source.lineitem TO 's3://{bucket.name}/lake/lineitem.parquet' (COMPRESSION snappy)"""
        command = [sys.executable, "-c", "import duckdb, sys; duckdb.execute(sys.argv[1])", script]
        peers = [
            Contestant(f"DuckDB {version('duckdb')}", [command], stored, prepare=emptied),
            lakelift("Lakelift through a relay", 0),
            lakelift("Lakelift through a relay that adds 20 ms", 20),
        ]
        race(lakelift("Lakelift", None), peers, folder / "output", arguments)


def main() -> None:
    arguments = options(__doc__, "DuckDB,Lakelift")
    with scratch_folder() as folder, postgres(datestyle="ISO") as server, server.database() as db:
        check = fill(db, folder, arguments.scale)
        authority = issue(folder, "authority")
        identity = issue(folder, LOOPBACK, authority, f"IP:{LOOPBACK}")
        server.stop()
        server.put("data/server.crt", identity.certificate)
        server.put("data/server.key", identity.key)
        server.settings["ssl"] = "on"
        server.start()
        over_tls(db, folder, check, identity, authority, arguments)


if __name__ == "__main__":
    main()

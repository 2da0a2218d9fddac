"""A private Hive metastore, from Spark's jars, on Derby."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from .java import QUICK_START, site_xml, until_ready
from .machine import CACHE, LOOPBACK, PROJECT, free_port, is_listening, running, scratch_folder


@contextmanager
def metastore(host: str = LOOPBACK) -> Iterator[str]:
    """Gives its URL."""
    [jars], port = (CACHE / "spark/lib").glob("*/site-packages/pyspark/jars"), free_port(host)
    with scratch_folder() as folder:
        settings = {
            "javax.jdo.option.ConnectionURL": "jdbc:derby:memory:metastore;create=true",
            "datanucleus.schema.autoCreateAll": "true",
            "hive.metastore.schema.verification": "false",
            "hive.metastore.warehouse.dir": folder / "warehouse",
        }
        (folder / "hive-site.xml").write_text(site_xml(settings))
        path, source = f"{folder}:{jars}/*", PROJECT / "tests/servers/Metastore.java"
        lint = ["-Xlint:all,-path,-classfile", "-Werror"]
        subprocess.run(
            ["javac", "-proc:none", *lint, "-cp", path, "-d", folder, source], check=True
        )
        command = ["java", *QUICK_START, "-Xmx512m", "-cp", path, "Metastore", host, str(port)]
        with running(command, folder / "log", 9) as process:
            until_ready(process, folder / "log", lambda: is_listening(host, port))
            yield f"thrift://{host}:{port}"

"""A private Cassandra, with passwords and optional TLS, and its Python driver."""

import itertools
import signal
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from cassandra.auth import PlainTextAuthProvider
from cassandra.cluster import Cluster, NoHostAvailable
from cassandra.util import OrderedMap, SortedSet

from .certificates import issue
from .java import QUICK_START, until_ready
from .machine import CACHE, LOOPBACK, free_port, is_listening, running, scratch_folder

LOGIN = {"username": "cassandra", "password": "cassandra"}
NUMBERS = itertools.count()
OPENED = [
    "jdk.internal.ref",
    "jdk.internal.misc",
    "sun.nio.ch",
    "java.io",
    "java.nio",
    "java.lang",
    "java.util",
    "java.util.concurrent",
    "java.util.concurrent.atomic",
]
LOGGING = """<configuration><appender name="out" class="ch.qos.logback.core.ConsoleAppender">
<encoder><pattern>%level %msg%n</pattern></encoder></appender>
<root level="WARN"><appender-ref ref="out"/></root></configuration>"""


class Cassandra:
    def __init__(self, folder: Path, host: str, java: list[str]) -> None:
        self.folder, self.host, self.port, self.java = folder, host, free_port(host), java
        self.url, self.stack = f"cassandra://{host}:{self.port}", ExitStack()
        self.authority = issue(folder, "authority")
        own = issue(folder, "localhost", self.authority, "DNS:localhost").stem
        export = (
            f"pkcs12 -export -in {own}.crt -inkey {own}.key -out {own}.p12 -passout pass:keystore"
        )
        subprocess.run(["openssl", *export.split()], check=True)
        storage_port = free_port(host)
        seeds = [{"seeds": f"{host}:{storage_port}"}]
        settings = {
            "cluster_name": "tests",
            "num_tokens": 1,
            "partitioner": "org.apache.cassandra.dht.Murmur3Partitioner",
            "endpoint_snitch": "SimpleSnitch",
            "commitlog_sync": "periodic",
            "commitlog_sync_period": "10000ms",
            "seed_provider": [
                {
                    "class_name": "org.apache.cassandra.locator.SimpleSeedProvider",
                    "parameters": seeds,
                }
            ],
            "listen_address": host,
            "rpc_address": host,
            "storage_port": storage_port,
            "native_transport_port": self.port,
            "authenticator": "PasswordAuthenticator",
            "authorizer": "CassandraAuthorizer",
            "auto_snapshot": False,
            "client_encryption_options": {
                "enabled": True,
                "optional": True,
                "keystore": f"{own}.p12",
                "keystore_password": "keystore",
                "store_type": "PKCS12",
            },
        }
        (folder / "cassandra.yaml").write_text(yaml.safe_dump(settings))
        (folder / "logback.xml").write_text(LOGGING)

    def start(self) -> None:
        properties = {
            "java.io.tmpdir": self.folder,
            "logback.configurationFile": self.folder / "logback.xml",
            "cassandra.config": f"file://{self.folder}/cassandra.yaml",
            "cassandra.storagedir": self.folder,
            "cassandra-foreground": "yes",
            "cassandra.skip_wait_for_gossip_to_settle": 0,
            "cassandra.superuser_setup_delay_ms": 0,
            "cassandra.auth_bcrypt_gensalt_log2_rounds": 4,
            "cassandra.test.flush_local_schema_changes": "false",
        }
        command = ["java", *self.java, *(f"-D{name}={value}" for name, value in properties.items())]
        command += [f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in OPENED]
        command += ["-cp", f"{CACHE}/cassandra/*", "org.apache.cassandra.service.CassandraDaemon"]
        log = self.folder / "log"
        self.process = self.stack.enter_context(running(command, log, signal.SIGKILL))
        until_ready(
            self.process, log, lambda: is_listening(self.host, self.port) and self.connect()
        )

    def connect(self) -> bool:
        login = PlainTextAuthProvider(**LOGIN)
        cluster = Cluster(
            [self.host],
            self.port,
            auth_provider=login,
            protocol_version=4,
            schema_metadata_enabled=False,
        )
        with suppress(NoHostAvailable):
            self.session = cluster.connect()
            self.session.default_timeout = 120
            self.stack.callback(cluster.shutdown)
            return True
        return False

    def stop(self) -> None:
        """After SIGKILL, a lone node would lose writes that it had acknowledged."""
        self.process.terminate()
        self.process.wait(120)
        self.kill()

    def kill(self) -> None:
        self.stack.close()

    def keyspace(self) -> str:
        name = f"keyspace{next(NUMBERS)}"
        replication = "{'class': 'SimpleStrategy', 'replication_factor': 1}"
        self.session.execute(f"CREATE KEYSPACE {name} WITH replication = {replication}")
        return name

    def rows(self, query: str) -> list[dict[str, Any]]:
        return [plain(row) for row in self.session.execute(query)]

    def tombstones(self, table: str) -> int:
        """Those that the server meets in a scan, by its own trace."""
        trace = self.session.execute(f"SELECT * FROM {table}", trace=True).get_query_trace(30)
        reads = [
            own.description.split() for own in trace.events if "tombstone cells" in own.description
        ]
        assert reads
        return sum(int(words[words.index("tombstone") - 1]) for words in reads)


def plain(value: Any) -> Any:
    """With dicts for records, and for maps."""
    if hasattr(value, "_asdict"):
        return {name: plain(own) for name, own in value._asdict().items()}
    if isinstance(value, OrderedMap):
        return {key: plain(own) for key, own in value.items()}
    if isinstance(value, list | SortedSet):
        return [plain(own) for own in value]
    return value


@contextmanager
def cassandra(host: str = LOOPBACK, java: list[str] | None = None) -> Iterator[Cassandra]:
    with scratch_folder() as folder:
        server = Cassandra(folder, host, java or [*QUICK_START, "-Xmx1g"])
        try:
            server.start()
            yield server
        finally:
            server.kill()

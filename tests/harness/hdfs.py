"""Private HDFS clusters. Their files are read back through Hadoop's own WebHDFS."""

import base64
import itertools
import json
import shutil
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .java import QUICK_START, site_xml, until_ready
from .lake import Lake
from .machine import CACHE, LOOPBACK, clean_environment, free_port, running, scratch_folder

NUMBERS = itertools.count()
REALM = "LAKELIFT.TEST"
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))
# The user that the servers run as, who may do anything.
SUPERUSER = "hdfs"
LOGGING = """log4j.rootLogger=WARN,out
log4j.appender.out=org.apache.log4j.ConsoleAppender
log4j.appender.out.layout=org.apache.log4j.SimpleLayout
log4j.logger.org.apache.hadoop.ipc.Server=OFF
"""


class Hadoop:
    """One configuration, and the commands that run with it."""

    def __init__(self, folder: Path, host: str, settings: dict[str, Any]) -> None:
        self.folder = folder
        for name in ["hdfs", "datanode", "static"]:
            (folder / "webapps" / name).mkdir(parents=True)
        ports = {f"dfs.datanode.{own}address": f"{host}:0" for own in ["", "http.", "ipc."]}
        common = {
            "hadoop.tmp.dir": folder / "data",
            "dfs.replication": 1,
            "dfs.datanode.hostname": host,
            "dfs.heartbeat.interval": 1,
            "dfs.namenode.safemode.extension": 0,
            "dfs.namenode.datanode.registration.ip-hostname-check": "false",
        }
        for name in ["core-site.xml", "hdfs-site.xml"]:
            (folder / name).write_text(site_xml(common | ports | settings))
        (folder / "log4j.properties").write_text(LOGGING)
        self.environment = clean_environment(HADOOP_USER_NAME=SUPERUSER)

    def command(self, main: str, *arguments: str) -> list[Any]:
        java = ["java", *QUICK_START, "-Xmx256m", f"-Djava.io.tmpdir={self.folder}"]
        java += [f"-Djava.security.krb5.conf={self.folder}/krb5.conf"]
        path = f"{self.folder}:{CACHE}/hadoop/*"
        return [*java, "-cp", path, f"org.apache.hadoop.{main}", *arguments]

    def run(self, main: str, *arguments: str) -> str:
        ended = subprocess.run(
            self.command(main, *arguments), env=self.environment, capture_output=True, text=True
        )
        assert ended.returncode == 0, ended.stderr
        return ended.stdout

    def start(self, stack: ExitStack, main: str, *arguments: str) -> subprocess.Popen[bytes]:
        command = self.command(f"hdfs.server.{main}", *arguments)
        return stack.enter_context(running(command, self.folder / "log", 9, env=self.environment))


def figures(web: str, bean: str) -> dict[str, Any]:
    with suppress(OSError, IndexError):
        url = f"http://{web}/jmx?qry=Hadoop:service=NameNode,name={bean}"
        return json.load(OPENER.open(url, timeout=10))["beans"][0]
    return {}


def has_data_node(web: str) -> bool:
    return figures(web, "FSNamesystemState").get("CapacityTotal", 0) > 0


@dataclass
class Hdfs:
    hadoop: Hadoop
    address: str
    web: str

    def ask(
        self, operation: str, path: str, method: str = "GET", data: bytes = b"", **more: Any
    ) -> bytes:
        query = urllib.parse.urlencode({"op": operation, "user.name": SUPERUSER, **more})
        url = f"http://{self.web}/webhdfs/v1{urllib.parse.quote(path)}?{query}"
        try:
            return OPENER.open(urllib.request.Request(url, method=method)).read()
        except urllib.error.HTTPError as error:
            if error.code == 404:
                raise FileNotFoundError(path) from None
            if error.code != 307:
                raise
            return OPENER.open(
                urllib.request.Request(error.headers["Location"], data, method=method)
            ).read()

    def put(self, path: str, data: bytes) -> None:
        self.ask("CREATE", path, "PUT", data, overwrite="true")

    def files(self, folder: str) -> dict[str, dict[str, Any]]:
        """By their paths."""
        found: dict[str, dict[str, Any]] = {}
        with suppress(FileNotFoundError):
            for entry in json.loads(self.ask("LISTSTATUS", folder))["FileStatuses"]["FileStatus"]:
                path = f"{folder}/{entry['pathSuffix']}"
                found |= self.files(path) if entry["type"] == "DIRECTORY" else {path: entry}
        return found

    def lake(self, copy: Path) -> "HdfsLake":
        """In a new folder that anyone may write to."""
        path = f"/lake{next(NUMBERS)}"
        self.ask("MKDIRS", path, "PUT", permission="777")
        return HdfsLake(self, path, copy)


class HdfsLake(Lake):
    """Its root is a local copy, which is brought up to date whenever it is asked for."""

    def __init__(self, hdfs: Hdfs, path: str, copy: Path) -> None:
        self.hdfs, self.path, self.copy, self.url = hdfs, path, copy, f"hdfs://{hdfs.address}{path}"
        self.copied: dict[Path, tuple[int, int]] = {}

    @property
    def root(self) -> Path:  # type: ignore[override]
        self.folder("")
        return self.copy

    def folder(self, name: str) -> Path:
        there = self.hdfs.files(f"{self.path}/{name}".rstrip("/"))
        local = {self.copy / path.removeprefix(f"{self.path}/"): path for path in there}
        for gone in [own for own in self.copied if own.is_relative_to(self.copy / name)]:
            if gone not in local:
                gone.unlink()
                del self.copied[gone]
        for file, path in local.items():
            if self.copied.get(file) != (mark := (there[path]["fileId"], there[path]["length"])):
                # A run may have removed it since, and a staged one may be half written.
                with suppress(FileNotFoundError):
                    is_read = mark[1] and "/_lakelift/staged/" not in path
                    data = self.hdfs.ask("OPEN", path) if is_read else b""
                    file.parent.mkdir(parents=True, exist_ok=True)
                    file.write_bytes(data)
                    self.copied[file] = mark
        return self.copy / name

    def has(self, path: str) -> bool:
        with suppress(FileNotFoundError):
            return bool(self.hdfs.ask("GETFILESTATUS", f"{self.path}/{path}"))
        return False


@contextmanager
def hdfs(host: str = LOOPBACK) -> Iterator[Hdfs]:
    """One NameNode and one DataNode."""
    address, web = f"{host}:{free_port(host)}", f"{host}:{free_port(host)}"
    with scratch_folder() as folder, ExitStack() as stack:
        settings = {"fs.defaultFS": f"hdfs://{address}", "dfs.namenode.http-address": web}
        hadoop = Hadoop(folder, host, settings)
        hadoop.run("hdfs.server.namenode.NameNode", "-format", "-nonInteractive")
        name_node = hadoop.start(stack, "namenode.NameNode")
        hadoop.start(stack, "datanode.DataNode")
        until_ready(name_node, folder / "log", lambda: has_data_node(web))
        yield Hdfs(hadoop, address, web)


@dataclass
class Secured:
    hadoop: Hadoop
    name_nodes: list[subprocess.Popen[bytes]]
    # A client's ConfigMap, and its keytab as a Secret's `data` has it.
    files: dict[str, str]
    keytab: str

    def activate(self, number: int) -> None:
        self.hadoop.run(
            "hdfs.tools.DFSHAAdmin", "-transitionToActive", "--forceactive", f"nn{number}"
        )

    def fetch(self, path: str, to: Path) -> None:
        self.hadoop.run("fs.FsShell", "-get", path, str(to))


def kdc(folder: Path, stack: ExitStack) -> dict[str, str]:
    """Leaves krb5.conf and keytabs in the folder, and gives the environment of the superuser."""
    address = f"{LOOPBACK}:{free_port()}"
    (folder / "krb5.conf").write_text(f"""[libdefaults]
  default_realm = {REALM}
  dns_lookup_kdc = false
  dns_lookup_realm = false
  dns_canonicalize_hostname = false
  qualify_shortname = ""
  rdns = false
[realms]
  {REALM} = {{
    kdc = {address}
    kdc_listen = {address}
    kdc_tcp_listen = {address}
    database_name = {folder}/principals
    key_stash_file = {folder}/stash
  }}
""")
    paths = {name: f"{folder}/krb5.conf" for name in ["KRB5_CONFIG", "KRB5_KDC_PROFILE"]}
    environment = clean_environment(KRB5CCNAME=f"{folder}/tickets", **paths)

    def run(*command: str) -> None:
        subprocess.run(command, env=environment, check=True, capture_output=True, cwd=folder)

    run("kdb5_util", "create", "-s", "-P", "test-master-key")
    for principal in [f"{SUPERUSER}/localhost", "etl"]:
        run("kadmin.local", "addprinc", "-randkey", principal)
        run("kadmin.local", "ktadd", "-k", f"{principal.split('/')[0]}.keytab", principal)
    server = stack.enter_context(running(["krb5kdc", "-n"], folder / "log", env=environment))
    login = ["kinit", "-kt", f"{folder}/{SUPERUSER}.keytab", f"{SUPERUSER}/localhost"]
    until_ready(
        server,
        folder / "log",
        lambda: not subprocess.run(login, env=environment, capture_output=True).returncode,
    )
    return environment


@contextmanager
def secured() -> Iterator[Secured]:
    """The nameservice `estate`, of two NameNodes, which demands Kerberos and encrypts all traffic."""
    webs = [f"{LOOPBACK}:{free_port()}" for _ in range(2)]
    client: dict[str, Any] = {
        "fs.defaultFS": "hdfs://estate",
        "hadoop.security.authentication": "kerberos",
        "hadoop.rpc.protection": "privacy",
        "dfs.data.transfer.protection": "privacy",
        "dfs.nameservices": "estate",
        "dfs.ha.namenodes.estate": "nn0,nn1",
        "dfs.client.failover.proxy.provider.estate": "org.apache.hadoop.hdfs.server.namenode.ha.ConfiguredFailoverProxyProvider",
    }
    for number, web in enumerate(webs):
        client[f"dfs.namenode.rpc-address.estate.nn{number}"] = f"{LOOPBACK}:{free_port()}"
        client[f"dfs.namenode.http-address.estate.nn{number}"] = web
    with scratch_folder() as folder, ExitStack() as stack:
        settings = client | {
            "dfs.namenode.shared.edits.dir": f"file://{folder}/edits",
            "dfs.block.access.token.enable": "true",
            "dfs.ha.tail-edits.period": 1,
            "ignore.secure.ports.for.testing": "true",
        }
        for role in ["namenode", "datanode"]:
            settings[f"dfs.{role}.kerberos.principal"] = f"{SUPERUSER}/localhost@{REALM}"
            settings[f"dfs.{role}.keytab.file"] = folder / f"{SUPERUSER}.keytab"
        environment, nodes = kdc(folder, stack), []
        for number in range(2):
            nodes.append(
                Hadoop(
                    folder / f"nn{number}",
                    LOOPBACK,
                    settings | {"dfs.ha.namenode.id": f"nn{number}"},
                )
            )
            shutil.copy(folder / "krb5.conf", nodes[-1].folder)
            nodes[-1].environment = environment
        nodes[0].run("hdfs.server.namenode.NameNode", "-format", "-nonInteractive")
        shutil.copytree(folder / "nn0/data", folder / "nn1/data")
        name_nodes = [node.start(stack, "namenode.NameNode") for node in nodes]
        nodes[0].start(stack, "datanode.DataNode")
        for name_node, node, web in zip(name_nodes, nodes, webs, strict=True):
            until_ready(name_node, node.folder / "log", lambda own=web: has_data_node(own))  # type: ignore[misc]
        files = {"hdfs-site.xml": site_xml(client), "krb5.conf": (folder / "krb5.conf").read_text()}
        keytab = base64.b64encode((folder / "etl.keytab").read_bytes()).decode()
        cluster = Secured(nodes[0], name_nodes, files, keytab)
        cluster.activate(0)
        cluster.hadoop.run("fs.FsShell", "-chown", "etl", "/")
        yield cluster

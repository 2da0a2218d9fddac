import json
import os
import re
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import yaml

from harness import cassandra, database, hdfs, hive, java, lake, mariadb, postgres, s3, tables
from harness.machine import LOOPBACK
from harness.operator import CHART
from harness.project import Project

# The tests that need one of these run in one process, by the group's name.
SERVERS = {
    **{name: name for name in ["spark", "table_spark", "cassandra"]},
    **{name: "hadoop" for name in ["hdfs", "on_hdfs", "hdfs_server", "metastore"]},
}


@pytest.fixture(scope="session")
def host():
    """Where the servers listen."""
    return LOOPBACK


@pytest.fixture(scope="session")
def postgres15(host):
    with postgres.postgres(15, host) as server:
        yield server


@pytest.fixture(scope="session")
def s3_server(host):
    with s3.s3(host) as server:
        yield server


@pytest.fixture(scope="session")
def spark():
    with lake.spark(**{"spark.driver.extraJavaOptions": " ".join(java.QUICK_START)}) as session:
        yield session


@pytest.fixture(scope="session")
def table_spark():
    with tables.spark() as session:
        yield session


@pytest.fixture(scope="session")
def hdfs_server(host):
    with hdfs.hdfs(host) as server:
        yield server


@pytest.fixture(scope="session")
def metastore(host):
    with hive.metastore(host) as url:
        yield url


@pytest.fixture(scope="session")
def hive_spark(metastore):
    with tables.spark(metastore=metastore) as session:
        yield session


@pytest.fixture(scope="session", name="cassandra")
def cassandra_server(host):
    with cassandra.cassandra(host) as server:
        yield server


@pytest.fixture(params=tables.KINDS)
def kind(request):
    """A step's `output` for Delta, and for each type of Hudi table."""
    return dict(tables.KINDS[request.param])


@pytest.fixture(scope="session")
def postgres18():
    with postgres.postgres(18) as server:
        yield server


@pytest.fixture(scope="session", name="mariadb")
def mariadb_server():
    with mariadb.mariadb() as server:
        yield server


@pytest.fixture
def db(request, tmp_path):
    """An empty database: of PostgreSQL 15, unless the test is marked `on` others."""
    match getattr(request, "param", "postgres15"):
        case "sqlite":
            opened = nullcontext(database.SqliteDatabase(tmp_path / "source.db"))
        case "oracle" if "LAKELIFT_TEST_ORACLE_URL" not in os.environ:
            pytest.skip("no Oracle server: set LAKELIFT_TEST_ORACLE_URL")
        case "oracle":
            opened = database.oracle_database()
        case server:
            opened = request.getfixturevalue(server).database()
    with opened as db:
        yield db


def pytest_generate_tests(metafunc):
    groups = {
        "postgres": ["postgres15", "postgres18"],
        "servers": ["postgres15", "postgres18", "mariadb"],
    }
    groups["all"] = [*groups["servers"], "sqlite", "oracle"]
    if mark := metafunc.definition.get_closest_marker("on"):
        metafunc.parametrize(
            "db", [one for name in mark.args for one in groups.get(name, [name])], indirect=True
        )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One process starts each JVM, and the longest tests do not run alone at the end."""
    for item in items:
        store = getattr(item, "callspec", None) and item.callspec.params.get("any_store")
        used = {SERVERS[name] for name in [*item.fixturenames, store] if name in SERVERS}
        for group in sorted(used)[:1]:
            item.add_marker(pytest.mark.xdist_group(group))
    items.sort(key=lambda item: not item.get_closest_marker("long"))


@pytest.fixture
def bucket(s3_server):
    return s3_server.bucket()


@pytest.fixture
def project(tmp_path, db, request):
    """Dumps `db`: to S3 or HDFS if the test asks for `bucket` or `on_hdfs`, or is given that store."""
    stores = {"store", "any_store", "on_hdfs"}.intersection(request.fixturenames)
    store = request.getfixturevalue(*stores) if stores else None
    on_s3 = store == "s3" or "bucket" in request.fixturenames
    project = Project(tmp_path, db, request.getfixturevalue("bucket") if on_s3 else None)
    if store == "hdfs":
        project.lake = request.getfixturevalue("hdfs_server").lake(tmp_path / "copy")
        project.storage["url"] = project.lake.url
    yield project
    project.close()


@pytest.fixture(params=["folder", "s3"])
def store(request):
    return request.param


@pytest.fixture(params=["folder", "s3", "hdfs"])
def any_store(request):
    """For the tests that every kind of store must pass."""
    return request.param


@pytest.fixture
def on_hdfs():
    return "hdfs"


@pytest.fixture
def prometheus_queries():
    """Those of the chart's alerts and dashboard, and the metrics that they name."""
    [group] = yaml.safe_load((CHART / "files/alerts.yaml").read_text())["groups"]
    panels = json.loads((CHART / "files/dashboard.json").read_text())["panels"]
    queries = [own["expr"] for own in group["rules"] + [panel["targets"][0] for panel in panels]]
    return SimpleNamespace(all=queries, metrics=set(re.findall(r"lakelift_\w+", " ".join(queries))))

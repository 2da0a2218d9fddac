"""Reaching PostgreSQL: TLS, logins, and servers that refuse."""

from urllib.parse import quote

import pytest

from harness.certificates import issue
from harness.machine import free_port
from harness.postgres import PASSWORD, postgres
from harness.project import Project
from harness.samples import make_events


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return issue(tmp_path_factory.mktemp("authority"), "authority")


@pytest.fixture(scope="module")
def tls_server(authority):
    with postgres() as server:
        server.put("data/ca.crt", authority.certificate)
        yield server


@pytest.fixture
def connect(tls_server, authority, tmp_path):
    """Sets the server up, dumps what it says of our session, and gives whether that had TLS."""
    usual = issue(tmp_path, "db", authority, "IP:127.0.0.1")

    def connect(
        parameters, rule="host all all all scram-sha-256", identity=usual, secret=None, **settings
    ):
        tls_server.stop()
        tls_server.put("data/server.crt", identity.certificate)
        tls_server.put("data/server.key", identity.key)
        tls_server.put("hba.conf", f"local all postgres trust\n{rule}\n")
        defaults = {"ssl": "on", "ssl_ca_file": "ca.crt", "ssl_max_protocol_version": "TLSv1.3"}
        tls_server.settings |= defaults | {"password_encryption": "scram-sha-256"} | settings
        tls_server.start()
        with tls_server.database() as db:
            project = Project(tmp_path, db)
            project.connection["url"] += f"?{parameters}"
            project.secrets["db"] |= secret(db) if secret else {}
            query = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
            project.dump["tables"] = [{"name": "session", "query": query}]
            ended = project.run()
        return (
            ended.failure("SourceRefused")
            if ended.code == 1
            else project.lake.duckdb("raw/session")[0][0]
            if ended.code == 0
            else ended.errors
        )

    return connect


def trusting(identity):
    return lambda _: {"ca.crt": identity.certificate}


@pytest.mark.parametrize(
    ("mode", "encrypted"),
    [
        ("disable", False),
        ("allow", False),
        ("prefer", True),
        ("require", True),
        ("verify-ca", True),
        ("verify-full", True),
    ],
)
def test_each_sslmode_encrypts_as_libpq_would(connect, authority, mode, encrypted):
    assert connect(f"sslmode={mode}", secret=trusting(authority)) is encrypted


def test_allow_and_prefer_try_the_other_way_and_the_rest_do_not(connect):
    assert connect("sslmode=allow", "hostssl all all all scram-sha-256") is True
    assert connect("sslmode=prefer", "hostnossl all all all scram-sha-256") is False
    assert connect("sslmode=prefer", ssl="off") is False
    assert "pg_hba.conf" in connect("sslmode=disable", "hostssl all all all scram-sha-256")
    assert "the server has no TLS" in connect("sslmode=require", ssl="off")


def test_a_certificate_from_another_authority_is_refused(connect, tmp_path):
    stranger = trusting(issue(tmp_path, "stranger"))
    for mode in ["require", "verify-ca", "verify-full"]:
        assert "`ca.crt`" in connect(f"sslmode={mode}", secret=stranger)
    assert "`ca.crt`" in connect("sslmode=verify-full")
    assert "sslmode=verify-ca needs it" in connect("sslmode=verify-ca")
    assert connect("sslmode=require") is True


def test_only_verify_full_checks_the_name(connect, authority, tmp_path):
    other = issue(tmp_path, "127.0.0.1", authority, "DNS:other.example")
    assert connect("sslmode=verify-ca", identity=other, secret=trusting(authority)) is True
    assert "Connect by a name" in connect(
        "sslmode=verify-full", identity=other, secret=trusting(authority)
    )


@pytest.mark.parametrize("version", ["TLSv1.2", "TLSv1.3"])
def test_the_certificates_of_the_postgresql_manual_work(connect, authority, tmp_path, version):
    own, old = issue(tmp_path, "127.0.0.1"), issue(tmp_path, "db", authority, version_1=True)
    assert (
        connect(
            "sslmode=verify-full",
            identity=own,
            secret=trusting(own),
            ssl_max_protocol_version=version,
        )
        is True
    )
    assert connect("sslmode=require", identity=old, ssl_max_protocol_version=version) is True


def test_a_client_certificate_logs_in(connect, authority, tmp_path):
    def keys(db):
        client = issue(tmp_path, db.name, authority)
        return {"tls.crt": client.certificate, "tls.key": client.key, "password": "unused"}

    assert connect("sslmode=require", "hostssl all all all cert", secret=keys) is True
    assert "client certificate" in connect("sslmode=require", "hostssl all all all cert")


def test_older_kinds_of_password_work_unless_the_channel_must_be_bound(connect):
    assert connect("sslmode=disable", "host all all all md5", password_encryption="md5") is False
    assert connect("sslmode=require", "host all all all password") is True
    assert connect("channel_binding=require") is True
    assert "channel_binding" in connect("channel_binding=require", "host all all all password")


def test_a_login_may_come_from_the_url_or_a_uri_key_and_is_no_part_of_the_step(db, project):
    make_events(db, 10)
    uri = db.url.replace("//", f"//{db.name}:{quote(PASSWORD, safe='')}@")
    project.secrets["db"]["password"] += "\n"
    assert project.run().step["outcome"] == "published"

    del project.connection["url"]
    project.secrets["db"] = {"uri": uri}
    assert project.run().step["outcome"] == "upToDate"
    assert project.run("--again").step["rowsWritten"] == 10

    del project.connection["secretRef"]
    project.connection["url"] = uri
    assert project.run("--again").step["rowsWritten"] == 10


@pytest.mark.parametrize(
    ("change", "reason", "words"),
    [
        (
            lambda p: p.secrets["db"].update(password="hunter2"),
            "SourceRefused",
            "password authentication failed",
        ),
        (lambda p: p.secrets["db"].pop("password"), "SourceRefused", "the server wants a password"),
        (lambda p: p.secrets["db"].pop("username"), "InvalidSecret", "has no user"),
        (
            lambda p: p.connection.update(url=p.connection["url"] + "x"),
            "SourceRefused",
            "does not exist",
        ),
        (
            lambda p: p.connection.update(url=f"postgres://127.0.0.1:{free_port()}/x"),
            "SourceUnavailable",
            "Connection refused",
        ),
        (
            lambda p: p.dump.update(tables=[{"name": "event"}]),
            "SourceMismatch",
            "did you mean `events`?",
        ),
    ],
)
def test_a_database_that_refuses_gives_one_clear_error(db, project, change, reason, words):
    make_events(db, 10)
    assert project.run().step["files"] == 1
    before = project.lake.contents()
    change(project)
    ended = project.run("--again")
    assert words in ended.failure(reason) and len(ended.lines) == 1
    assert "hunter2" not in ended.errors and project.lake.contents() == before

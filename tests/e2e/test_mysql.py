"""What only MySQL has: engines, hints, partitions, and its own way to TLS."""

import shutil

import pytest

from harness.certificates import issue
from harness.machine import scratch_folder
from harness.mariadb import mariadb
from harness.project import Project
from harness.samples import assert_same_events, make_events

on_mariadb = pytest.mark.on("mariadb")


def test_each_sslmode_and_a_client_certificate(tmp_path):
    with scratch_folder("mysql") as folder:
        authority = issue(folder, "authority")
        identity, client = (
            issue(folder, "db", authority, "IP:127.0.0.1"),
            issue(folder, "client", authority),
        )
        identity.stem.with_suffix(".key").chmod(0o644)
        options = [
            f"--ssl-ca={authority.stem}.crt",
            f"--ssl-cert={identity.stem}.crt",
            f"--ssl-key={identity.stem}.key",
        ]
        with mariadb(*options) as server, server.database() as db:
            make_events(db, 20_000)
            db.sql(f"ALTER USER {db.name} REQUIRE SSL")

            def run(mode, **secret):
                shutil.rmtree(tmp_path / "lake", ignore_errors=True)
                project = Project(tmp_path, db)
                project.connection["url"] += f"?sslmode={mode}"
                project.secrets["db"] |= {
                    key.replace("_", "."): value for key, value in secret.items()
                }
                ended = project.run()
                if ended.code == 0:
                    assert_same_events(db, project.lake)
                return ended.code == 0 or ended.failure("SourceRefused")

            for mode in ["allow", "prefer", "require", "verify-ca", "verify-full"]:
                assert run(mode, ca_crt=authority.certificate) is True
            assert "Access denied" in run("disable")
            assert "`ca.crt`" in run("verify-full", ca_crt=issue(folder, "stranger").certificate)
            db.sql(f"ALTER USER {db.name} REQUIRE X509")
            assert "Access denied" in run("require")
            assert run("require", tls_crt=client.certificate, tls_key=client.key) is True


@on_mariadb
def test_a_login_that_cannot_work_gives_one_clear_error(db, project):
    make_events(db, 1)
    project.connection["url"] += "?sslmode=require"
    assert "the server has no TLS" in project.run().failure("SourceRefused")
    project.connection["url"] = db.url
    project.secrets["db"]["password"] = "hunter2"
    ended = project.run()
    assert "Access denied" in ended.failure("SourceRefused") and "hunter2" not in ended.errors


@on_mariadb
def test_a_table_with_no_transactions_is_refused_under_a_snapshot(db, project):
    make_events(db, 100)
    db.sql("ALTER TABLE events ENGINE = MyISAM")
    message = project.run().failure("SourceMismatch")
    assert "MyISAM" in message and "perChunk" in message
    project.dump["consistency"] = "perChunk"
    assert project.run().code == 0
    assert_same_events(db, project.lake)


@on_mariadb
def test_partitions_history_and_hidden_columns(db, project):
    make_events(db, 3000)
    db.sql(
        "ALTER TABLE events PARTITION BY HASH (id) PARTITIONS 4",
        "CREATE TABLE versioned (id int PRIMARY KEY, hidden int INVISIBLE DEFAULT 7) WITH SYSTEM VERSIONING",
        "INSERT INTO versioned VALUES (1), (2)",
        "DELETE FROM versioned WHERE id = 1",
    )
    project.dump["chunkRows"] = 500
    assert project.run().code == 0
    assert_same_events(db, project.lake)
    assert project.lake.duckdb("raw/versioned") == [(2, 7)]


@on_mariadb
def test_an_index_hint_reaches_the_plan(db, project):
    make_events(db, 3000)
    db.sql("CREATE INDEX by_payload ON events (payload)")
    project.dump |= {
        "chunkRows": 1500,
        "tables": [{"name": "events", "splitBy": ["payload"], "indexHint": "by_payload"}],
    }
    assert "key=by_payload" in project.run(command="plan").step["tables"][0]["queryPlan"]
    assert project.run().code == 0
    assert_same_events(db, project.lake)


@on_mariadb
def test_a_value_that_the_server_drops_for_its_size_is_not_copied_as_null(db, project):
    project.dump["tables"] = [{"name": "q", "query": "SELECT REPEAT('x', 300000000) AS v"}]
    assert "max_allowed_packet" in project.run().failure("SourceRefused")


@on_mariadb
def test_grants_on_single_columns_draw_a_warning(db, project):
    make_events(db, 10)
    db.sql(f"REVOKE SELECT ON * FROM {db.name}", f"GRANT SELECT (id) ON events TO {db.name}")
    assert "any others are left out" in project.run().step["warnings"][0]

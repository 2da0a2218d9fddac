"""What only PostgreSQL has: partitions, heirs, policies, encodings, standbys and poolers."""

from contextlib import closing

import pytest

from harness.machine import (
    LOOPBACK,
    as_user,
    free_port,
    is_listening,
    running,
    scratch_folder,
    wait_for,
)
from harness.postgres import PASSWORD, RULES, Postgres, postgres
from harness.project import Project
from harness.samples import assert_same_events, make_events

on = pytest.mark.on


def rows_by_dataset(project):
    return {dataset["name"]: dataset["rows"] for dataset in project.run().step["datasets"]}


@on("postgres")
@pytest.mark.parametrize("grants", ["all", "parent only"])
def test_a_partitioned_table_is_one_dataset_with_each_row_once(db, project, grants):
    db.sql("""
        CREATE TABLE events (id bigint PRIMARY KEY, version int, payload text) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF events FOR VALUES FROM (0) TO (2000) PARTITION BY HASH (id);
        CREATE TABLE even PARTITION OF low FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE odd PARTITION OF low FOR VALUES WITH (MODULUS 2, REMAINDER 1);
        CREATE SCHEMA other;
        CREATE TABLE other.rest (payload text, id bigint NOT NULL, version int);
        ALTER TABLE events ATTACH PARTITION other.rest DEFAULT;
        CREATE TABLE bare (id int) PARTITION BY LIST (id);
        INSERT INTO events SELECT i, 0, md5(i::text) FROM generate_series(1, 5000) i""")
    if grants == "parent only":
        db.sql(f"REVOKE ALL ON low, even, odd, other.rest FROM {db.name}")
    project.dump |= {
        "chunkRows": 400,
        "tables": [{"name": "*"}, {"name": "events", "where": "events.id > 0"}],
    }
    assert rows_by_dataset(project) == {"raw.events": 5000, "raw.bare": 0}
    assert_same_events(db, project.lake)


@on("postgres")
def test_an_inherited_row_is_copied_once_and_never_left_out(db, project):
    db.sql("""
        CREATE TABLE animals (id int); CREATE TABLE cats (lives int) INHERITS (animals);
        CREATE SCHEMA zoo; CREATE TABLE zoo.lions () INHERITS (cats);
        INSERT INTO animals VALUES (1); INSERT INTO cats VALUES (2, 9), (3, 9);
        INSERT INTO zoo.lions VALUES (4, 1)""")
    assert rows_by_dataset(project) == {"raw.animals": 1, "raw.cats": 2, "raw.zoo.lions": 1}
    assert project.lake.duckdb("raw/zoo.lions") == [(4, 1)]
    project.dump["tables"] = [{"name": "animals"}]
    assert rows_by_dataset(project) == {"raw.animals": 4}
    project.dump["tables"].append({"name": "zoo.*", "skip": True})
    assert rows_by_dataset(project) == {"raw.animals": 3}


@on("postgres")
@pytest.mark.parametrize(
    "entry",
    [{"name": "events"}, {"name": "mine"}, {"name": "q", "query": "TABLE events"}],
    ids=["table", "view", "query"],
)
def test_rows_hidden_by_a_policy_are_refused_unless_the_manifest_opts_in(db, project, entry):
    make_events(db, 100)
    db.sql("""
        ALTER TABLE events ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON events USING (id <= 10);
        CREATE VIEW mine WITH (security_invoker) AS TABLE events""")
    project.dump["tables"] = [entry]
    assert "allowRowSecurity: true" in project.run().failure("SourceRefused")
    project.dump["tables"] = [entry | {"allowRowSecurity": True}]
    assert project.run().step["rowsWritten"] == 10


@on("postgres")
def test_what_the_user_may_not_read_is_named(db, project):
    for name in ["events", "salaries"]:
        make_events(db, 10, name)
    db.sql(
        f"REVOKE ALL ON events, salaries FROM {db.name}; GRANT SELECT (id, version) ON events TO {db.name}"
    )
    assert "may not read column `payload`" in project.run().failure("SourceRefused")
    project.dump["tables"] = [{"name": "*", "excludeColumns": ["payload"]}]
    report = project.run().step
    assert report["rowsWritten"] == 10 and "`salaries`" in report["warnings"][0]


@pytest.mark.parametrize(
    ("encoding", "text"), [("LATIN1", "café"), ("EUC_KR", "주문"), ("SQL_ASCII", "주문")]
)
def test_any_server_encoding_becomes_utf8(postgres15, tmp_path, encoding, text):
    with postgres15.database(f"ENCODING {encoding} LOCALE 'C'") as db:
        db.table(text, {text: "text"}, [(text,), (text * 2,)], [text])
        project = Project(tmp_path, db)
        project.dump |= {"chunkRows": 1, "consistency": "perChunk"}
        assert project.run().code == 0
        assert project.lake.arrow(f"raw/{text}").sort_by(text).to_pydict() == {
            text: [text, text * 2]
        }
        if encoding == "SQL_ASCII":
            db.sql(
                "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (7, E'caf\\xE9')"
            )
            assert "key id=7: text that is not valid UTF-8" in project.run("--again").failure(
                "Unrepresentable"
            )
            project.dump["tables"] = [{"name": "t", "columnTypes": {"v": "binary"}}]
            assert project.run().code == 0 and project.lake.duckdb("raw/t") == [(7, b"caf\xe9")]


@on("postgres")
def test_a_timeout_for_idle_transactions_is_ridden_out(db, project):
    make_events(db, 20_000)
    db.sql(f"ALTER USER {db.name} SET idle_in_transaction_session_timeout = '300ms'")
    project.connection["maxRowsPerSecond"] = 10_000
    project.dump["chunkRows"] = 2000
    assert any(
        "idle-in-transaction timeout" in warning for warning in project.run().step["warnings"]
    )
    assert_same_events(db, project.lake)


@on("postgres")
def test_per_chunk_holds_no_long_transaction(db, project):
    make_events(db, 20_000)
    project.connection["maxRowsPerSecond"] = 10_000
    project.dump |= {"chunkRows": 1000, "consistency": "perChunk"}
    running, states = project.start(), set()
    while running.is_alive():
        states |= set(
            db.sql(
                f"SELECT state FROM pg_stat_activity WHERE usename = '{db.name}' AND state_change < now() - interval '100ms'"
            )
        )
    assert (
        running.wait().code == 0 and ("idle",) in states and ("idle in transaction",) not in states
    )


@on("postgres")
def test_a_locked_table_is_a_stall_and_not_a_hang(db, project):
    make_events(db, 100)
    project.dump["stallTimeout"] = "500ms"
    with closing(db.connect()) as holder:
        holder.execute("BEGIN; LOCK events")
        message = project.run().failure("SourceStalled")
        assert "Look for a lock" in message and "SQL: SELECT" in message and db.sessions() == []


def test_a_restart_of_the_server_keeps_the_finished_files(tmp_path):
    with postgres() as server, server.database() as db:
        make_events(db, 30_000)
        project = Project(tmp_path, db)
        project.connection["maxRowsPerSecond"] = 10_000
        project.output["targetFileSize"] = "64Ki"
        dump = project.run_until_finished(3)
        finished = project.lake.finished()
        server.stop()
        server.start()
        assert dump.wait().code == 0 and finished <= project.lake.published()
        assert_same_events(db, project.lake)


def test_a_standbys_conflict_with_recovery_is_retried(tmp_path):
    with postgres() as primary, primary.database() as db, scratch_folder("postgres") as folder:
        make_events(db, 30_000)
        primary.put("hba.conf", f"local replication postgres trust\n{RULES}")
        db.sql("SELECT pg_reload_conf()")
        standby = Postgres(folder, 15, LOOPBACK, {"max_standby_streaming_delay": "0"})
        standby.tool(
            "pg_basebackup",
            "-RND",
            "data",
            "-cfast",
            "-h",
            str(primary.folder),
            "-p",
            str(primary.port),
            "-U",
            "postgres",
        )
        standby.put("hba.conf", RULES)
        project = Project(tmp_path, db)
        project.connection |= {
            "url": db.url.replace(str(primary.port), str(standby.port)),
            "maxRowsPerSecond": 10_000,
        }
        project.output["targetFileSize"] = "64Ki"
        try:
            standby.start()
            dump = project.run_until_finished(2)
            db.sql("UPDATE events SET version = 1 WHERE id % 1000 = 0", "VACUUM events")
            assert any(
                "conflict with recovery" in warning for warning in dump.wait().step["warnings"]
            )
        finally:
            standby.stop()
        assert_same_events(db, project.lake)


@pytest.mark.parametrize("consistency", ["snapshot", "perChunk"])
def test_pgbouncer_in_transaction_mode_works_even_with_a_small_pool(db, project, consistency):
    make_events(db, 20_000)
    port = free_port()
    with scratch_folder("postgres") as folder:
        (folder / "users").write_text(f'"{db.name}" "{PASSWORD}"\n')
        (
            folder / "ini"
        ).write_text(f"""[databases]\n* = host={LOOPBACK} port={db.server.port}\n[pgbouncer]
listen_addr = {LOOPBACK}\nlisten_port = {port}\nunix_socket_dir =\nauth_type = scram-sha-256
auth_file = users\npool_mode = transaction\ndefault_pool_size = 2""")
        with running(["/usr/sbin/pgbouncer", "ini"], folder / "log", stop=9, **as_user("postgres")):
            wait_for("PgBouncer", lambda: is_listening(LOOPBACK, port))
            project.connection |= {
                "url": db.url.replace(str(db.server.port), str(port)),
                "maxRowsPerSecond": 40_000,
            }
            project.dump |= {"consistency": consistency, "chunkRows": 1000}
            assert project.run().code == 0
    assert_same_events(db, project.lake)

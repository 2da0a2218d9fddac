"""Migrations on a real cluster, from `kubectl apply` to Parquet on S3."""

import pytest
import yaml

from harness.kubernetes import start_slowly
from harness.machine import PROJECT, wait_for
from harness.s3 import KEYS
from harness.samples import assert_same_events, make_events

pytestmark = pytest.mark.usefixtures("bucket")


@pytest.mark.long
def test_the_example_dumps_postgresql_to_s3_from_a_restricted_pod(
    db, bucket, project, namespace, spark
):
    make_events(db, 20_000)
    db.sql("""
        CREATE TABLE orders (id int PRIMARY KEY, total numeric(12,2), day date, note text, tags int[]);
        INSERT INTO orders VALUES (1, 9999999999.99, '9999-12-31', '주문', '{7,NULL}'),
            (2, -0.01, '1970-01-01', '', '{}'), (3, NULL, NULL, NULL, NULL)""")
    for name, values in [("shop-db", db.secret), ("lake", KEYS)]:
        literals = [f"--from-literal={key}={value}" for key, value in values.items()]
        namespace.kubectl("create", "secret", "generic", name, *literals)
    example = (PROJECT / "examples/postgres-to-s3.yaml").read_text()
    example = example.replace("postgres://db.example.com/shop", db.url)
    example = example.replace("s3://lake/shop", project.storage["url"])
    namespace.apply(yaml.safe_load(example.replace("https://s3.example.com", bucket.endpoint)))
    namespace.kubectl("wait", "--for=condition=Complete", "mig/shop", "--timeout=2m")

    header, row = (line.split() for line in namespace.kubectl("get", "mig").splitlines())
    assert header == ["NAME", "PHASE", "STEP", "ROWS", "RATE", "LEFT", "AGE"] and row[:3] == [
        "shop",
        "Complete",
        "20003",
    ]
    [pod] = namespace.get("pods")
    size = {"cpu": "500m", "memory": "512Mi"}
    assert pod["spec"]["containers"][0]["resources"] == {"requests": size, "limits": size}
    assert not any("projected" in volume for volume in pod["spec"]["volumes"]), "it has a token"
    for table in ["events", "orders"]:
        expected = db.sql(f"SELECT * FROM {table} ORDER BY id")
        assert project.lake.duckdb(f"raw/{table}", "FROM t ORDER BY id") == expected
        rows = spark.read.parquet(str(project.lake.root / "raw" / table)).orderBy("id").collect()
        assert [tuple(row) for row in rows] == expected
    everything = namespace.kubectl("get", "lakelift,jobs.batch,pods,events", "--output=yaml")
    everything += namespace.kubectl("logs", pod["metadata"]["name"])
    assert not any(secret in everything for secret in [db.secret["password"], *KEYS.values()])


def test_sql_and_nest_run_after_the_dump_and_again_after_an_edit(db, bucket, project, namespace):
    make_events(db, 4)
    groups = {"name": "groups", "sql": "SELECT DISTINCT version FROM raw.events"}
    child = {"from": "raw.events", "as": "events", "orderBy": ["id desc"]}
    nest = {"parent": "groups", "key": ["version"], "children": [child]}
    project.spec["steps"][:0] = [{"name": "nested", "nest": nest}, groups]
    ids = "SELECT version, [event.id FOR event IN events] FROM t"
    namespace.apply(*project.documents())
    assert namespace.ending()["phase"] == "Complete"
    assert project.lake.duckdb("nested", ids) == [(0, [4, 3, 2, 1])]

    bucket.client().put_object(Bucket=bucket.name, Key="in/a.csv", Body=b"version\n1\n")
    project.spec["files"] = [{"name": "more", "url": f"s3://{bucket.name}/in/", "format": "csv"}]
    dumped, groups["sql"] = project.lake.published(), "SELECT * FROM more"
    namespace.apply(*project.documents())
    assert namespace.ending()["phase"] == "Complete"
    assert project.lake.duckdb("nested", ids) == [(1, [])]
    assert project.lake.published() == dumped


@pytest.mark.parametrize("how", [[], ["--grace-period=0", "--force"]], ids=["gently", "by force"])
@pytest.mark.long
def test_a_driver_that_is_deleted_mid_dump_is_replaced_and_resumes(db, project, namespace, how):
    start_slowly(db, project, namespace, rate=3000)
    finished = project.lake.finished()
    namespace.kubectl("delete", "pods", "--all", *how)
    status = namespace.ending()
    assert status["phase"] == "Complete" and status["progress"]["rowsReused"] > 0
    assert finished <= project.lake.published() and project.lake.strays() == []
    assert_same_events(db, project.lake)


@pytest.mark.own_operator
def test_the_dump_goes_on_while_the_operator_is_deleted(db, project, namespace, operator):
    start_slowly(db, project, namespace, rate=3000)
    [before] = namespace.get("pods")
    operator.home.kubectl("scale", "deployment", "--all", "--replicas=0")
    wait_for("the leader to hand its lease back", lambda: not operator.holder(), every=0.4)
    operator.home.kubectl("scale", "deployment", "--all", "--replicas=1")
    assert namespace.ending()["progress"]["rowsWritten"] == 60_000
    assert [pod["metadata"]["uid"] for pod in namespace.get("pods")] == [before["metadata"]["uid"]]
    assert_same_events(db, project.lake)


def test_a_finished_migration_applied_afresh_reads_no_row_and_an_edit_does(db, project, namespace):
    make_events(db, 1000)
    namespace.apply(*project.documents())
    assert namespace.ending()["progress"]["rowsReused"] == 0
    before = project.lake.contents()
    namespace.kubectl("delete", "mig/test")
    wait_for("the pods to go", lambda: not namespace.get("pods"), every=0.4)

    db.sql(f"ALTER USER {db.name} NOLOGIN; UPDATE events SET version = 1")
    namespace.apply(*project.documents())
    status = namespace.ending()
    assert status["phase"] == "Complete" and status["progress"]["rowsReused"] == 1000
    assert project.lake.contents() == before

    db.sql(f"ALTER USER {db.name} LOGIN")
    project.spec["run"] = "second"
    namespace.apply(*project.documents())
    assert namespace.ending()["progress"]["rowsReused"] == 0 and len(namespace.get("ljob")) == 2
    assert_same_events(db, project.lake)


def test_a_job_runs_alone_and_warns_of_a_password_in_its_url(db, project, namespace):
    make_events(db, 10)
    db.sql(f"ALTER USER {db.name} PASSWORD 'hunter2'")
    project.connection["url"] = db.url.replace("//", f"//{db.name}:hunter2@")
    del project.connection["secretRef"]
    *secrets, job = project.documents()
    job["kind"], job["metadata"]["name"] = "Job", "j" * 253
    job["spec"]["step"] = job["spec"].pop("steps")[0]
    namespace.apply(*secrets, job)
    status = namespace.ending(f"ljob/{'j' * 253}")
    assert status["phase"] == "Complete" and "has a password in its url" in status["warnings"][0]
    assert "hunter2" not in str(status)
    assert_same_events(db, project.lake)

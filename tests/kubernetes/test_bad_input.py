"""What goes wrong shows in the status, or is refused by the API server."""

import json
import os

import pytest

from harness.kubernetes import Namespace
from harness.machine import IS_SLOW, free_port, small_disk
from harness.postgres import postgres
from harness.project import Project
from harness.samples import make_events

pytestmark = pytest.mark.usefixtures("bucket")


def says(words):
    return lambda status: words in status["Ready"]["message"]


def test_a_missing_secret_shows_within_a_minute_and_the_dump_starts_when_it_comes(
    db, project, namespace
):
    make_events(db, 10)
    missing, *others = project.documents()
    namespace.apply(*others)
    status = namespace.status("mig/test", says('secret "db" not found'), seconds=60)
    assert (status["phase"], status["Reconciling"]["reason"]) == ("Pending", "FailedMount")
    namespace.apply(missing)
    assert namespace.ending()["phase"] == "Complete"


def test_a_pod_that_no_node_can_hold_shows_in_the_schedulers_words(project, namespace):
    project.spec["executors"]["memory"] = "60Ti"
    namespace.apply(*project.documents())
    assert (
        namespace.status("mig/test", says("Insufficient memory"))["Ready"]["reason"]
        == "Unschedulable"
    )


def test_a_quota_shows_in_the_api_servers_words(project, namespace):
    namespace.kubectl("create", "quota", "none", "--hard=pods=0")
    namespace.apply(*project.documents())
    assert namespace.status("mig/test", says("exceeded quota"))["Ready"]["reason"] == "FailedCreate"


def test_an_unreachable_database_shows_while_it_is_tried_again(project, namespace, host):
    project.connection["url"] = f"postgres://{host}:{free_port(host)}/shop"
    namespace.apply(*project.documents())
    status = namespace.status("mig/test", says("Connection refused"))
    assert (
        status["Ready"]["reason"] == "SourceUnavailable" and status["Stalled"]["status"] == "False"
    )


def assert_failed(namespace, reason, words, pods=1):
    status = namespace.ending()
    assert (status["phase"], status["Failed"]["reason"]) == ("Failed", reason)
    assert (status["Stalled"]["status"], status["Reconciling"]["status"]) == ("True", "False")
    assert words in status["Stalled"]["message"] and len(namespace.get("pods")) == pods


def put_foreign_file(project):
    bucket = project.lake.bucket
    bucket.client().put_object(Bucket=bucket.name, Key="lake/raw/theirs.csv", Body=b"x")


@pytest.mark.parametrize(
    ("change", "reason", "words"),
    [
        (
            lambda p: p.secrets["db"].update(password="wrong"),
            "SourceRefused",
            "password authentication failed",
        ),
        (
            lambda p: p.dump.update(tables=[{"name": "event"}]),
            "SourceMismatch",
            "did you mean `events`?",
        ),
        (
            lambda p: p.secrets["lake"].update(AWS_SECRET_ACCESS_KEY="wrong"),
            "StorageRefused",
            "storage.secretRef",
        ),
        (put_foreign_file, "ForeignFiles", "raw/theirs.csv"),
    ],
)
def test_a_failure_that_would_recur_is_not_retried_and_leaves_the_last_version(
    db, project, namespace, change, reason, words
):
    make_events(db, 10)
    assert project.run().step["files"] == 1
    change(project)
    before = project.lake.contents()
    project.spec["run"] = "again"
    namespace.apply(*project.documents())
    assert_failed(namespace, reason, words)
    assert project.lake.contents() == before


@pytest.mark.skipif(os.geteuid() != 0, reason="mounting a small disk needs root")
def test_a_full_store_shows(db, bucket, project, namespace):
    make_events(db, 20_000)
    with small_disk(bucket.folder, "300k"):
        namespace.apply(*project.documents())
        assert_failed(namespace, "StorageFull", "Make room")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda p: p.connection.update(url=p.connection["url"] + "?sslmode=verify_full"),
            "spec.connections[0].url: there is no sslmode",
        ),
        (
            lambda p: p.spec.update(schedule={"cron": "@daily", "timeZone": "Asia/Seol"}),
            "spec.schedule.timeZone: there is no time zone `Asia/Seol`; did you mean `Asia/Seoul`?",
        ),
        (
            lambda p: p.spec.update(pod={"labels": {"team": "two words"}}),
            'spec.template.labels: Invalid value: "two words"',
        ),
    ],
)
def test_what_cel_cannot_see_stalls_the_migration_and_starts_no_pod(
    project, namespace, change, words
):
    change(project)
    namespace.apply(*project.documents())
    assert_failed(namespace, "InvalidSpec", words, pods=0)


def test_a_resource_that_cannot_be_read_stalls_alone_and_the_longest_name_works(project, namespace):
    project.spec["steps"] = [{"name": "s" * 63, "sql": "SELECT 1 AS n"}]
    *secrets, good = project.documents()
    # The API server takes this time, and the operator's types do not.
    pod = {
        "volumes": [
            {
                "name": "v",
                "ephemeral": {
                    "volumeClaimTemplate": {
                        "spec": {},
                        "metadata": {"creationTimestamp": "9999-12-31T23:59:59Z"},
                    }
                },
            }
        ]
    }
    bad = good | {"spec": project.spec | {"pod": pod}}
    name = "m" * 253
    namespace.apply(*secrets, bad, good | {"metadata": {"name": name}})
    status = namespace.ending()
    assert status["Stalled"]["reason"] == "InvalidSpec"
    assert "steps" not in status and "API server" not in status["Stalled"]["message"]
    assert namespace.ending(f"mig/{name}")["phase"] == "Complete"
    assert namespace.events("Migration", "StepComplete")[0]["involvedObject"]["name"] == name


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda p: p.spec["executors"].update(memory="512m"),
            "spec.executors.memory: Invalid value",
        ),
        (lambda p: p.dump.update(connection="other"), "must name an entry of spec.connections"),
        (lambda p: p.dump.update(tabels=[]), 'unknown field "spec.steps[0].dump.tabels"'),
        (lambda p: p.spec["steps"].append(p.spec["steps"][0]), "spec.steps[1]: Duplicate value"),
        (lambda p: p.spec["steps"].append({"name": "idle"}), "a step needs one of dump"),
        (lambda p: p.spec["connections"].append({"name": "x"}), "give url, or a secretRef"),
        (
            lambda p: p.spec.update(schedule={"cron": "TZ=UTC 0 2 * * *"}),
            "spec.schedule.cron: Invalid value",
        ),
        (lambda p: p.spec.update(deadline="1 day"), "spec.deadline: Invalid value"),
        (lambda p: p.spec.update(retryLimit=-1), "spec.retryLimit: Invalid value"),
        (
            lambda p: p.spec.update(pod={"volumes": [{"name": "v"}]}),
            "spec.pod.volumes[0]: Invalid value",
        ),
        (
            lambda p: p.spec.update(pod={"volumes": [{"name": "v", "hostPath": {"path": "/"}}]}),
            'unknown field "spec.pod.volumes[0].hostPath"',
        ),
        (
            lambda p: p.spec.update(pod={"volumeMounts": [{"name": "v", "mountPath": "/v"}]}),
            "must name an entry of volumes",
        ),
    ],
)
@pytest.mark.usefixtures("operator")
def test_the_api_server_refuses_what_it_can_see(project, change, words):
    project.spec["executors"] = {}
    change(project)
    assert words in Namespace("default").refusal(project.documents()[-1])


def test_kubectl_explain_is_a_manual(namespace):
    assert "Default: 4" in " ".join(
        namespace.kubectl("explain", "mig.spec.connections.maxSessions").split()
    )


@pytest.mark.skipif(not IS_SLOW, reason="set LAKELIFT_TEST_SLOW")
def test_ten_thousand_tables_leave_the_status_small(host, bucket, namespace, tmp_path):
    with postgres(15, host, max_locks_per_transaction="1024") as server, server.database() as db:
        for start in range(0, 10_000, 500):
            tables = (f"CREATE TABLE t{n} AS SELECT {n} AS n" for n in range(start, start + 500))
            db.sql(";".join(tables))
        project = Project(tmp_path, db, bucket)
        project.spec["executors"] = {"cores": "1500m"}
        namespace.apply(*project.documents())
        status = namespace.status("mig/test", lambda status: "completionTime" in status, 540)
    assert (status["phase"], status["progress"]["files"]) == ("Complete", 10_000)
    assert len(json.dumps(namespace.get("mig/test")["status"])) < 8000
    assert project.lake.duckdb("raw/t9999") == [(9999,)]
    assert (project.folder / project.run(command="report").json["path"]).stat().st_size < 1 << 20

"""What goes wrong shows in the status, or is refused by the API server."""

import os

import pytest

from harness.kubernetes import tool
from harness.machine import free_port, small_disk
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


def test_what_cel_cannot_see_stalls_the_migration_and_starts_no_pod(project, namespace):
    project.connection["url"] += "?sslmode=verify_full"
    namespace.apply(*project.documents())
    assert_failed(namespace, "InvalidSpec", "spec.connections[0].url: there is no sslmode", pods=0)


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
    ],
)
def test_the_api_server_refuses_what_it_can_see(project, namespace, change, words):
    change(project)
    assert words in namespace.refusal(project.documents()[-1])


def test_kubectl_explain_is_a_manual(namespace):
    assert "Default: 4" in " ".join(
        namespace.kubectl("explain", "mig.spec.connections.maxSessions").split()
    )


def test_the_operator_can_neither_read_secrets_nor_change_a_spec(operator):
    def can(action):
        user = f"--as=system:serviceaccount:{operator.name}:lakelift-test"
        return tool(
            "kubectl", "auth", "can-i", *action.split(), "-A", user, check=False
        ).stdout.strip()

    assert can("list migrations.lakelift.dev") == "yes"
    for action in [
        "get secrets",
        "list secrets",
        "patch migrations.lakelift.dev",
        "delete migrations.lakelift.dev",
    ]:
        assert can(action) == "no"

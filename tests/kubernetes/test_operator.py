"""The operator's own life: failover, upgrades, rights and rest."""

import os
import shutil
import subprocess
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest

from harness.kubernetes import environment, start_slowly, tool
from harness.machine import wait_for
from harness.operator import CHART
from harness.samples import assert_same_events, make_events

pytestmark = pytest.mark.usefixtures("bucket")
RUNTIME = Path(os.environ.get("LAKELIFT_TEST_KUBECONFIG", "none")).with_name("containerd.sock")


@pytest.mark.own_operator
@pytest.mark.skipif(not RUNTIME.exists(), reason="a SIGKILL needs the node's container runtime")
@pytest.mark.long
def test_a_schedule_fires_once_for_each_slot_through_the_leaders_death(
    db, project, namespace, operator
):
    make_events(db, 10)
    operator.leader()
    project.spec |= {"schedule": {"cron": "*/20 * * * * *"}, "historyLimit": 10}
    namespace.apply(*project.documents())
    slot = namespace.status("mig/test", lambda status: True)["nextScheduleTime"]
    slots = [int(datetime.fromisoformat(slot).timestamp()) + 20 * index for index in range(3)]
    texts = [datetime.fromtimestamp(own, UTC).strftime("%FT%TZ") for own in slots]

    def ended(index):
        is_it = lambda status: status.get("lastScheduleTime") == texts[index]  # noqa: E731
        status = namespace.status("mig/test", lambda own: is_it(own) and "completionTime" in own)
        assert status["phase"] == "Complete"
        assert_same_events(db, project.lake)
        db.sql("UPDATE events SET version = version + 1")

    # The first leader dies while it starts a run, and the second just before a slot.
    holders = [operator.holder()]
    time.sleep(max(0, slots[0] - 0.1 - time.time()))
    operator.kill_leader()
    ended(0)
    ended(1)
    holders.append(operator.holder())
    time.sleep(max(0, slots[2] - 2 - time.time()))
    operator.kill_leader()
    ended(2)
    assert len({*holders, operator.holder()}) == 3

    jobs = namespace.get("ljob")
    fired = sorted(job["spec"]["scheduleTime"] for job in jobs)
    assert fired[:3] == texts and len(set(fired)) == len(fired)
    for job in jobs:
        if job["spec"]["scheduleTime"] in texts:
            own = f"--selector=lakelift.dev/owner-uid={job['metadata']['uid']}"
            assert [found["kind"] for found in namespace.get("jobs.batch,pods", own)] == [
                "Job",
                "Pod",
            ]
    runs = project.run(command="history").json["runs"][::-1]
    assert [[own["scheduleTime"] for own in run["steps"]] for run in runs[:3]] == [
        [own] for own in texts
    ]


@pytest.mark.own_operator(crds={"install": True})
@pytest.mark.long
def test_an_upgrade_in_mid_dump_loses_nothing_and_an_uninstall_leaves_all(
    db, project, namespace, operator, tmp_path
):
    chart = shutil.copytree(CHART, tmp_path / "chart")
    definitions = chart / "templates/crds.yaml"
    definitions.write_text(definitions.read_text().replace("Default: 4.", "Default: four."))
    start_slowly(db, project, namespace, rate=2500)
    driver, holder = namespace.uids("pods"), operator.holder()
    operator.values["image"] = dict(
        zip(["repository", "tag"], operator.image.rsplit(":", 1), strict=True)
    )
    operator.values["image"]["pullPolicy"] = "Never"
    operator.install(chart)
    wait_for("a new leader", lambda: operator.holder() not in (holder, ""), every=0.3)
    assert "Default: four." in namespace.kubectl("get", "crd/migrations.lakelift.dev", "-ojson")
    progress = namespace.ending()["progress"]
    assert (progress["rowsWritten"], progress["retries"]) == (60_000, 0)
    assert namespace.uids("pods") == driver

    resources = namespace.uids("lakelift")
    operator.helm("uninstall", "--wait")
    wait_for("the operator to go", lambda: not operator.pods(), every=0.3)
    assert namespace.uids("lakelift") == resources and len(resources) == 2
    namespace.kubectl("delete", "namespace", namespace.name, "--timeout=90s")
    assert_same_events(db, project.lake)


def test_deleting_a_namespace_in_mid_dump_does_not_hang(db, project, namespace):
    start_slowly(db, project, namespace)
    namespace.kubectl("delete", "namespace", namespace.name, "--timeout=90s")
    assert not db.sessions()


def can(user, action, *flags):
    return tool(
        "kubectl", "auth", "can-i", *action.split(), f"--as={user}", *flags, check=False
    ).stdout.strip()


@pytest.mark.own_operator(replicas=1)
def test_a_confined_operator_keeps_to_its_namespaces_and_is_still_at_rest(
    db, project, namespace, operator
):
    make_events(db, 10)
    *secrets, done = project.documents()
    changes = {
        "suspended": {"suspend": True},
        "scheduled": {"schedule": {"cron": "@yearly"}},
        "invalid": {"storage": {"url": "lake"}},
    }
    others = [
        done | {"metadata": {"name": name}, "spec": project.spec | more}
        for name, more in changes.items()
    ]
    operator.home.apply(others[0])
    namespace.apply(*secrets, done, *others)
    assert namespace.ending()["phase"] == "Complete"
    assert "Succeeded" in operator.helm("test")
    assert operator.home.get("mig/suspended")["status"] == {"observedGeneration": -1}
    user = f"system:serviceaccount:{operator.home.name}:{operator.home.name}"
    assert can(user, "create pods", "-n", namespace.name) == "yes"
    assert [can(user, "create pods", *where) for where in [["-A"], ["-ndefault"]]] == ["no"] * 2

    # Every write but that of the lease is made by a reconcile.
    def is_still():
        reconciles = operator.metric("lakelift_reconciles_total")
        time.sleep(7)
        return operator.metric("lakelift_reconciles_total") == reconciles > 0

    wait_for("the operator to rest", is_still, 30)
    assert "forbidden" not in operator.home.kubectl("logs", operator.leader()["metadata"]["name"])
    assert operator.fetch("/healthz") == operator.fetch("/readyz") == "ok\n"


@pytest.mark.own_operator(replicas=1)
def test_a_leader_that_cannot_renew_its_lease_stops(namespace, operator):
    name = operator.leader()["metadata"]["name"]
    # The kubelet soon drops the log of a container that has ended, so it is followed from before.
    command = ["kubectl", "-n", operator.home.name, "logs", "--follow", name]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment()) as log:
        try:
            assert log.stdout.readline()
            operator.home.kubectl("delete", "rolebinding", f"{operator.home.name}-own")
            wait_for("it to stop", lambda: log.poll() is not None, every=0.3)
            assert log.returncode == 0 and "lost the lease" in log.stdout.read()
        finally:
            log.kill()


def test_the_operator_can_neither_read_secrets_nor_change_a_spec(operator):
    user = f"system:serviceaccount:{operator.home.name}:{operator.home.name}"
    assert can(user, "list migrations.lakelift.dev", "-A") == "yes"
    for action in [
        "get secrets",
        "list secrets",
        "patch migrations.lakelift.dev",
        "delete migrations.lakelift.dev",
        "patch jobs.lakelift.dev",
    ]:
        assert can(user, action, "-A") == "no"


def test_the_clusters_view_and_edit_roles_take_in_migrations(namespace):
    actions = [
        "list migrations.lakelift.dev",
        "patch migrations.lakelift.dev",
        "delete jobs.lakelift.dev",
    ]
    actions.append("patch migrations.lakelift.dev --subresource=status")
    for role, rights in [("view", "yes no no no"), ("edit", "yes yes yes no")]:
        namespace.kubectl("create", "rolebinding", role, f"--clusterrole={role}", f"--user={role}")
        assert [can(role, action, "-n", namespace.name) for action in actions] == rights.split()

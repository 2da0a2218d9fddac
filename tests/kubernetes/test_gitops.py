"""What Argo CD, Flux and the people behind them see."""

import json
import subprocess
import time

import pytest
import yaml

from harness import health
from harness.browser import Page
from harness.kubernetes import start_slowly
from harness.machine import PROJECT, wait_for
from harness.samples import assert_same_events, make_events

pytestmark = pytest.mark.usefixtures("bucket")


def versions(namespace):
    found = namespace.get("lakelift,jobs.batch,pods,events")
    return {
        (own["kind"], own["metadata"]["name"], own["metadata"]["resourceVersion"]) for own in found
    }


def test_applying_the_same_manifest_again_changes_nothing(db, project, namespace):
    make_events(db, 10)
    project.dump["tables"] = [{"name": "events"}]
    project.spec["steps"].append({"name": "count", "sql": "SELECT count(*) AS n FROM raw.events"})
    project.spec["schedule"] = {"cron": "@yearly", "immediate": True}
    project.spec["pod"] = {
        "tolerations": [{"key": "spot"}],
        "volumes": [{"name": "v", "secret": {"secretName": "db"}}],
        "env": [{"name": "NODE", "valueFrom": {"fieldRef": {"fieldPath": "spec.nodeName"}}}],
    }
    namespace.apply(*project.documents())
    assert namespace.ending()["phase"] == "Complete"
    children = namespace.uids("ljob,jobs.batch,pods")
    manifest = yaml.safe_dump(project.documents()[-1])
    for side in [[], ["--server-side"], ["--server-side", "--field-manager=argocd"], []]:
        namespace.kubectl("apply", "--filename=-", *side, stdin=manifest)
        assert namespace.kubectl("diff", "--filename=-", *side, stdin=manifest) == ""
        migration = namespace.get("mig/test")
        assert (migration["metadata"]["generation"], migration["spec"]) == (1, project.spec)
    before = versions(namespace)
    time.sleep(3)
    assert versions(namespace) == before and namespace.uids("ljob,jobs.batch,pods") == children


@pytest.mark.parametrize("kind", ["Migration", "Job"])
def test_argo_cd_and_kstatus_see_each_turn_of_a_run_that_is_suspended_and_resumed(
    db, project, namespace, kind
):
    make_events(db, 60_000)
    project.connection["maxRowsPerSecond"] = 1000
    project.output["targetFileSize"] = "64Ki"
    *secrets, resource = project.documents()
    resource["kind"], name = kind, f"{kind}.lakelift.dev/test"
    if kind == "Job":
        [project.spec["step"]] = project.spec.pop("steps")
    namespace.apply(*secrets)

    def judged(resource):
        return health.argo_cd(resource)[0], health.kstatus(resource)

    def applied(**changes):
        project.spec.update(changes)
        answer = namespace.kubectl("apply", "-f-", "--output=json", stdin=json.dumps(resource))
        return judged(json.loads(answer))

    def once(ready):
        namespace.status(name, ready)
        return judged(namespace.get(name))

    busy = ("Progressing", "InProgress")
    assert applied() == busy
    assert once(lambda status: status.get("progress", {}).get("files", 0) > 1) == busy
    assert applied(suspend=True) == busy
    assert once(lambda status: status["phase"] == "Suspended") == ("Suspended", "Current")
    assert not namespace.get("pods") and not db.sessions()
    assert namespace.get(name)["status"]["progress"]["files"] > 1

    finished = project.lake.finished()
    del project.connection["maxRowsPerSecond"]
    assert applied(suspend=False) == busy
    assert once(lambda status: "completionTime" in status) == ("Healthy", "Current")
    assert finished and finished <= project.lake.published()
    assert_same_events(db, project.lake)

    project.dump["tables"] = [{"name": "event"}]
    assert applied() == busy
    assert once(lambda status: "completionTime" in status) == ("Degraded", "Failed")
    assert "did you mean `events`?" in health.argo_cd(namespace.get(name))[1]

    told = namespace.events(kind, "SourceMismatch")
    assert told[0]["type"] == "Warning"
    done = "Complete" if kind == "Migration" else "Published"
    for reason in ["Starting", "Running", "Suspended", "Resumed", done]:
        assert namespace.events(kind, reason)[0]["type"] == "Normal"
    assert len(namespace.events(kind, done)) == 1


def test_the_example_for_argo_cd_is_healthy_while_it_waits_for_the_night(namespace):
    namespace.kubectl("apply", f"--filename={PROJECT / 'examples/argocd/migrations'}")
    status = namespace.status("mig/shop", lambda status: status["phase"] == "Scheduled")
    assert status["nextScheduleTime"].endswith("T17:00:00Z")
    migration = namespace.get("mig/shop")
    assert (health.argo_cd(migration)[0], health.kstatus(migration)) == ("Healthy", "Current")
    assert not namespace.get("ljob")


def test_a_running_migration_shows_its_pace_in_kubectl_metrics_and_logs(
    db, project, namespace, operator
):
    start_slowly(db, project, namespace)
    namespace.status("mig/test", lambda status: "timeLeft" in status)
    header, row = (line.split() for line in namespace.kubectl("get", "mig").splitlines())
    shown = dict(zip(header, row, strict=True))
    assert list(shown) == ["NAME", "PHASE", "STEP", "ROWS", "RATE", "LEFT", "AGE"]
    assert (shown["PHASE"], shown["STEP"]) == ("Running", "raw") and int(shown["RATE"]) > 0
    assert shown["LEFT"][-1] in "sm"
    own = f'{{namespace="{namespace.name}",name="test"'
    assert operator.metric(f'lakelift_migration_phase{own},phase="Running"') == 1
    assert 0 < operator.metric(f"lakelift_migration_rows_read{own}") < 60_000
    assert sorted(operator.metric("lakelift_leader", pod) for pod in operator.pods()) == [0, 1]

    lines = namespace.kubectl("logs", "--selector=lakelift.dev/step=raw").splitlines()
    assert json.loads(lines[0]).items() >= {"message": "started", "step": "raw"}.items()
    lines = operator.home.kubectl("logs", operator.leader()["metadata"]["name"]).splitlines()
    ours = [own for own in map(json.loads, lines) if namespace.name in own.get("span", {}).values()]
    assert "Running" in [own.get("reason") for own in ours]

    namespace.kubectl("delete", "mig/test")
    wait_for("its series to go", lambda: own not in operator.fetch("/metrics"), every=0.3)


def test_the_alerts_and_the_dashboard_ask_for_metrics_that_the_operator_has(
    project, namespace, operator, prometheus_queries
):
    project.spec["steps"] = [{"name": "one", "sql": "SELECT 1 AS n"}]
    project.spec["schedule"] = {"cron": "@yearly", "immediate": True}
    namespace.apply(*project.documents())
    namespace.ending()
    project.spec["steps"][0]["sql"] = "SELECT n"
    namespace.apply(*project.documents())
    assert "lastFailureTime" in namespace.ending()
    own = f'lakelift_migration_last_failure_timestamp_seconds{{namespace="{namespace.name}"'
    wait_for("the operator's cache", lambda: operator.metric(own), every=0.3)
    page = operator.fetch("/metrics")
    # The linter reads Prometheus' own format, in which a counter's family has the suffix too.
    linted = subprocess.run(
        ["promtool", "check", "metrics"], input=page, text=True, capture_output=True
    )
    assert not [line for line in linted.stderr.splitlines() if "_total no help text" not in line]
    names = {line.split()[0].split("{")[0] for line in page.splitlines()}
    # Only a run that is reading has a rate.
    names.add("lakelift_migration_rows_per_second")
    assert prometheus_queries.metrics <= names
    assert operator.metric('lakelift_runs_total{kind="Job",phase="Complete",reason="Published"')


def test_a_failed_run_is_explained_after_the_migration_and_its_pods_are_gone(
    db, project, namespace
):
    make_events(db, 5000)
    db.sql("""
        CREATE TABLE "<script>" (id int PRIMARY KEY, "<img src=x onerror=alert(1)>" numeric(9,2));
        INSERT INTO "<script>" VALUES (1, 1), (2, 'NaN')""")
    project.spec["steps"].append({"name": "count", "sql": "SELECT count(*) FROM raw.events"})
    namespace.apply(*project.documents())
    assert namespace.ending()["Failed"]["reason"] == "Unrepresentable"
    [job] = namespace.get("ljob")
    namespace.kubectl("delete", "mig/test", "--cascade=foreground")
    assert not namespace.get("lakelift,pods")

    del project.secrets["db"]
    [run] = project.run(command="history").json["runs"]
    assert run["runId"] == job["metadata"]["labels"]["lakelift.dev/run-id"]
    page = Page(project.folder / project.run(command="report").json["path"])
    page.assert_inert()
    assert "Step raw failed: Unrepresentable" in page.text and "left no record" in page.text
    assert "table `<script>`, column `<img src=x onerror=alert(1)>`" in page.text

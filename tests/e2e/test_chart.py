"""The chart, its alerts and its dashboard, with no cluster."""

import json
import subprocess

import pytest
import yaml

from harness.machine import PROJECT, clean_environment
from harness.operator import CHART

MONITORING = {name: {"enabled": True} for name in ["serviceMonitor", "prometheusRule", "dashboard"]}


def render(**values):
    command = ["helm", "template", "r" * 53, CHART, "--namespace=123", "--values=-"]
    values = json.dumps({"image": {"repository": "lakelift"}} | values)
    return subprocess.run(
        command, input=values, text=True, capture_output=True, env=clean_environment()
    )


def by_kind(**values):
    rendered = render(**values)
    assert rendered.returncode == 0, rendered.stderr
    return {own["kind"]: own for own in yaml.load_all(rendered.stdout, yaml.CSafeLoader) if own}


def test_every_render_is_the_same():
    labels = {name: "1" for name in "abcdefgh"}
    values = {"metrics": MONITORING, "podLabels": labels, "watchNamespaces": ["a", "7"]}
    first = render(**values)
    assert first.returncode == 0 and all(render(**values).stdout == first.stdout for _ in range(3))


def test_the_monitoring_objects_hold_the_files_and_find_the_pods():
    assert not by_kind().keys() & {"ServiceMonitor", "PrometheusRule", "ConfigMap"}
    found = by_kind(metrics=MONITORING, podLabels={"app.kubernetes.io/name": "other"})
    assert found["PrometheusRule"]["spec"] == yaml.safe_load(
        (CHART / "files/alerts.yaml").read_text()
    )
    assert (
        found["ConfigMap"]["data"]["lakelift.json"] == (CHART / "files/dashboard.json").read_text()
    )
    assert found["ConfigMap"]["metadata"]["labels"]["grafana_dashboard"] == "1"
    service, monitor = found["Service"], found["ServiceMonitor"]
    assert monitor["metadata"]["namespace"] == "123" and len(service["metadata"]["name"]) <= 63
    assert (
        monitor["spec"]["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    )
    assert monitor["spec"]["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]
    pods = found["Deployment"]["spec"]["template"]["metadata"]["labels"]
    assert service["spec"]["selector"].items() <= pods.items()


def test_a_confined_release_needs_nothing_of_the_whole_cluster():
    found = by_kind(watchNamespaces=["a"], crds={"install": False}, rbac={"aggregate": False})
    assert all("namespace" in own["metadata"] for own in found.values())


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"replica": 1}, "'replica' not allowed"),
        ({"watchNamespaces": "data"}, "/watchNamespaces"),
        ({"image": {"repository": "r", "tag": 1.10}}, "/image/tag"),
        ({"image": {"repository": ""}}, "set image.repository"),
    ],
)
def test_a_wrong_value_is_refused_by_name(values, words):
    assert words in render(**values).stderr


def test_the_application_for_argo_cd_renders():
    source = yaml.safe_load((PROJECT / "examples/argocd/operator.yaml").read_text())["spec"][
        "source"
    ]
    assert PROJECT / source["path"] == CHART
    [container] = by_kind(**source["helm"]["valuesObject"])["Deployment"]["spec"]["template"][
        "spec"
    ]["containers"]
    assert container["image"] == "registry.example.com/lakelift:0.1.0"


def promtool(*arguments):
    ended = subprocess.run(["promtool", *arguments], text=True, capture_output=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr


def test_prometheus_takes_every_query(prometheus_queries, tmp_path):
    rules = [
        {"record": f"q{index}", "expr": own} for index, own in enumerate(prometheus_queries.all)
    ]
    (tmp_path / "rules").write_text(yaml.safe_dump({"groups": [{"name": "all", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules")


def test_each_alert_fires_for_its_cause_and_none_for_a_healthy_run(tmp_path):
    def migration(metric, name, values, more=""):
        return {
            "series": f'lakelift_migration_{metric}{{namespace="n",name="{name}"{more}}}',
            "values": values,
        }

    def phase(name, phase):
        return migration("phase", name, "1x90", f',phase="{phase}"')

    series = [
        *[phase("failed", "Failed"), phase("pending", "Pending"), phase("done", "Complete")],
        *[phase("stuck", "Running"), migration("rows_read", "stuck", "5x90")],
        *[phase("moving", "Running"), migration("rows_read", "moving", "0+5x90")],
        *[phase("again", "Running"), migration("rows_read", "again", "0+5x90")],
        *[migration("last_failure_timestamp_seconds", own, "5x90") for own in ["again", "moving"]],
        migration("last_success_timestamp_seconds", "again", "4x90"),
        migration("last_success_timestamp_seconds", "moving", "6x90"),
        migration("next_schedule_timestamp_seconds", "late", "60x90"),
        migration("next_schedule_timestamp_seconds", "done", "9999x90"),
        {"series": "lakelift_leader", "values": "1x70 0x20"},
        {"series": "lakelift_watch_errors_total", "values": "0x65 1+1x25"},
    ]
    names = {"MigrationFailed": "failed", "MigrationPending": "pending"}
    names |= {"MigrationNotMoving": "stuck", "ScheduleLate": "late"}
    early = [f'{{alertname="Lakelift{alert}",name="{name}"}}' for alert, name in names.items()]
    early.insert(0, '{alertname="LakeliftMigrationFailed",name="again"}')
    late = [*early, '{alertname="LakeliftNoLeader"}', '{alertname="LakeliftOperatorErrors"}']
    firing = 'count by (alertname, name) (ALERTS{alertstate="firing"})'
    checks = [
        {
            "expr": firing,
            "eval_time": time,
            "exp_samples": [{"labels": own, "value": 1} for own in alerts],
        }
        for time, alerts in [("30m", early[:2]), ("65m", early), ("90m", late)]
    ]
    test = {"interval": "1m", "input_series": series, "promql_expr_test": checks}
    tests = {"rule_files": [str(CHART / "files/alerts.yaml")], "tests": [test]}
    (tmp_path / "tests").write_text(yaml.safe_dump(tests))
    promtool("test", "rules", tmp_path / "tests")

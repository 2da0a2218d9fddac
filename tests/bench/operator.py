"""A thousand Migrations on the test cluster: the operator's memory, and its writes once they rest."""

import argparse
import json
import os
import time
from collections import Counter
from pathlib import Path
from typing import Any

import yaml

from harness import kubernetes, s3
from harness.kubernetes import Namespace
from harness.machine import TARGET, scratch_folder, wait_for
from harness.operator import Operator
from harness.project import peak_mib

REST_SECONDS = 60


def writes() -> Counter[str]:
    """The operator's, from the audit log, which includes those that fail or change nothing."""
    log = Path(os.environ["LAKELIFT_TEST_KUBECONFIG"]).with_name("audit.log")
    return Counter(
        json.loads(line)["objectRef"]["resource"] for line in log.read_text().splitlines()
    )


def leaders_peak(operator: Operator) -> float:
    container = operator.leader()["status"]["containerStatuses"][0]["containerID"].split("//")[1]
    groups = Path("/proc").glob("[0-9]*/cgroup")
    [pid] = [own.parent.name for own in groups if own.exists() and container in own.read_text()]
    return peak_mib(int(pid))


def migration(number: int, bucket: s3.Bucket, runs: bool) -> dict[str, Any]:
    storage = {"url": f"s3://{bucket.name}/{number}", "secretRef": {"name": "lake"}}
    spec = {
        "schedule": {"cron": "@yearly", "immediate": runs},
        "storage": storage | {"options": {"endpoint": bucket.endpoint}},
        "executors": {"cores": "200m", "memory": "128Mi"},
        "steps": [{"name": "one", "sql": "SELECT 1 AS n"}],
    }
    kind = {"apiVersion": "lakelift.dev/v1alpha1", "kind": "Migration"}
    return kind | {"metadata": {"name": f"m{number}"}, "spec": spec}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--migrations", type=int, default=1000)
    parser.add_argument(
        "--waiting", type=int, default=0, help="how many wait for a slot, and never run"
    )
    arguments = parser.parse_args()
    total, count = arguments.migrations, arguments.migrations - arguments.waiting
    home, namespace = Namespace("lakelift-bench"), Namespace("lakelift-bench-data")
    home.create()
    namespace.create()
    with scratch_folder() as binaries:
        (binaries / "lakelift-operator").symlink_to(TARGET / "release/lakelift-operator")
        (binaries / "lakelift").symlink_to(TARGET / "debug/lakelift")
        operator = Operator(home, kubernetes.image(binaries))
    operator.install()
    with s3.s3(kubernetes.own_address()) as server:
        bucket, start = server.bucket(), time.monotonic()
        keys = [f"--from-literal={name}={value}" for name, value in s3.KEYS.items()]
        namespace.kubectl("create", "secret", "generic", "lake", *keys)
        migrations = [migration(number, bucket, number >= total - count) for number in range(total)]
        namespace.kubectl(
            "create", "--filename=-", "--validate=false", stdin=yaml.safe_dump_all(migrations)
        )
        complete = 'lakelift_resources{kind="Migration",phase="Complete"'
        wait_for("all to end", lambda: operator.metric(complete) == count, total * 4, every=5)
        assert len(list(bucket.folder.glob("*/one/_SUCCESS"))) == count
        assert len(namespace.kubectl("get", "pods", "--output=name").split()) == count
    figures: dict[str, Any] = {f"Seconds to run {count:,}": round(time.monotonic() - start)}
    figures["The leader's peak MiB"] = round(leaders_peak(operator))

    # A new leader reads and reconciles them all at once, and that must write nothing either.
    time.sleep(5)
    before, holder = writes(), operator.holder()
    operator.kill_leader()
    wait_for("a new leader", lambda: operator.holder() != holder, every=1)
    time.sleep(REST_SECONDS)
    figures["The next leader's peak MiB"] = round(leaders_peak(operator))
    figures["Its reconciles"] = round(operator.metric("lakelift_reconciles_total"))
    written = writes() - before
    assert written.pop("leases"), "the audit log does not show the takeover"
    figures["Writes since the kill, apart from the lease"] = dict(written) or 0
    print("| | |\n|---|---|")
    for name, value in figures.items():
        print(f"| {name} | {value} |")


if __name__ == "__main__":
    main()

"""Executor pods on a real cluster."""

import base64
import json
import random

import pyarrow
import pyarrow.parquet
import pytest

from harness import shop
from harness.certificates import assert_refuses_strangers
from harness.machine import wait_for
from harness.samples import assert_same_events, make_events

pytestmark = pytest.mark.usefixtures("bucket")


def with_room(test):
    """Four pods must start together, so it runs in the quieter half, and not beside its like."""
    return pytest.mark.own_operator(replicas=1)(pytest.mark.xdist_group("executors")(test))


def executors(namespace):
    selector = "--selector=app.kubernetes.io/component=executor"
    return json.loads(namespace.kubectl("get", "pods", selector, "--output=json"))["items"]


def last_run(project, step):
    return json.loads(max((project.lake.root / "_lakelift/runs" / step).iterdir()).read_text())


@with_room
def test_three_executors_give_the_one_process_result(db, project, namespace):
    shop.fill(db, project)
    del project.spec["steps"][1]
    steps = [step["name"] for step in project.spec["steps"]]
    assert project.run().steps
    expected = shop.digests(project, *steps)
    project.spec |= {"run": "2", "executors": {"instances": 3, "cores": "200m", "memory": "256Mi"}}
    # The node has no room for the pods of two steps side by side.
    last = project.spec["steps"].pop()
    namespace.apply(*project.documents())
    sessions = []

    def is_dumped():
        sessions.append(len(db.sessions()))
        return len(list((project.lake.root / "_lakelift/runs/raw").iterdir())) > 1

    wait_for("the dump", is_dumped, 120)
    assert namespace.ending()["phase"] == "Complete" and 1 < max(sessions) <= 4
    project.spec["steps"].append(last)
    namespace.apply(*project.documents())
    assert namespace.ending()["phase"] == "Complete"
    assert shop.digests(project, *steps) == expected and not project.lake.strays()
    for step in steps:
        assert [own["units"] > 0 for own in last_run(project, step)["executors"]] == [True] * 3
    wait_for("the executors to go", lambda: not executors(namespace), every=0.4)


@with_room
def test_executors_follow_the_backlog_and_refuse_another_jobs_credentials(
    db, project, namespace, tmp_path
):
    """A table with no key is one long unit, and the others are soon done."""
    make_events(db, 4500)
    db.sql("CREATE TABLE slow AS SELECT i FROM generate_series(1, 15000) i; ANALYZE")
    project.dump["consistency"] = "perChunk"
    project.output["targetFileSize"] = "64Ki"
    project.connection["maxRowsPerSecond"] = 3000
    project.spec["executors"] |= {"instances": 1, "maxInstances": 3, "cores": "200m"}
    *secrets, migration = project.documents()
    # Its pod never starts, but it has credentials.
    other = {"storage": project.storage, "executors": {"memory": "60Ti"}}
    other = {**migration, "kind": "Job", "spec": other | {"step": {"name": "x", "sql": "SELECT 1"}}}
    namespace.apply(*secrets, migration, other)
    running = lambda count: lambda status: status.get("pods") == {"executors": count}  # noqa: E731
    namespace.status("mig/test", running(3))

    pods = namespace.get("pods")
    [theirs] = [pod for pod in pods if pod["metadata"]["labels"]["lakelift.dev/step"] == "x"]
    [name] = [
        own["secret"]["secretName"]
        for own in theirs["spec"]["volumes"]
        if own["name"] == "lakelift-tls"
    ]
    key = base64.b64decode(namespace.get(f"secret/{name}")["data"]["tls.key"]).decode()
    credentials = key + theirs["metadata"]["annotations"]["lakelift.dev/certificate"]
    ours = [pod for pod in pods if pod["status"]["phase"] == "Running"]
    size = {"cpu": "200m", "memory": "256Mi"}
    for pod in ours:
        assert pod["spec"]["containers"][0]["resources"] == {"requests": size, "limits": size}
        assert_refuses_strangers(pod["status"]["podIP"], 7070, tmp_path, credentials)
    assert len(ours) == 4 and len(namespace.get("networkpolicies")) == 2

    assert namespace.status("mig/test", running(1), 40)["phase"] == "Running"
    assert namespace.ending()["phase"] == "Complete"
    assert_same_events(db, project.lake)


@pytest.mark.parametrize("instances", [0, 1], ids=["driver", "executor"])
def test_a_pod_that_the_kernel_kills_comes_back_larger(bucket, project, namespace, instances):
    """A page of Parquet is decompressed whole, and this one has 150 MB."""
    sink, values = pyarrow.BufferOutputStream(), [random.Random(1).randbytes(100) * 1000] * 1500
    options = {"data_page_size": 1 << 30, "use_dictionary": False, "compression": "zstd"}
    pyarrow.parquet.write_table(pyarrow.table({"v": values}), sink, **options)
    bucket.client().put_object(Bucket=bucket.name, Key="in", Body=sink.getvalue().to_pybytes())
    project.spec["files"] = [{"name": "t", "url": f"s3://{bucket.name}/in"}]
    project.spec["steps"] = [{"name": "out", "sql": "SELECT count(v) AS n FROM t"}]
    project.spec["executors"] |= {"instances": instances, "memory": "128Mi", "maxMemory": "1Gi"}
    namespace.apply(*project.documents())
    status = namespace.ending()
    assert status["phase"] == "Complete" and project.lake.duckdb("out") == [(1500,)]
    [job] = namespace.get("ljob")
    assert job["status"]["pods"]["executorMemory" if instances else "driverMemory"] == "256Mi"
    [event] = namespace.events("Job", "MemoryRaised")
    assert [own["reason"] for own in namespace.get("events")].count("MemoryRaised") == 1
    assert "killed for memory at 128Mi, and comes back with 256Mi" in event["message"]


@pytest.mark.parametrize("words", ["exceeded quota", "Insufficient memory"])
def test_a_step_works_with_the_executors_that_it_gets_and_says_why_it_lacks_others(
    db, project, namespace, words
):
    make_events(db, 3000)
    project.connection["maxRowsPerSecond"] = 1000
    project.spec["executors"] |= {"instances": 2, "cores": "200m"}
    if words == "exceeded quota":
        namespace.kubectl("create", "quota", "two", "--hard=pods=2")
    else:
        room = int(namespace.get("nodes")[0]["status"]["allocatable"]["memory"].removesuffix("Ki"))
        project.spec["executors"]["memory"] = f"{room * 2 // 5}Ki"
    namespace.apply(*project.documents())
    namespace.status("mig/test", lambda status: words in status["Ready"]["message"])
    assert namespace.ending()["phase"] == "Complete"
    assert len(last_run(project, "raw")["executors"]) == 1
    assert_same_events(db, project.lake)

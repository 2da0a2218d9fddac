"""Each way of installing, outside the checkout, as a new user would. `tests/run release` runs these."""

import json
import os
import subprocess
import tarfile

import pytest
import yaml

from harness import kubernetes
from harness.machine import CACHE, PROJECT, TARGET, clean_environment
from harness.operator import Operator
from harness.samples import assert_same_events, make_events

INSTALLED = CACHE / "installed"


@pytest.fixture(scope="session")
def host():
    return kubernetes.own_address()


@pytest.mark.parametrize("way", ["archive", "git", "packages"])
def test_the_demo_and_a_dump_run(db, project, tmp_path, way):
    project.binary = INSTALLED / way / "bin/lakelift"
    if way == "archive":
        with tarfile.open(*(INSTALLED / "dist").glob("*.tar.gz")) as archive:
            archive.extractall(tmp_path, filter="data")
        [project.binary] = tmp_path.glob("lakelift-*/lakelift")
    demo = subprocess.check_output(
        [project.binary, "demo", "--output=json"], cwd=tmp_path, env=clean_environment()
    )
    assert [step["outcome"] for step in json.loads(demo)["steps"]] == ["published"] * 3
    make_events(db, 10_000)
    assert project.run().step["rowsWritten"] == 10_000
    assert_same_events(db, project.lake)


def test_the_packaged_chart_completes_an_example(db, project, bucket):
    make_events(db, 10_000)
    namespace = kubernetes.Namespace(f"lakelift-release-{os.getpid()}")
    namespace.create()
    operator = Operator(namespace, kubernetes.image(TARGET / "release"))
    try:
        operator.install(*(INSTALLED / "dist").glob("*.tgz"))
        example = yaml.safe_load((PROJECT / "examples/postgres-to-s3.yaml").read_text())["spec"]
        example["connections"][0]["url"], project.secrets["shop-db"] = db.url, db.secret
        project.spec = example | {"storage": project.storage}
        namespace.apply(*project.documents())
        assert namespace.ending()["phase"] == "Complete"
    finally:
        operator.remove()
    assert_same_events(db, project.lake)

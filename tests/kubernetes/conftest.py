"""Most tests share one operator that watches the whole cluster. Those marked `own_operator` disturb
theirs, so each has one that is confined to its namespace, and they run while there is no other."""

import fcntl
import os
import secrets

import pytest

from harness import kubernetes
from harness.kubernetes import Namespace, tool
from harness.machine import PROJECT
from harness.operator import Operator

SHARED = Namespace("lakelift-test")


def new_namespace():
    namespace = Namespace(f"lakelift-test-{secrets.token_hex(3)}")
    namespace.create()
    return namespace


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """Gives what the first of pytest's processes to ask has made."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder

    def made(name, make):
        with (folder / name).open("a+") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            file.seek(0)
            if not (value := file.read()):
                file.write(value := make() or "made")
            return value

    return made


def pytest_sessionfinish(session):
    if "PYTEST_XDIST_WORKER" not in os.environ and "LAKELIFT_TEST_KUBECONFIG" in os.environ:
        Operator(SHARED, "").remove()


@pytest.fixture(scope="session")
def host():
    return kubernetes.own_address()


@pytest.fixture(scope="session")
def image(once):
    return once("image", kubernetes.image)


@pytest.fixture
def own_namespace():
    return new_namespace()


@pytest.fixture
def operator(request, once, image):
    if not (mark := request.node.get_closest_marker("own_operator")):
        operator = Operator(SHARED, image)
        once("operator", lambda: SHARED.create() or operator.install())
        yield operator
        return
    definitions = ["--server-side", "--force-conflicts", f"--filename={PROJECT / 'crds/yaml'}"]
    once("definitions", lambda: tool("kubectl", "apply", *definitions).stdout)
    values = {
        "watchNamespaces": [request.getfixturevalue("own_namespace").name],
        "crds": {"install": False},
    }
    values |= {"resources": {"requests": {"cpu": "10m"}}, "leaseSeconds": 9}
    operator = Operator(new_namespace(), image, values | mark.kwargs)
    try:
        operator.install()
        yield operator
    finally:
        operator.remove()


@pytest.fixture
def namespace(request, operator, own_namespace, project):
    """A new namespace. It goes before the project's database and bucket do."""
    project.spec["executors"] = {"cores": "300m", "memory": "256Mi"}
    failures = request.session.testsfailed
    yield own_namespace
    if request.session.testsfailed > failures:
        print(own_namespace.describe(), operator.home.describe())
    own_namespace.delete()

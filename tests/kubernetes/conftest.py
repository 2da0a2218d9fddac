import secrets

import pytest

from harness import kubernetes
from harness.machine import PROJECT


@pytest.fixture(scope="session")
def host():
    return kubernetes.own_address()


@pytest.fixture(scope="session")
def operator():
    """The operator's namespace, once the chart is installed there."""
    repository, tag = kubernetes.image().rsplit(":", 1)
    home = kubernetes.Namespace(f"lakelift-test-{secrets.token_hex(3)}")
    home.create()
    values = f"--set=image.repository={repository},image.tag={tag}"
    release = ["lakelift-test", f"--namespace={home.name}", "--wait", "--timeout=2m"]
    try:
        # The definitions outlive an uninstall, so an earlier run may have left them.
        kubernetes.tool(
            "helm", "install", *release, PROJECT / "charts/lakelift", values, "--take-ownership"
        )
        yield home
    finally:
        kubernetes.tool("helm", "uninstall", *release, check=False)
        home.kubectl("delete", "namespace", home.name, "--wait=false")


@pytest.fixture
def namespace(operator, project):
    """A new namespace. It goes before the project's database and bucket do."""
    project.spec["executors"] = {"cores": "500m", "memory": "256Mi"}
    namespace = kubernetes.Namespace(f"lakelift-test-{secrets.token_hex(3)}")
    namespace.create()
    yield namespace
    # pytest shows this only for a test that failed.
    print(namespace.describe(), operator.describe())
    namespace.kubectl("delete", "namespace", namespace.name, "--wait=false")

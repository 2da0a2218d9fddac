"""The cluster that LAKELIFT_TEST_KUBECONFIG names, and no other."""

import json
import os
import shlex
import socket
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from .database import Database
from .machine import PROJECT, TARGET, clean_environment, scratch_folder, wait_for
from .project import Project
from .samples import make_events


def environment() -> dict[str, str]:
    return clean_environment(
        KUBECONFIG=os.environ["LAKELIFT_TEST_KUBECONFIG"], HOME=os.environ["CLUSTER_HOME"]
    )


def tool(
    *command: Any, stdin: str | None = None, check: bool = True
) -> subprocess.CompletedProcess[str]:
    ended = subprocess.run(command, input=stdin, text=True, capture_output=True, env=environment())
    assert not check or ended.returncode == 0, f"{command}: {ended.stderr}"
    return ended


def own_address() -> str:
    """This machine's address as pods reach it: by default, its end of the route to a node."""
    if given := os.environ.get("LAKELIFT_TEST_HOST"):
        return given
    path = '{.items[0].status.addresses[?(@.type=="InternalIP")].address}'
    node = tool("kubectl", "get", "nodes", f"--output=jsonpath={path}").stdout.split()[0]
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        # This picks a route, and sends nothing.
        probe.connect((node, 1))
        return probe.getsockname()[0]


def image(binaries: Path = TARGET / "debug") -> str:
    """An image of this build that the cluster's nodes have."""
    if given := os.environ.get("LAKELIFT_TEST_IMAGE"):
        return given
    runtime = Path(os.environ["LAKELIFT_TEST_KUBECONFIG"]).with_name("containerd.sock")
    built = max(
        int((binaries / name).stat().st_mtime) for name in ["lakelift", "lakelift-operator"]
    )
    name = f"localhost/lakelift:test-{built}"
    load = shlex.split(os.environ.get("LAKELIFT_TEST_LOAD", ""))
    if not load:
        assert runtime.exists(), (
            "set LAKELIFT_TEST_IMAGE or LAKELIFT_TEST_LOAD; see docs/development.md"
        )
        load = ["ctr", f"--address={runtime}", "--namespace=k8s.io", "images", "import"]
        if name in tool(*load[:-1], "list", "--quiet").stdout.split():
            return name
    with scratch_folder() as folder:
        subprocess.run([PROJECT / "tests/image", binaries, name, folder / "image.tar"], check=True)
        subprocess.run([*load, folder / "image.tar"], check=True, capture_output=True)
    return name


@dataclass
class Namespace:
    """A namespace that enforces the `restricted` Pod Security level."""

    name: str

    def create(self) -> None:
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        self.apply(
            {
                "apiVersion": "v1",
                "kind": "Namespace",
                "metadata": {"name": self.name, "labels": labels},
            }
        )

    def kubectl(self, *arguments: Any, stdin: str | None = None) -> str:
        return tool("kubectl", "--namespace", self.name, *arguments, stdin=stdin).stdout

    def apply(self, *documents: dict[str, Any]) -> None:
        self.kubectl("apply", "--filename=-", stdin=yaml.safe_dump_all(documents))

    def refusal(self, document: dict[str, Any]) -> str:
        ended = tool(
            "kubectl",
            "-n",
            self.name,
            "apply",
            "--dry-run=server",
            "--filename=-",
            stdin=json.dumps(document),
            check=False,
        )
        assert ended.returncode != 0
        return ended.stderr

    def delete(self) -> None:
        self.kubectl("delete", "namespace", self.name, "--wait=false", "--ignore-not-found")

    def get(self, what: str, *flags: str) -> Any:
        found = json.loads(self.kubectl("get", what, "--output=json", *flags))
        return found.get("items", found)

    def uids(self, what: str) -> set[str]:
        return {found["metadata"]["uid"] for found in self.get(what)}

    def events(self, kind: str, reason: str) -> list[dict[str, Any]]:
        """Waits for at least one, as an Event is written after the status that it tells of."""
        fields = f"source=lakelift-operator,involvedObject.kind={kind},reason={reason}"
        return wait_for(
            f"the Event {reason}",
            lambda: self.get("events", f"--field-selector={fields}"),
            every=0.3,
        )

    def status(
        self, what: str, ready: Callable[[dict[str, Any]], Any], seconds: float = 120
    ) -> dict[str, Any]:
        """Waits for a status of the current generation. Its conditions are keyed by type."""
        deadline = time.monotonic() + seconds
        # Given a name, kubectl drops a change that falls between its first read and its watch.
        kind, name = what.split("/")
        get = ["kubectl", "get", kind, f"--field-selector=metadata.name={name}"]

        def watch() -> dict[str, Any] | None:
            """A change to a definition ends its watches."""
            left = max(1, round(deadline - time.monotonic()))
            command = [*get, "--watch", f"--request-timeout={left}s"]
            command += [f"--namespace={self.name}", r'--output=jsonpath={@}{"\n"}']
            with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment()) as watching:
                try:
                    for resource in map(json.loads, watching.stdout or []):
                        status = resource["status"]
                        status |= {own["type"]: own for own in status.get("conditions", [])}
                        current = status["observedGeneration"] == resource["metadata"]["generation"]
                        if current and ready(status):
                            return status
                finally:
                    watching.kill()
            return None

        return wait_for(f"the status of {what}", watch, seconds, every=0.4)

    def ending(self, what: str = "mig/test") -> dict[str, Any]:
        return self.status(what, lambda status: "completionTime" in status)

    def describe(self) -> str:
        commands = [
            "get lakelift,pods --output=wide",
            "get events",
            "logs --tail=30 -l app.kubernetes.io/managed-by",
        ]
        outputs = [
            tool("kubectl", "-n", self.name, *command.split(), check=False) for command in commands
        ]
        return "".join(ended.stdout + ended.stderr for ended in outputs)


def start_slowly(db: Database, project: Project, namespace: Namespace, rate: int = 1000) -> None:
    """Returns once the status shows live progress from the middle of a dump."""
    make_events(db, 60_000)
    project.connection["maxRowsPerSecond"] = rate
    project.output["targetFileSize"] = "64Ki"
    namespace.apply(*project.documents())
    status = namespace.status(
        "mig/test", lambda status: status.get("progress", {}).get("files", 0) > 1
    )
    assert status["phase"] == "Running" and status["Reconciling"]["status"] == "True"
    assert status["step"] == "raw" and 0 < status["progress"]["rowsRead"] < 60_000

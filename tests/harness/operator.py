"""A release of the chart."""

import json
import os
import re
import urllib.request
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .kubernetes import Namespace, tool
from .machine import PROJECT, wait_for

CHART = PROJECT / "charts/lakelift"


@dataclass
class Operator:
    """The release has its namespace's name."""

    home: Namespace
    image: str
    values: dict[str, Any] = field(default_factory=dict)

    def helm(self, command: str, *arguments: Any, **options: Any) -> str:
        release = [self.home.name, f"--namespace={self.home.name}", "--timeout=2m"]
        return tool("helm", command, *release, *arguments, **options).stdout

    def install(self, chart: Path = CHART) -> None:
        """Or upgrades. The definitions outlive an uninstall, so another release may have left them."""
        repository, tag = self.image.rsplit(":", 1)
        values = {"image": {"repository": repository, "tag": tag}} | self.values
        flags = ["--install", "--wait", "--take-ownership", "--force-conflicts", "--values=-"]
        self.helm("upgrade", chart, *flags, stdin=json.dumps(values))

    def remove(self) -> None:
        self.helm("uninstall", check=False)
        self.home.delete()

    def pods(self) -> list[dict[str, Any]]:
        return self.home.get("pods", "--selector=app.kubernetes.io/name=lakelift")

    def holder(self) -> str:
        return self.home.get(f"lease/{self.home.name}")["spec"].get("holderIdentity", "")

    def leader(self) -> dict[str, Any]:
        def look() -> dict[str, Any] | None:
            name = self.holder().split("_")[0]
            return next((pod for pod in self.pods() if pod["metadata"]["name"] == name), None)

        return wait_for("a leader", look, every=0.3)

    def kill_leader(self) -> None:
        """With SIGKILL, which no request to the API server can send without a SIGTERM first."""
        runtime = Path(os.environ["LAKELIFT_TEST_KUBECONFIG"]).with_name("containerd.sock")
        container = self.leader()["status"]["containerStatuses"][0]["containerID"].split("//")[1]
        ctr = ["ctr", f"--address={runtime}", "--namespace=k8s.io"]
        tool(*ctr, "tasks", "kill", "--signal=SIGKILL", container)

    def fetch(self, path: str, pod: dict[str, Any] | None = None) -> str:
        address = (pod or self.leader())["status"]["podIP"]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{address}:8080{path}", timeout=10) as response:
            return response.read().decode()

    def metric(self, start: str, pod: dict[str, Any] | None = None) -> float:
        """The sum of the series whose name and labels start so."""
        values = re.findall(rf"^{re.escape(start)}\S* (\S+)$", self.fetch("/metrics", pod), re.M)
        return sum(map(float, values))

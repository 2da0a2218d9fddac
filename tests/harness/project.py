"""A manifest in a folder, and the `lakelift` command run on it."""

import json
import os
import re
import signal
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from .database import Database
from .lake import Lake
from .machine import TARGET, clean_environment, wait_for
from .s3 import KEYS, Bucket

LAKELIFT = TARGET / "debug/lakelift"
# An unoptimised build would spend much of a short run on parsing all of the system's roots.
ENVIRONMENT = {"TZ": "America/Los_Angeles", "SSL_CERT_FILE": "/etc/ssl/certs/ISRG_Root_X1.pem"}


@dataclass
class Ended:
    code: int
    json: Any
    errors: str
    peak_mib: float

    @property
    def step(self) -> dict[str, Any]:
        assert self.code == 0, self.errors
        return self.json["steps"][0]

    @property
    def steps(self) -> dict[str, dict[str, Any]]:
        assert self.code == 0, self.errors
        return {step["step"]: step for step in self.json["steps"]}

    @property
    def lines(self) -> list[str]:
        """What the terminal shows, but for the progress that a slow run adds."""
        return [
            own for own in self.errors.splitlines() if not re.search(r"rows?, [\d,]+ a second", own)
        ]

    def failure(self, reason: str) -> str:
        """The message of the one error, which the terminal shows too."""
        assert self.code in (1, 2) and self.json["error"]["reason"] == reason, self.errors
        assert self.errors.count("error: ") >= 1 and self.json["error"]["message"] in self.errors
        return self.json["error"]["message"]


class Running:
    def __init__(self, command: list[Any], folder: Path, **environment: str) -> None:
        self.output, self.errors = tempfile.TemporaryFile("w+"), tempfile.TemporaryFile("w+")
        environment = clean_environment(**ENVIRONMENT | environment)
        self.process = subprocess.Popen(
            command, stdout=self.output, stderr=self.errors, cwd=folder, env=environment
        )
        self.peak_mib = 0.0

    def is_alive(self) -> bool:
        if self.process.returncode is None:
            self.peak_mib = max(self.peak_mib, peak_mib(self.process.pid))
        return self.process.poll() is None

    def send(self, number: int) -> "Running":
        self.process.send_signal(number)
        return self

    def executors(self) -> list[int]:
        """The processes that it has started."""
        with suppress(OSError):
            pid = self.process.pid
            return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))
        return []

    def kill(self) -> Ended:
        return self.send(signal.SIGKILL).wait()

    def wait(self, seconds: float = 180) -> Ended:
        try:
            wait_for("lakelift to end", lambda: not self.is_alive(), seconds, every=0.005)
        except TimeoutError as error:
            self.errors.seek(0)
            error.add_note(self.errors.read()[-2000:])
            raise
        finally:
            self.process.kill()
        with self.output, self.errors:
            self.output.seek(0)
            self.errors.seek(0)
            code = self.process.returncode
            return Ended(
                code,
                json.load(self.output) if 0 <= code <= 2 else None,
                self.errors.read(),
                self.peak_mib,
            )


def peak_mib(pid: int) -> float:
    """The kernel's high-water mark. Unlike rusage, it does not count the parent that forked."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM"))


class Project:
    """One step, `raw`, that dumps a database. Tests change the parts that they care about."""

    def __init__(self, folder: Path, database: Database, bucket: Bucket | None = None) -> None:
        self.folder, self.binary = folder, LAKELIFT
        self.secrets = {"db": dict(database.secret), "lake": dict(KEYS)}
        self.config_maps: dict[str, dict[str, str]] = {}
        self.connection: dict[str, Any] = {"name": "db", "url": database.url}
        if database.secret:
            self.connection["secretRef"] = {"name": "db"}
        self.storage: dict[str, Any] = {"url": "lake"}
        self.lake = Lake(folder / "lake")
        if bucket:
            options = {"endpoint": bucket.endpoint}
            self.storage = {
                "url": f"s3://{bucket.name}/lake",
                "secretRef": {"name": "lake"},
                "options": options,
            }
            self.lake = Lake(bucket.folder / "lake", bucket)
        self.dump: dict[str, Any] = {"connection": "db"}
        self.output: dict[str, Any] = {}
        steps = [{"name": "raw", "dump": self.dump, "output": self.output}]
        self.spec: dict[str, Any] = {
            "connections": [self.connection],
            "storage": self.storage,
            "steps": steps,
        }
        self.environment: dict[str, str] = {}
        self.started: list[Running] = []

    def documents(self) -> list[dict[str, Any]]:
        secrets = [
            {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": values}
            for name, values in self.secrets.items()
        ]
        config_maps = [
            {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name}, "data": files}
            for name, files in self.config_maps.items()
        ]
        kind = {"apiVersion": "lakelift.dev/v1alpha1", "kind": "Migration"}
        return [*secrets, *config_maps, {**kind, "metadata": {"name": "test"}, "spec": self.spec}]

    def write(self) -> Path:
        path, fresh = self.folder / "migration.yaml", self.folder / "fresh.yaml"
        fresh.write_text(yaml.safe_dump_all(self.documents(), allow_unicode=True))
        os.replace(fresh, path)
        return path

    def start(self, *arguments: str, command: str = "run") -> Running:
        line = [self.binary, command, self.write(), "--output=json", *arguments]
        self.started.append(Running(line, self.folder, **self.environment))
        return self.started[-1]

    def run(self, *arguments: str, command: str = "run") -> Ended:
        return self.start(*arguments, command=command).wait()

    def run_until_finished(self, files: int, step: str = "raw") -> Running:
        """Starts a run, and returns once its ledger has that many finished files."""
        running = self.start()
        wait_for(
            "finished files",
            lambda: len(self.lake.finished(step)) >= files or not running.is_alive(),
        )
        assert running.is_alive(), running.wait().errors
        return running

    def close(self) -> None:
        for running in self.started:
            running.process.kill()

"""Paths, ports and processes."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

PROJECT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("LAKELIFT_TEST_CACHE", "/var/tmp/lakelift"))
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", CACHE / "target"))
LOOPBACK = "127.0.0.1"
IS_SLOW = "LAKELIFT_TEST_SLOW" in os.environ


def clean_environment(**more: str) -> dict[str, str]:
    """An environment with no ambient credentials, kubeconfig or proxy."""
    return {"PATH": os.environ["PATH"], "LANG": "C.UTF-8", **more}


def free_port(host: str = LOOPBACK) -> int:
    with socket.create_server((host, 0)) as listener:
        return listener.getsockname()[1]


def wait_for(
    what: str, ready: Callable[[], T | None], seconds: float = 60, every: float = 0.02
) -> T:
    deadline = time.monotonic() + seconds
    while not (value := ready()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(every)
    return value


def is_listening(host: str, port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


@contextmanager
def scratch_folder(owner: str | None = None) -> Iterator[Path]:
    """A folder that a server's own user can reach."""
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=CACHE) as folder:
        if owner and os.geteuid() == 0:
            shutil.chown(folder, owner)
        yield Path(folder)


def as_user(name: str) -> dict[str, Any]:
    """Arguments for subprocess: database servers refuse to run as root."""
    return {"user": name} if os.geteuid() == 0 else {}


@contextmanager
def running(
    command: list[Any], log: Path, stop: int = 15, **options: Any
) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("ab") as output:
        options.setdefault("env", clean_environment())
        process = subprocess.Popen(command, stdout=output, stderr=output, cwd=log.parent, **options)
    try:
        yield process
    finally:
        process.send_signal(stop)
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@contextmanager
def small_disk(folder: Path, size: str) -> Iterator[None]:
    """Mounts a file system that fills up quickly. Needs root."""
    folder.mkdir(exist_ok=True)
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)

"""Servers on a JVM."""

import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

from .machine import wait_for

QUICK_START = ["-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]


def site_xml(properties: dict[str, Any]) -> str:
    """As Hadoop and Hive are configured."""
    rows = "".join(
        f"<property><name>{name}</name><value>{escape(str(value))}</value></property>\n"
        for name, value in properties.items()
    )
    return f"<configuration>\n{rows}</configuration>\n"


def until_ready(process: subprocess.Popen[bytes], log: Path, ready: Callable[[], Any]) -> None:
    wait_for(f"the server of {log}", lambda: process.poll() is not None or ready(), 180, 0.2)
    assert process.poll() is None, log.read_text()[-4000:]

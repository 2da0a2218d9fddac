"""A page as Chromium has it."""

import os
import subprocess
from html.parser import HTMLParser
from pathlib import Path

from .machine import clean_environment

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


class Page(HTMLParser):
    """The elements and the text of the document that the browser built."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.elements: list[tuple[str, dict[str, str | None]]] = []
        self.text = ""
        flags = [*FLAGS, f"--user-data-dir={path.parent / 'browser'}", "--dump-dom"]
        if os.geteuid() == 0:
            flags.append("--no-sandbox")
        environment = clean_environment(HOME=str(path.parent))
        command = ["chromium", *flags, path.as_uri()]
        ended = subprocess.run(command, env=environment, capture_output=True, timeout=120)
        assert ended.returncode == 0, ended.stderr
        self.feed(ended.stdout.decode())

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data: str) -> None:
        self.text += data

    def assert_inert(self) -> None:
        """It has no script, and refers to nothing outside itself."""
        for tag, attributes in self.elements:
            assert tag not in ("script", "img", "link", "iframe"), tag
            assert not any(name.startswith(("on", "src")) for name in attributes), attributes
            assert (attributes.get("href") or "#").startswith("#")

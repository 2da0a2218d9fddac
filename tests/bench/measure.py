"""Runs contestants in turn as whole processes, and reports pair-by-pair ratios."""

import os
import shutil
import statistics
import subprocess
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path
from typing import Any

from harness.machine import clean_environment
from harness.project import peak_mib

# Raises unless the folder holds the right result.
Check = Callable[[Path], None]


@dataclass
class Contestant:
    name: str
    # Commands that run side by side, in a folder that is empty at the start.
    commands: list[list[Any]]
    check: Check | None = None
    # A slow peer may sit the later rounds out.
    most_rounds: int = 1000
    environment: dict[str, str] = field(default_factory=dict)
    # Fills the folder before the clock starts.
    prepare: Check | None = None
    seconds: list[float] = field(default_factory=list)
    peak_mib: float = 0
    # That of any one process.
    largest_mib: float = 0
    output_bytes: int = 0

    def run(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        if self.prepare:
            self.prepare(folder)
        os.sync()
        log = folder.with_suffix(".log")
        options: dict[str, Any] = {"cwd": folder, "env": clean_environment(**self.environment)}
        with log.open("w") as errors:
            started = time.monotonic()
            processes = [
                subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors, **options)
                for command in self.commands
            ]
            while alive := [process.pid for process in processes if process.poll() is None]:
                peaks = [peak for pid in alive for peak in family_peaks_mib(pid)]
                self.peak_mib = max(self.peak_mib, sum(peaks))
                self.largest_mib = max([self.largest_mib, *peaks])
                time.sleep(0.01)
            elapsed = time.monotonic() - started
        assert not any(process.returncode for process in processes), (
            f"{self.name}: {log.read_text()}"
        )
        if self.check:
            self.check(folder)
        self.seconds.append(elapsed)
        self.output_bytes = sum(file.stat().st_size for file in folder.rglob("*.parquet"))


def family_peaks_mib(pid: int) -> list[float]:
    with suppress(OSError):
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return [peak_mib(pid), *(own for child in children for own in family_peaks_mib(int(child)))]
    return []


def race(ours: Contestant, peers: list[Contestant], folder: Path, options: Namespace) -> None:
    """Prints a Markdown table. Its ratios are our time over each peer's."""
    chosen = tuple(options.only.split(","))
    contestants = [ours, *(peer for peer in peers if peer.name.startswith(chosen))]
    ours.run(folder)
    ours.seconds.clear()
    for number in range(options.rounds):
        for contestant in contestants:
            if number < contestant.most_rounds:
                contestant.run(folder)
    header = ["Seconds", "Peak MiB", "Output MB", f"{ours.name}'s time as a share (range)"]
    rows = []
    for other in contestants:
        ratios = [a / b for a, b in zip(ours.seconds, other.seconds, strict=False)]
        ratio = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        size = f"{other.output_bytes / 1e6:.0f}" if other.output_bytes >= 1e6 else ""
        cells = [f"{statistics.median(other.seconds):.2f}", f"{other.peak_mib:.0f}", size]
        rows.append([other.name, *cells, "" if other is ours else ratio])
    filled = [any(column) for column in zip(*rows, strict=True)]
    for row in [["", *header], ["---"] * len(filled), *rows]:
        print(f"| {' | '.join(compress(row, filled))} |")

"""Clocks and printed lines for benchmarks/speed.py."""

from __future__ import annotations

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


def report(what: str, figure: str, note: str = "") -> None:
    print(f"  {what:<44}{figure:>12}  {note}".rstrip(), flush=True)


def report_ratio(what: str, ratio: float) -> None:
    report(what, f"{ratio:.2f} x")


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def median_seconds(measure: Callable[[], float], budget: float) -> float:
    """Of three runs or more, for about `budget` seconds."""
    found = [measure() for _ in range(3)]
    while sum(found) < budget:
        found.append(measure())
    return statistics.median(found)


@dataclass(frozen=True)
class Process:
    seconds: float
    # Of its largest process, workers included.
    megabytes: float
    output: str


def run_process(*command: object) -> Process:
    """Through a small parent, since a child's peak memory starts at that of the process that spawns it."""
    parent = (
        "import resource, subprocess, sys, time; began = time.perf_counter(); "
        "code = subprocess.call(sys.argv[1:]); "
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(code)"
    )
    done = subprocess.run([sys.executable, "-c", parent, *map(str, command)], capture_output=True, text=True)
    if done.returncode not in (0, 3):
        raise RuntimeError(done.stderr)
    *output, seconds, kilobytes = done.stdout.split()
    return Process(float(seconds), float(kilobytes) / 1024, " ".join(output))

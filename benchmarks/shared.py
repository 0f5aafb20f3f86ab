"""What the benchmarks share. They take their problems from the demos and the tests."""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
sys.path[1:1] = [str(ROOT), str(ROOT / "demos"), str(ROOT / "tests")]

QUIET = {"progress": False, "warn": False}


def interleaved_seconds(jobs: dict[str, Callable[[], float]], rounds: int) -> dict[str, np.ndarray]:
    """Each job returns its own time. They take turns, so that a busy spell slows all alike."""
    times = np.array([[job() for job in jobs.values()] for _ in range(rounds)])
    return dict(zip(jobs, times.T, strict=True))


def timed(work: Callable[[], object], repeats: int = 1) -> float:
    """Seconds per call."""
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - began) / repeats


def megabytes(field: str) -> float:
    """This process's "VmRSS" (now) or "VmHWM" (peak). Linux only."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024

"""What the benchmarks share. They take their problems from the demos and the tests."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
sys.path[1:1] = [str(ROOT), str(ROOT / "demos"), str(ROOT / "tests" / "toolkit")]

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


class Worker(AbstractContextManager):
    """A process that answers each line of JSON with one that starts with ANSWER."""

    def __init__(self, command: list, environment: dict[str, str]) -> None:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(
            list(map(str, command)), text=True, env=environment, **pipes
        )

    def __exit__(self, *_: object) -> None:
        self._process.communicate()

    def ask(self, *command: object) -> dict:
        self._send(command)
        answer = next(line for line in self._process.stdout if line.startswith("ANSWER"))
        return json.loads(answer.removeprefix("ANSWER"))

    def _send(self, message: object) -> None:
        print(json.dumps(message), file=self._process.stdin, flush=True)


class Peer(Worker):
    """A driver of hIPPYlib, which has an MPI and a Python of its own."""

    def __init__(self, python: str, driver: str, problem: dict) -> None:
        environment = {
            k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "VIRTUAL_ENV")
        }
        command = [Path(python).absolute(), Path(__file__).with_name(driver)]
        super().__init__(command, environment | {"PATH": os.defpath})
        self._send({name: np.asarray(value).tolist() for name, value in problem.items()})


def report(label: str, over: np.ndarray, under: np.ndarray, unit: str = "ms") -> None:
    top, bottom = (np.median(times) * (1e3 if unit == "ms" else 1) for times in (over, under))
    low, middle, high = np.quantile(over / under, (0.25, 0.5, 0.75))
    print(
        f"{label}: {middle:.2f}×, quartiles {low:.2f} to {high:.2f} "
        f"({top:.3g} against {bottom:.3g} {unit})",
        flush=True,
    )

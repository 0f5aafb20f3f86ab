"""Killing a stored job at random moments until it finishes."""

import os
import signal
import subprocess
import time
from contextlib import suppress

import numpy as np
import xarray as xr
from helpers import TOOLKIT, started

from rmhmc_fenics.runs.chain import Chain

JOB = TOOLKIT / "stored_job.py"


def ready_ranks(process, ranks):
    """The process numbers of the job's ranks, once they have built the problem."""
    pids, seen = [], ""
    while len(pids) < ranks:
        line = process.stdout.readline()
        seen += line
        assert line, seen
        if line.startswith("ready"):
            pids.append(int(line.split()[1]))
    return pids


def wait_for_draws(path):
    deadline = time.monotonic() + 120
    while not (path / "sample_stats" / "lp" / "1.0").exists():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def kill_until_done(path, draws, ranks, delays, *groups):
    """Kill after each delay, then let it finish. Returns how many kills met a running job."""
    kills = 0
    for delay in [*delays, 240]:
        with started(ranks, JOB, path, draws, *groups) as process:
            pids = ready_ranks(process, ranks)
            try:
                output, _ = process.communicate(timeout=delay)
            except subprocess.TimeoutExpired:
                for pid in pids:
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
                process.communicate(timeout=60)
                kills += 1
            else:
                assert process.returncode == 0, output
                return kills
    raise AssertionError("the job did not finish")


def stored_arrays(path):
    tree = xr.open_datatree(path, engine="zarr")
    return {
        f"{node.path}/{name}": v.values
        for node in tree.subtree
        for name, v in node.variables.items()
    }


def assert_same_bits(first, second):
    one, other = stored_arrays(first), stored_arrays(second)
    assert one.keys() == other.keys() and np.isfinite(one["/sample_stats/lp"]).all()
    for name in one:
        np.testing.assert_array_equal(one[name], other[name], name)


def interrupt_after(monkeypatch, transitions):
    advance, left = Chain.advance, [transitions]

    def counted(chain):
        left[0] -= 1
        if left[0] == 0:
            signal.raise_signal(signal.SIGINT)
        return advance(chain)

    monkeypatch.setattr(Chain, "advance", counted)

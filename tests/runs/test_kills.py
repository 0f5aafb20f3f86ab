"""Real jobs that are killed or signalled."""

import os
import signal
import time

from mpi4py import MPI

import numpy as np
import pytest
import stored_job
from helpers import SELF, launch, started
from killing import JOB, assert_same_bits, kill_until_done, ready_ranks, wait_for_draws

import rmhmc_fenics as rf

POINTS = [[0.3, 0.4], [1.0, 1.0]]


def on_several(*values):
    return pytest.param(*values, marks=[pytest.mark.parallel, pytest.mark.slow])


@pytest.mark.parametrize(
    ("ranks", "per_chain", "draws", "longest"),
    [
        (1, 1, 150, 1.3),
        on_several(2, 2, 150, 1.3),
        on_several(8, 8, 20, 15),
        on_several(8, 2, 60, 8),
    ],
)
def test_a_killed_run_ends_bit_for_bit_as_an_unbroken_one(
    ranks, per_chain, draws, longest, tmp_path
):
    launch(ranks, JOB, tmp_path / "whole", draws, per_chain)
    delays = np.sort(np.random.default_rng(ranks).uniform(0.1, longest, 4))
    assert kill_until_done(tmp_path / "killed", draws, ranks, delays, per_chain) >= 2
    assert_same_bits(tmp_path / "whole", tmp_path / "killed")


@pytest.mark.parametrize(
    ("ranks", "number", "groups"),
    [
        (1, signal.SIGTERM, []),
        pytest.param(2, signal.SIGTERM, [1], marks=pytest.mark.parallel),
        pytest.param(2, signal.SIGINT, [], marks=pytest.mark.parallel),
    ],
)
def test_a_signal_saves_and_the_run_resumes_on_one_rank(ranks, number, groups, tmp_path):
    path = tmp_path / "run"
    with started(ranks, JOB, path, 100_000, *groups) as process:
        pids = ready_ranks(process, ranks)
        wait_for_draws(path)
        with pytest.raises(rf.StorageError, match="being written by another process"):
            stored_job.run(path, 10)
        assert not rf.load(path).complete
        # Open MPI's launcher kills its ranks when it is signalled itself.
        for pid in pids if MPI.get_vendor()[0] == "Open MPI" else [process.pid]:
            os.kill(pid, number)
        output, _ = process.communicate(timeout=60)
    assert "Traceback" not in output and "BAD TERMINATION" not in output
    if number == signal.SIGTERM:
        assert process.returncode == 143 and "The same call resumes" in output
    else:
        assert "complete False" in output and "The run is unfinished" in output

    count = rf.load(path, SELF).draws + 10
    resumed, unbroken = stored_job.run(path, count), stored_job.run(None, count)
    np.testing.assert_allclose(resumed.at(POINTS), unbroken.at(POINTS), atol=1e-6)


def test_ctrl_c_without_a_path_hands_back_the_draws():
    with started(1, JOB, "-", 100_000) as process:
        ready_ranks(process, 1)
        time.sleep(4)
        process.send_signal(signal.SIGINT)
        output, _ = process.communicate(timeout=60)
    assert process.returncode == 0 and "complete False" in output and "draws 0" not in output

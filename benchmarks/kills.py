"""Kill stored runs 50 times at random moments, and compare each with an unbroken run."""

import tempfile
from pathlib import Path

import numpy as np
import shared  # noqa: F401

# isort: split
from helpers import launch
from killing import JOB, assert_same_bits, kill_until_done

DRAWS, KILLS_PER_RANK_COUNT = 200, 25

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for ranks in (1, 2):
            whole, kills, runs = Path(folder, f"whole{ranks}"), 0, 0
            launch(ranks, JOB, whole, DRAWS)
            while kills < KILLS_PER_RANK_COUNT:
                runs += 1
                path = Path(folder, f"killed{ranks}-{runs}")
                delays = rng.uniform(0.1, 1.2, min(KILLS_PER_RANK_COUNT - kills, 10))
                kills += kill_until_done(path, DRAWS, ranks, delays)
                assert_same_bits(whole, path)
            print(
                f"{ranks} rank(s): {kills} kills in {runs} runs, each equal bit for bit", flush=True
            )

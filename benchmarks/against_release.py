"""A gradient, the set-up, a draw and the peak memory, beside those of another checkout.

Check a release out, as in `git worktree add ../release 85ea3c3`, and name its folder. Both run the
default sampler on the same problems, in turns, and are timed by the processor's clock.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
from shared import QUIET, ROOT, Worker, megabytes, report

SELF = MPI.COMM_SELF
# The draws in a run, of which each has another seed.
# Gradients take turns one by one, since the machine's speed drifts.
DRAWS = {"rod": 200, "subsurface": 50, "pumping": 10, "tank": 5, "fin": 3}
GRADIENTS, WARMUP = 200, 20


def problem(name: str):
    import rmhmc_fenics as rf

    if name in ("rod", "subsurface"):
        return __import__({"rod": "paper_multi_parameter"}.get(name, name)).make_posterior(), None
    if name == "fin":
        from fin_2d import classical_posterior

        return classical_posterior(SELF, 3, 3, 1)[0], None
    if name == "pumping":
        from pumping_test import NOISE_STD, PRIOR, aquifer

        r, times = np.repeat([30.0, 90.0], 35), np.tile(np.geomspace(0.1, 800, 35), 2)
        sensors = rf.PointObservations(r, 0 * r, NOISE_STD, times=times)
        pde, truth = aquifer(SELF, sensors, 788, 7), {"k": 66.0, "Ss": 2.5e-5, "noise_std": 0.05}
        return rf.Posterior(
            pde, rf.synthetic_observations(pde, truth, sensors, seed=1), PRIOR
        ), None
    from impedance_tomography import CELLS, Inversion
    from support.tank import read_recording
    from tank_simulation import write_files

    with tempfile.TemporaryDirectory() as name:
        write_files(folder := Path(name), 1, seed=0, cells=30)
        reference = read_recording(folder / "ref.mat")
        recording = read_recording(folder / "data1.mat", reference)
    sampler = rf.AutoHMC(lifted=0, modes=False, target_acceptance=0.75)
    return Inversion(reference, CELLS).posterior(recording), sampler


def serve(name: str) -> None:
    """Answer each line with the times of one turn."""
    import rmhmc_fenics as rf

    posterior, sampler = problem(name)
    u = rf.find_map(posterior, tolerance=0.3).parameters
    for seed, line in enumerate(sys.stdin):
        if json.loads(line) == ["gradient"]:
            began = time.process_time()
            posterior.linearize(u).gradient()
            found = {"gradient": time.process_time() - began}
        else:
            with mock.patch("time.perf_counter", time.process_time):
                seconds = rf.sample(
                    posterior, sampler, DRAWS[name], WARMUP, 1, seed, **QUIET
                ).seconds
            found = {"set-up": seconds["setup"], "draw": seconds["sampling"] / DRAWS[name]}
        print("ANSWER", json.dumps(found | {"memory": megabytes("VmHWM")}), flush=True)


def compare(name: str, release: Path, rounds: int) -> None:
    def worker(code: Path) -> Worker:
        environment = os.environ | {"PYTHONPATH": str(code)}
        return Worker([sys.executable, __file__, code, "--serve", name], environment)

    with worker(ROOT) as now, worker(release) as then:
        for job, count in (("gradient", GRADIENTS), ("run", rounds)):
            # The first turn compiles. Each goes first in every other turn.
            orders = ([1, -1] * count)[: count + 1]
            turns = [[one.ask(job) for one in (now, then)[::way]][::way] for way in orders][1:]
            for key in list(turns[0][0])[:-1]:
                times = np.array([[answer[key] for answer in turn] for turn in turns])
                report(f"{name}, {key}, now over then", *times.T)
    print(f"{name}, peak MB, now and then:", *(f"{one['memory']:.0f}" for one in turns[-1]))


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("release", type=Path, help="the other checkout")
    flags.add_argument("--problems", nargs="+", choices=DRAWS, default=list(DRAWS))
    flags.add_argument("--rounds", type=int, default=5)
    flags.add_argument("--serve", choices=DRAWS, help=argparse.SUPPRESS)
    args = flags.parse_args()
    if args.serve:
        sys.path.insert(0, str(args.release))
        serve(args.serve)
    for name in () if args.serve else args.problems:
        compare(name, args.release.absolute(), args.rounds)

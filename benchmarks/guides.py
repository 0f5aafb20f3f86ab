"""The whole wait for a min ESS of 400, beside that of a checkout without guides.

Check a release out, as in `git worktree add ../release 85ea3c3`, and name its folder. Both run the
default sampler with two chains on one core, one after the other. Compiling is not timed.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

from shared import QUIET, ROOT

SELF = MPI.COMM_SELF


def korendijk():
    import pumping_test
    from measured_cases import FOLDER

    readings = pumping_test.read_heads(sorted((FOLDER / "oude_korendijk").glob("*.txt")), [30, 90])
    pde = pumping_test.aquifer(SELF, readings, 788, 7)
    return pumping_test.rf.Posterior(pde, readings, pumping_test.PRIOR), None


def dalem():
    import measured_cases

    return measured_cases.dalem(is_independent=True), None


def groundwater():
    from rmhmc_fenics_cli.problem.model import SECTIONS, Model
    from rmhmc_fenics_cli.problem.refinement import checked_posterior
    from rmhmc_fenics_cli.problem.table import read_toml

    file = ROOT / "rmhmc_fenics_cli" / "examples" / "groundwater" / "problem.toml"
    return checked_posterior(Model(read_toml(file, (*SECTIONS, "sampling")), SELF)), None


def subsurface():
    return __import__("subsurface").make_posterior(), None


def advection():
    import advection as demo

    pde, readings, _ = demo.make_problem(SELF)
    return demo.rf.Posterior(pde, readings, demo.make_prior(pde.state_space)), None


def rod():
    return __import__("paper_multi_parameter").make_posterior(), None


def base():
    from hard_cases import square

    return square(3)[0], None


def precise():
    from hard_cases import case

    return case("precise", 3)[0], None


def base_80():
    from hard_cases import square

    return square(3, cells=80)[0], square(3, cells=40)[0].pde


def heating():
    import in_time
    import numpy as np

    import rmhmc_fenics as rf

    exact, coarse = (in_time.diffusion(cells, 60) for cells in (40, 20))
    prior = rf.GaussianPrior.matern(exact.pde.parameter_space, 0.5, 0.5)
    places, times = exact.observations.points, exact.observations.times
    sensors = rf.PointObservations(places, np.zeros(len(times)), 0.005, times=times)
    readings = rf.synthetic_observations(exact.pde, prior.draw(1), sensors, seed=1)
    return rf.Posterior(exact.pde, readings, prior), coarse.pde


def fin(resolution=4):
    from fin_2d import classical_posterior

    exact, coarse = (classical_posterior(SELF, one, 3)[0] for one in (resolution, resolution // 2))
    return exact, coarse.pde


UNAIDED = korendijk, dalem, groundwater, subsurface, advection, rod, base, precise
CASES = {one.__name__: one for one in (*UNAIDED, base_80, heating, fin)}


def measure(name: str, seed: int, has_guides: bool) -> dict:
    import rmhmc_fenics as rf

    posterior, guide = CASES[name]()
    options = QUIET | ({"guide": guide} if has_guides else {})
    first, small = fin(2) if name == "fin" else (posterior, guide)  # a whole set-up would be long
    priming = options | ({"guide": small} if has_guides else {})
    rf.sample(first, rf.AutoHMC(modes=False), 8, 0, **priming).summary()  # compiles and imports
    began = time.process_time()
    summary = rf.sample(posterior, None, 20_000, None, 2, seed, min_ess=400, **options).summary()
    found = {"seconds": time.process_time() - began, "min_ess": round(summary.min_ess)}
    found |= {"phases": [round(one, 1) for one in summary.seconds.values()]}
    found |= {"solves": sum(summary.pde_solves.values())}
    return found | {"guide": getattr(summary, "guide", "")}


def measured_by(code: Path, name: str, seed: int) -> dict:
    command = [sys.executable, __file__, code, "--serve", "--cases", name, "--seeds", str(seed)]
    environment = os.environ | {"PYTHONPATH": str(code)}
    answer = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(answer.splitlines()[-1])


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("release", type=Path, nargs="?", help="without it, today's code alone runs")
    flags.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    flags.add_argument("--seeds", nargs="+", type=int, default=[1])
    flags.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = flags.parse_args()
    for name, seed in ((name, seed) for name in args.cases for seed in args.seeds):
        if args.serve:
            sys.path.insert(0, str(args.release))
            print(json.dumps(measure(name, seed, args.release == ROOT)))
            continue
        print(name, "now", now := measured_by(ROOT, name, seed), flush=True)
        if args.release:
            then = measured_by(args.release.absolute(), name, seed)
            print(
                f"{name} then {then}: {then['seconds'] / now['seconds']:.2f}× as long", flush=True
            )

"""Us, hIPPYlib and a bare DOLFINx loop on the subsurface problem, on one core each, as ratios.

hIPPYlib needs legacy DOLFIN. On Debian 12:

    apt install python3-dolfin python3-matplotlib python3-scipy python3-venv
    /usr/bin/python3 -m venv --system-site-packages peer
    peer/bin/pip install --no-deps hippylib==3.2.0
    ./run python benchmarks/peers.py --peer-python peer/bin/python

Without --peer-python, we are compared with the bare loop instead. Compilation is not timed.
"""

import argparse
import subprocess
import sys
from functools import partial

from mpi4py import MPI

import numpy as np
from shared import QUIET, Peer, interleaved_seconds, report, timed

# isort: split
import paper_multi_parameter as rod
import subsurface
import ufl
from arviz_stats.base import array_stats
from bare import bare_gradient
from dolfinx import fem

import rmhmc_fenics as rf

WANTED_ESS, STEADY_ESS = 400, 200


def baseline(posterior: rf.Posterior, is_rod: bool):
    V, Q, observations = posterior.pde.state_space, posterior.prior.space, posterior.observations
    x, bcs = ufl.SpatialCoordinate(V.mesh)[0], posterior.pde.equations.workspace.dirichlet.bcs

    def bilinear(w, u, v):
        flux = subsurface.residual(w, u, v)
        return flux + 0.1 * x * w * v * ufl.ds if is_rod else flux

    def load(v):
        return (1 - x) * v * ufl.ds if is_rod else fem.Constant(V.mesh, 0.0) * v * ufl.ds

    data = observations.matrix(V), observations.values, observations.noise_std
    evaluate = bare_gradient(V, Q, bilinear, load, bcs, *data)
    ours = posterior.linearize(fem.Function(Q)).gradient().array
    np.testing.assert_allclose(evaluate(), ours, atol=1e-7 * np.abs(ours).max())
    return evaluate


def step_seconds(posterior: rf.Posterior, draws: int, steps: int) -> float:
    """With its share of all that a chain does for each draw."""
    run = rf.sample(posterior, rf.SplitHMC(step_size=0.6, steps=steps), draws, 0, **QUIET)
    return run.seconds["sampling"] / (run.pde_solves["sampling"] / 2)


def against_the_baseline() -> None:
    """In long trajectories, which show the step itself, and in those of the tuned length."""
    for name, posterior, count in (
        ("subsurface", subsurface.make_posterior(), 120),
        ("rod", rod.make_posterior(), 1000),
    ):
        bare = partial(timed, baseline(posterior, name == "rod"), count)
        for steps in (20, 2):
            jobs = {"step": partial(step_seconds, posterior, count // steps, steps), "bare": bare}
            report(
                f"one SplitHMC step of {steps} per draw against the bare gradient, {name}",
                *interleaved_seconds(jobs, 9).values(),
            )


def side_by_side() -> None:
    def seconds(ranks: int) -> float:
        command = ["mpirun", "-n", str(ranks), sys.executable, __file__, "--two-chains"]
        return float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)

    times = interleaved_seconds({"one": partial(seconds, 1), "two": partial(seconds, 2)}, 7)
    report("two chains on two ranks against one rank", *times.values(), unit="s")


def two_chains() -> None:
    posterior, world = subsurface.make_posterior(), MPI.COMM_WORLD
    world.Barrier()
    seconds = timed(lambda: rf.sample(posterior, None, 1000, 400, 2, 1, world, **QUIET))
    if world.rank == 0:
        print(seconds)


def to_laplace() -> rf.Laplace:
    return rf.Laplace(subsurface.make_posterior(), rank=100)


def min_ess(draws: np.ndarray) -> float:
    series = np.transpose(draws)[:, None]
    squares = (series - series.mean(axis=2, keepdims=True)) ** 2
    return min(array_stats.ess(series).min(), array_stats.ess(squares).min())


def against_hippylib(python: str, step: float) -> None:
    posterior = subsurface.make_posterior()
    problem = {"points": posterior.observations.points, "values": posterior.observations.values}
    problem |= {"probes": subsurface.PROBES, "diffusion": subsurface.DIFFUSION}
    problem |= {"reaction": subsurface.REACTION, "noise_std": subsurface.NOISE_STD}
    peer, fit = Peer(python, "hippylib_driver.py", problem), rf.find_map(posterior)
    np.testing.assert_allclose(peer.ask("setup")["misfit"], fit.misfit, rtol=1e-4)
    jobs = {"peer": lambda: peer.ask("setup")["seconds"], "we": partial(timed, to_laplace)}
    setup = interleaved_seconds(jobs, 5)
    report("from nothing to MAP point and Laplace approximation", *setup.values(), unit="s")
    jobs = {
        "peer": lambda: peer.ask("gradient", 4)["seconds"],
        "we": partial(timed, lambda: posterior.linearize(fit.u).gradient(), 40),
    }
    report("misfit gradient", *interleaved_seconds(jobs, 60).values())

    draws, seconds, runs = [], 0.0, []
    peer.ask("chain", step, 500, True)
    while len(runs) < 3 or min_ess(draws) < STEADY_ESS:  # the two take turns
        part = peer.ask("chain", step, 4000, False)
        draws, seconds = draws + part["draws"], seconds + part["seconds"]
        runs.append(rf.sample(posterior, seed=len(runs) + 1, probes=subsurface.PROBES, **QUIET))
        print(f"gpCN, step {step}: {len(draws):,} draws, min ESS {min_ess(draws):.0f}")
        report_waits(runs, min_ess(draws) / seconds, np.median(setup["peer"]))


def report_waits(runs: list[rf.Run], their_rate: float, their_setup: float) -> None:
    rates = np.array([run.summary().min_ess / run.seconds["sampling"] for run in runs])
    costs = [run.pde_solves["sampling"] / run.summary().min_ess for run in runs]
    print(f"The default: {np.median(costs):.1f} solves per min ESS")
    report("min ESS per second", rates, np.array([their_rate]), unit="per s")
    before = np.array([run.seconds["setup"] + run.seconds["warmup"] for run in runs])
    waits = np.array([their_setup + WANTED_ESS / their_rate]), before + WANTED_ESS / rates
    report(f"the whole wait for min ESS {WANTED_ESS}", *waits, unit="s")


if __name__ == "__main__":
    flags = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--peer-python", help="a Python that has hIPPYlib")
    # In long chains it did better than 0.5 and 0.8. Short ones cannot tell them apart.
    flags.add_argument("--step", type=float, default=0.65, help="of its gpCN")
    flags.add_argument("--two-chains", action="store_true", help=argparse.SUPPRESS)
    args = flags.parse_args()
    if args.two_chains:
        two_chains()
    elif args.peer_python:
        against_hippylib(args.peer_python, args.step)
    else:
        against_the_baseline()
        side_by_side()

"""The comparisons of posteriors that take too long for the tests, in standard errors."""

import argparse

from mpi4py import MPI

import numpy as np
from shared import QUIET

# isort: split
import paper_multi_parameter as rod
import paper_two_parameter as two
from arviz_stats.base import array_stats
from fin_2d import classical_posterior
from hard_cases import case
from helpers import errors_off, two_parameter_error

import rmhmc_fenics as rf


def apart(first: np.ndarray, second: np.ndarray) -> float:
    error = array_stats.mcse(second, chain_axis=0, draw_axis=1)
    return errors_off(first, second.mean(axis=(0, 1)), error).max()


def weak_rod() -> None:
    posterior = rod.make_posterior(128, 0.1)
    lifted = rf.sample(posterior, rf.LiftedRMHMC(), 1000, 150, **QUIET).at(rod.PROBES)
    split = rf.sample(posterior, rf.SplitHMC(), 3000, **QUIET).at(rod.PROBES)
    centre = lifted.mean(axis=(0, 1))
    print(
        "weak rod, LiftedRMHMC against SplitHMC at the worst probe: "
        f"means {apart(lifted, split):.1f}, "
        f"variances {apart((lifted - centre) ** 2, (split - centre) ** 2):.1f}"
    )


def hard() -> None:
    for name in ("precise", "contrast"):
        posterior, probes = case(name, 3)
        chosen = rf.sample(posterior, None, 1500, **QUIET).at(probes)
        lifted = rf.sample(posterior, rf.LiftedRMHMC(), 1200, 100, **QUIET).at(probes)
        centre = lifted.mean(axis=(0, 1))
        print(
            f"{name}, the default against LiftedRMHMC: means {apart(chosen, lifted):.1f}, "
            f"variances {apart((chosen - centre) ** 2, (lifted - centre) ** 2):.1f}",
            flush=True,
        )


def ridge() -> None:
    """The samplers that mix slowly there. Several chains keep the standard errors honest."""
    posterior, world = two.make_posterior(two.CASES[3]), MPI.COMM_WORLD
    slow = (rf.SimplifiedRMHMC(0.02, 100), 5000), (rf.SplitHMC(), 2000), (rf.PCN(), 30_000)
    for sampler, draws in slow:
        run = rf.sample(posterior, sampler, draws, chains=4, comm=world, **QUIET)
        error, size = two_parameter_error(run, 3), run.summary().min_ess
        if world.rank == 0:
            print(f"ridge, {type(sampler).__name__}: off by {error:.1f}, min ESS {size:.0f}")


def refinement() -> None:
    """The same readings, inverted on finer and finer meshes of the 2D fin."""
    points, means = [(0.2, 1.4), (0.0, 0.5), (0.0, 2.5), (-1.5, 0.875)], []
    for resolution in (1, 2, 4, 8):
        posterior, _ = classical_posterior(MPI.COMM_SELF, resolution, 2, data_resolution=16)
        draws = rf.sample(posterior, None, 600, 100, probes=points, keep_field=False, **QUIET).at(
            points
        )
        means.append(draws.mean(axis=(0, 1)))
        error = array_stats.mcse(draws, chain_axis=0, draw_axis=1).max()
        print(f"2D fin at resolution {resolution}: means {means[-1].round(3)} ± {error:.3f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (weak_rod, hard, ridge, refinement)}
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in flags.parse_args().parts:
        parts[name]()

"""PDE solves per min ESS in the sampling phase, with no hand tuning: the median of three seeds."""

import argparse
from functools import partial

import numpy as np
from shared import QUIET

# isort: split
import paper_multi_parameter as rod
import paper_two_parameter as two
import subsurface

import rmhmc_fenics as rf

PROBLEMS = {
    "rod": (rod.make_posterior, rod.PROBES),
    "rod-64": (partial(rod.make_posterior, 64), rod.PROBES),
    "rod-16384": (partial(rod.make_posterior, 16384), rod.PROBES),
    "weak-rod": (partial(rod.make_posterior, 128, 0.1), rod.PROBES),
    "ridge": (partial(two.make_posterior, two.CASES[3]), [0.0, 1.0]),
    "subsurface": (subsurface.make_posterior, subsurface.PROBES),
}
# Problem, sampler, draws, warm-up and target.
ROWS = [
    *((name, rf.AutoHMC(), 1000, None, "") for name in ("rod", "subsurface", "ridge", "weak-rod")),
    ("rod", rf.SplitHMC(), 1000, None, "20"),
    ("rod-64", rf.SplitHMC(), 1000, None, "1.5 × the rod's"),
    ("rod-16384", rf.SplitHMC(), 600, 200, "1.5 × the rod's"),
    ("subsurface", rf.SplitHMC(), 1000, None, "35"),
    ("rod", rf.SplitHMC(straighten=False), 1000, None, ""),
    ("subsurface", rf.SplitHMC(straighten=False), 1000, None, ""),
    ("rod", rf.LiftedRMHMC(), 500, 150, "700"),
    ("ridge", rf.LiftedRMHMC(), 1000, None, "150"),
    ("weak-rod", rf.LiftedRMHMC(), 500, 150, "2,000"),
    ("ridge", rf.SplitHMC(), 1500, None, ""),
    ("weak-rod", rf.SplitHMC(), 1000, None, ""),
    ("rod", rf.SimplifiedRMHMC(), 500, 150, ""),
    ("rod", rf.PCN(), 20000, 1000, ""),
    ("ridge", rf.RMHMC(), 500, 150, ""),
]


def measure(posterior, sampler, draws, warmup, probes, seed):
    options = {"probes": probes, "keep_field": False, "guide": False} | QUIET
    run = rf.sample(posterior, sampler, draws, warmup, 1, seed, **options)
    solves, size = run.pde_solves, run.summary().min_ess
    return solves["sampling"] / size, size, solves["setup"], solves["warmup"], run.acceptance_rate


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    flags.add_argument("--sampler", help="the name of one; by default all")
    args = flags.parse_args()
    chosen = [row for row in ROWS if row[0] in args.problems]
    chosen = [row for row in chosen if args.sampler in (None, type(row[1]).__name__)]
    print("| problem | sampler | cost (range) | target | min ESS | set-up | warm-up | accepted |")
    for name, sampler, draws, warmup, target in chosen:
        make, probes = PROBLEMS[name]
        posterior = make()
        results = np.array(
            [measure(posterior, sampler, draws, warmup, probes, s) for s in (1, 2, 3)]
        )
        cost, size, setup, tuning, accepted = np.median(results, axis=0)
        spread = f"{results[:, 0].min():,.0f} to {results[:, 0].max():,.0f}"
        label = type(sampler).__name__ + ", no shear" * (sampler == rf.SplitHMC(straighten=False))
        print(
            f"| {name} | {label} | {cost:,.1f} ({spread}) | {target} | {size:.0f} "
            f"| {setup:,.0f} | {tuning:,.0f} | {accepted:.2f} |",
            flush=True,
        )

"""Simulation-based calibration in full: the truth's rank among the draws must be uniform."""

import argparse

import shared  # noqa: F401

# isort: split
from calibrate import p_values, ranks, ranks_with_all_terms, ranks_with_noise
from helpers import always_followed

import rmhmc_fenics as rf


def samplers(count):
    print("For u(0), u(0.5), u(1) and the misfit")
    family = (rf.AutoHMC(lifted=lifted, modes=False) for lifted in range(3))
    for sampler in (*family, rf.SplitHMC(), rf.LiftedRMHMC()):
        print(sampler, p_values(ranks(sampler, count, 3)).round(3), flush=True)


def levels(count):
    print("With h and the noise level unknown: for u(0), u(1), h, the level and the misfit")
    for cells, sensors, nu in ((3, 12, None), (16, 4, None), (3, 12, 4)):
        found = p_values(ranks_with_noise(None, count, 4, cells, sensors, nu)).round(3)
        print(f"{cells + 1} nodes, {sensors} readings, ν = {nu}", found, flush=True)


def terms(count):
    print("For the five terms of a Noise, the prior's deviation, length and mean, and u(0)")
    for name, cells in {"no guide": None, "a guide of 3 cells for 8": 3}.items():
        with always_followed():
            print(name, p_values(ranks_with_all_terms(count, 4, cells)).round(3), flush=True)


if __name__ == "__main__":
    parts = {one.__name__: one for one in (samplers, levels, terms)}
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--replications", type=int, default=500)
    flags.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    args = flags.parse_args()
    print("p-values of a χ² test of uniformity")
    for part in args.parts:
        parts[part](args.replications)

"""Simulation-based calibration in full: the truth's rank among the draws must be uniform."""

import argparse

import shared  # noqa: F401

# isort: split
from calibrate import p_values, ranks, ranks_with_noise

import rmhmc_fenics as rf

if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--replications", type=int, default=500)
    count = flags.parse_args().replications
    print("p-values of a χ² test of uniformity, for u(0), u(0.5), u(1) and the misfit")
    family = (rf.AutoHMC(lifted=lifted, modes=False) for lifted in range(3))
    for sampler in (*family, rf.SplitHMC(), rf.LiftedRMHMC()):
        print(sampler, p_values(ranks(sampler, count, 3)).round(3), flush=True)
    print("With h and the noise level unknown: for u(0), u(1), h, the level and the misfit")
    for cells, sensors, nu in ((3, 12, None), (16, 4, None), (3, 12, 4)):
        found = ranks_with_noise(None, count, 4, cells, sensors, nu)
        print(
            f"{cells + 1} nodes, {sensors} readings, ν = {nu}", p_values(found).round(3), flush=True
        )

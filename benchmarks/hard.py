"""The default sampler on hard posteriors, in bare forward problems: the median of three truths."""

import argparse
import time

import numpy as np
from shared import QUIET

# isort: split
from hard_cases import CHANGES, bare_forward, case

import rmhmc_fenics as rf


def measure(name, seed, min_ess, sampler=None):
    """Per min ESS while sampling; the whole wait; the min ESS; R-hat; the lifted directions."""
    posterior, probes = case(name, seed)
    bare = bare_forward(posterior)
    rf.sample(posterior, rf.AutoHMC(lifted=3), 10, 0, **QUIET).summary()  # compiles and imports
    rf.sample(posterior, rf.SplitHMC(), 1, 0, **QUIET)
    units, began = [bare()], time.perf_counter()
    run = rf.sample(posterior, sampler, 10**4, chains=2, probes=probes, min_ess=min_ess, **QUIET)
    wait, summary = time.perf_counter() - began, run.summary()
    unit = np.mean([*units, bare()])
    per_ess, lifted = run.seconds["sampling"] / summary.min_ess, run.record.about["choice"]["lifted"]
    return per_ess / unit, wait / unit, summary.min_ess, summary.max_r_hat, lifted


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--cases", nargs="+", choices=CHANGES, default=list(CHANGES))
    flags.add_argument("--seeds", nargs="+", type=int, default=[3, 4, 5])
    args = flags.parse_args()
    print("| case | per min ESS (range) | wait for ESS 400 | min ESS | R-hat | lifted |")
    for name in args.cases:
        costs, waits, sizes, r_hats, lifted = np.transpose([measure(name, s, 400) for s in args.seeds])
        print(
            f"| {name} | {np.median(costs):.0f} ({costs.min():.0f} to {costs.max():.0f}) "
            f"| {np.median(waits):,.0f} | {sizes.min():.0f} | {r_hats.max():.3f} "
            f"| {', '.join(f'{count:.0f}' for count in lifted)} |",
            flush=True,
        )

"""The default sampler on hard posteriors, in bare forward problems: the median of three truths."""

import argparse
import time

import numpy as np
from shared import QUIET

# isort: split
from hard_cases import CHANGES, bare_forward, case

import rmhmc_fenics as rf


def measure(name, seed, min_ess, most_draws, sampler=None):
    """Per min ESS while sampling; the whole wait; the min ESS; R-hat; the lifted directions."""
    posterior, probes = case(name, seed)
    bare = bare_forward(posterior)
    rf.sample(posterior, rf.AutoHMC(lifted=3), 10, 0, **QUIET).summary()  # compiles and imports
    rf.sample(posterior, rf.SplitHMC(), 1, 0, **QUIET)
    units, spent, began = [], [], time.perf_counter()

    def yardstick(w, u):
        """The unit is timed between the draws, since a machine's speed changes."""
        start = time.perf_counter()
        if len(spent) % 10 == 0:
            bare(2)
            units.append(bare(20))
        spent.append(time.perf_counter() - start)
        return 0.0

    options = {"probes": probes, "min_ess": min_ess, "quantities": {"yardstick": yardstick}}
    run = rf.sample(posterior, sampler, most_draws, chains=2, **options, **QUIET)
    wait, summary = time.perf_counter() - began - sum(spent), run.summary()
    per_ess, unit = (run.seconds["sampling"] - sum(spent[1:])) / summary.min_ess, np.mean(units)
    lifted = run.record.findings.choice.lifted
    return per_ess / unit, wait / unit, summary.min_ess, summary.max_r_hat, lifted


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--cases", nargs="+", choices=CHANGES, default=list(CHANGES))
    flags.add_argument("--seeds", nargs="+", type=int, default=[3, 4, 5])
    flags.add_argument("--min-ess", type=int, default=400)
    flags.add_argument("--draws", type=int, default=10_000, help="the most, per chain")
    args = flags.parse_args()
    print("| case | per min ESS (range) | whole wait | min ESS | R-hat | lifted |")
    for name in args.cases:
        costs, waits, sizes, r_hats, lifted = np.transpose(
            [measure(name, s, args.min_ess, args.draws) for s in args.seeds]
        )
        print(
            f"| {name} | {np.median(costs):.0f} ({costs.min():.0f} to {costs.max():.0f}) "
            f"| {np.median(waits):,.0f} | {sizes.min():.0f} | {r_hats.max():.3f} "
            f"| {', '.join(f'{count:.0f}' for count in lifted)} |",
            flush=True,
        )

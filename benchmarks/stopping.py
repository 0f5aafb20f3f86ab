"""Whether stopping at min_ess keeps the coverage of 95% intervals, over many runs."""

import argparse

from shared import QUIET

# isort: split
import numpy as np
from paper_two_parameter import CASES, make_posterior

import rmhmc_fenics as rf

if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--runs", type=int, default=200)
    count, posterior = flags.parse_args().runs, make_posterior(CASES[2])
    runs = [
        rf.sample(posterior, None, 5000, chains=2, seed=seed, min_ess=100, probes=[0.0], **QUIET)
        for seed in range(count)
    ]
    long = rf.sample(posterior, rf.SplitHMC(), 40_000, seed=count, probes=[0.0], **QUIET).at([0.0])
    rows = [next(iter(run.summary().table.values())) for run in runs]
    covered = [abs(row["mean"] - long.mean()) < 1.96 * row["mcse_mean"] for row in rows]
    intervals = [np.quantile(run.at([0.0]), [0.025, 0.975]) for run in runs]
    held = [np.mean((low < long) & (long < high)) for low, high in intervals]
    print(f"mean ± 1.96 Monte Carlo errors holds the true mean in {np.mean(covered):.1%} of runs")
    print(f"the 95% intervals hold {np.mean(held):.1%} of the posterior on average")
    print(f"draws per chain: {np.quantile([run.draws for run in runs], [0, 0.5, 1])}")

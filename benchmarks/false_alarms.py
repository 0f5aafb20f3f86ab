"""How often a well-specified problem gets a warning about its data. Truths are prior draws."""

import argparse
from collections import Counter

import shared  # noqa: F401

# isort: split
import numpy as np
from helpers import SELF, left_facets, sample, unit_space
from measured_rod import PRIOR, heated_rod
from scipy import stats

import rmhmc_fenics as rf
from rmhmc_fenics.reports import data_warnings


def problems():
    level, x = stats.loguniform(0.02, 0.5), np.arange(10, 70, 4)
    rod, rod_prior = heated_rod(SELF), PRIOR | {"flux": stats.lognorm(0.3, scale=18)}
    for name, options in {"Gaussian": {}, "Student": {"degrees_of_freedom": 4}}.items():
        yield f"rod, inferred {name}", rod, rod_prior, rf.PointObservations(x, x, level, **options)
    yield "rod, relative", rod, rod_prior, rf.PointObservations(x, x, 0.01, relative=True)

    V = unit_space(2, 8)
    field, points = rf.GaussianPrior.matern(V, 0.4, 0.5), np.random.default_rng(0).random((20, 2))
    for name, noise in {"given": 0.02, "inferred": stats.loguniform(0.005, 0.1)}.items():
        pde = rf.thermal_fin(V, left_facets(V), h=float)
        prior = {"log_k": field, "h": stats.lognorm(0.5)}
        yield f"field and h, {name}", pde, prior, rf.PointObservations(points, np.ones(20), noise)


def false_alarms(pde, prior, sensors, seed):
    rng = np.random.default_rng(seed)
    laws = prior | ({"noise_std": sensors.noise_std} if sensors.noise.level_prior else {})
    truth = {
        name: law.rvs(random_state=rng) if hasattr(law, "rvs") else law.draw(seed)
        for name, law in laws.items()
    }
    readings = rf.synthetic_observations(pde, truth, sensors, seed=seed)
    run = sample(rf.Posterior(pde, readings, prior), None, 60, 40, seed=seed)
    return [" ".join(warning.split()[:5]) for warning in data_warnings.reasons(run.record)]


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--replications", type=int, default=200)
    count = flags.parse_args().replications
    for name, *problem in problems():
        found = [false_alarms(*problem, seed) for seed in range(count)]
        kinds = Counter(kind for kinds in found for kind in kinds)
        print(f"{name}: {sum(map(bool, found))} of {count} runs", dict(kinds), flush=True)

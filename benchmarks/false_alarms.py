"""How often a well-specified problem gets a warning about its data. Truths are prior draws."""

import argparse
from collections import Counter

import shared  # noqa: F401

# isort: split
import numpy as np
from calibrate import LEVELS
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

    V, x, times = unit_space(1, 24), np.repeat(np.linspace(0, 1, 6), 8), np.tile(np.arange(8.0), 6)
    pde = rf.thermal_fin(V, left_facets(V), biot=1.0)
    field = rf.GaussianPrior.matern(V, 0.4, 0.5)
    for name, noise in {
        "given": rf.Noise(**LEVELS),
        "inferred": rf.Noise(**{term: stats.lognorm(0.7, scale=x) for term, x in LEVELS.items()}),
    }.items():
        sensors = rf.PointObservations(x, x, noise, times=times)
        yield f"loggers, {name}", pde, {"u": field}, sensors
    laws = {"std": rf.pc_std(1.0), "correlation_length": rf.pc_length(0.25, 1)}
    x = np.linspace(0, 1, 20)
    yield "inferred prior", pde, {"u": laws}, rf.PointObservations(x, x, 0.005)


def false_alarms(pde, prior, sensors, seed):
    rng = np.random.default_rng(seed)
    noise = sensors.noise.stated
    levels = {noise.names[term]: getattr(noise, term) for term in noise.priors}
    truth, prior = {}, dict(prior)
    for name, law in (prior | levels).items():
        if isinstance(law, dict):  # the laws of a Matérn field's deviation and length
            prior[name] = rf.GaussianPrior.matern(pde.state_space, **law)
            drawn = {key: one.rvs(random_state=rng) for key, one in law.items()}
            law = rf.GaussianPrior.matern(pde.state_space, **drawn)
        truth[name] = law.rvs(random_state=rng) if hasattr(law, "rvs") else law.draw(seed)
    readings = rf.synthetic_observations(pde, truth, sensors, seed=seed)
    run = sample(rf.Posterior(pde, readings, prior), None, 60, 40, seed=seed)
    return [" ".join(warning.split()[:5]) for warning in data_warnings.reasons(run.record)]


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--replications", type=int, default=200)
    flags.add_argument("--only", default="", help="a word in the names of the problems to run")
    args = flags.parse_args()
    for name, *problem in (one for one in problems() if args.only in one[0]):
        found = [false_alarms(*problem, seed) for seed in range(args.replications)]
        kinds = Counter(kind for kinds in found for kind in kinds)
        print(f"{name}: {sum(map(bool, found))} of {len(found)} runs", dict(kinds), flush=True)

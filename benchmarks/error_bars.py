"""Sensors' errors and inferred priors: whether their error bars hold, and what they cost.

The pumping tests need other people's data in ../shared/measured.
"""

import argparse
import json
import time

import numpy as np
from shared import QUIET, ROOT

# isort: split
import hydraulic_tomography
import measured_cases
from hard_cases import square
from scipy import stats
from support.campaign import read_campaign

import rmhmc_fenics as rf


def lauswiesen(tests, infers_prior=False):
    campaign = read_campaign(measured_cases.FOLDER / "lauswiesen")
    return hydraulic_tomography.posterior_of(campaign, list(campaign.rates)[:tests], infers_prior)


def forecasts(args):
    """Each of Lauswiesen's tests from the other three."""
    posterior = lauswiesen(4, args.infer_prior)
    for sampling in [{}, {"resample": True, "progress": False}][: 1 + args.resample]:
        found = rf.cross_validate(posterior, "experiment", **sampling)
        print(
            f"{'sampled again' if sampling else 'linearised'}: {found.share:.1%} in bands of "
            f"{1e3 * found.width:.1f} mm, log score {found.log_score:.2f}",
            *found.warnings,
            flush=True,
        )


def wait(args):
    """Three of Lauswiesen's tests, to a min ESS of 200."""
    for seed in args.seeds:
        posterior, began = lauswiesen(3, args.infer_prior), time.perf_counter()
        summary = rf.sample(posterior, draws=args.draws, seed=seed, min_ess=200, **QUIET).summary()
        minutes = (time.perf_counter() - began) / 60
        print(f"min ESS {summary.min_ess:.0f} in {minutes:.1f} minutes", summary.title, flush=True)


def dalem(args):
    """Offsets and drift, beside the reference's moments of the logarithms."""
    file = ROOT.parent / "shared" / "reference" / "measured.json"
    expected = json.loads(file.read_text())["dalem_with_offsets_and_drift"]
    for seed in args.seeds:
        run = rf.sample(measured_cases.dalem(), draws=2000, seed=seed, **QUIET)
        logs = [np.log(run.quantities[name]) for name in expected]
        means, deviations = np.transpose([list(one.values()) for one in expected.values()])
        off = np.abs([np.mean(logs, axis=(1, 2)) - means, np.std(logs, axis=(1, 2)) - deviations])
        print(
            "means within {:.2f} deviations, and deviations within {:.2f};".format(
                *(off / deviations).max(axis=1)
            ),
            f"{run.pde_solves['sampling'] / run.summary().min_ess:.1f} solves per min ESS",
            flush=True,
        )


def with_inferred_prior(posterior):
    std, length = stats.lognorm(0.5), stats.lognorm(0.5, scale=0.5)
    prior = rf.GaussianPrior.matern(posterior.pde.parameter_space, std, length)
    return rf.Posterior(posterior.pde, posterior.observations, prior)


def per_effective_draw(posterior, probes, draws):
    """Seconds, and PDE solves."""
    run = rf.sample(posterior, draws=draws, probes=probes, **QUIET)
    return np.array([run.seconds["sampling"], run.pde_solves["sampling"]]) / run.summary().min_ess


def priors(args):
    """The base case of hard.py with an inferred deviation and length, beside its given prior."""
    for seed in args.seeds:
        given, probes = square(seed + 2)
        old, new = (
            per_effective_draw(p, probes, 2000) for p in (given, with_inferred_prior(given))
        )
        print(
            f"{new[0] / old[0]:.1f} times the time; {new[1]:.0f} and {old[1]:.0f} solves",
            flush=True,
        )


def meshes(args):
    """The same with the inferred prior, on ever finer meshes and with the same readings."""
    readings = square(3, cells=args.data_cells)[0].observations
    for cells in (20, 40, 80):
        own, probes = square(3, cells=cells)
        posterior = with_inferred_prior(rf.Posterior(own.pde, readings, own.prior))
        print(f"{cells}²: {per_effective_draw(posterior, probes, 1000)[1]:.0f} solves", flush=True)


if __name__ == "__main__":
    parts = {one.__name__: one for one in (forecasts, wait, dalem, priors, meshes)}
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("part", choices=parts)
    flags.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    flags.add_argument("--draws", type=int, default=4000, help="the most, for the wait")
    flags.add_argument(
        "--infer-prior", action="store_true", help="Lauswiesen's deviation and length"
    )
    flags.add_argument("--resample", action="store_true", help="forecast by sampling again too")
    flags.add_argument("--data-cells", type=int, default=20, help="of the truth, for the meshes")
    arguments = flags.parse_args()
    parts[arguments.part](arguments)

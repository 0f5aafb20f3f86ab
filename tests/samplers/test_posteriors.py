"""Whole runs against the reference posteriors, judged in Monte Carlo standard errors."""

import numpy as np
import pytest
import subsurface
from helpers import errors_off, reference, sample, slow, two_parameter_error
from paper_multi_parameter import PROBES
from paper_multi_parameter import make_posterior as make_rod
from paper_two_parameter import CASES, make_posterior

import rmhmc_fenics as rf


@pytest.mark.parametrize("number", [slow(1), 2, slow(3)])
@pytest.mark.parametrize(
    ("kind", "acceptances"),
    [(rf.SimplifiedRMMALA, (0.53, 0.68, 0.47)), (rf.RMMALA, (0.33, 0.50, 0.15))],
)
def test_langevin_at_the_papers_steps(kind, acceptances, number):
    run = sample(make_posterior(CASES[number]), kind(CASES[number].mala_step), 8000)
    assert two_parameter_error(run, number) < 4
    accepted = run.to_arviz()["sample_stats"]["acceptance_rate"].values
    # The reference rates are from chains of 5000, with errors like this one's.
    assert errors_off(accepted, acceptances[number - 1], 0.015) < 4


@pytest.mark.parametrize("number", CASES)
@pytest.mark.parametrize("kind", [rf.SimplifiedRMHMC, rf.RMHMC])
def test_hmc_accepts_nearly_all_at_the_papers_steps_and_costs_no_more(kind, number):
    run = sample(make_posterior(CASES[number]), kind(CASES[number].hmc_step, 100), 12, 0)
    assert run.to_arviz()["sample_stats"]["acceptance_rate"].mean() > 0.97
    per_draw = run.pde_solves["sampling"] / 12
    assert per_draw == 200 if kind is rf.SimplifiedRMHMC else 5100 * per_draw < 42_476_480 / 4


@pytest.mark.parametrize(
    ("number", "sampler", "draws"),
    [
        slow(1, rf.SimplifiedRMHMC(0.1, 20), 1200),
        (2, rf.SimplifiedRMHMC(0.2, 10), 1500),
        slow(1, rf.RMHMC(0.3, 6), 600),
        (2, rf.RMHMC(0.4, 4), 600),
        slow(3, rf.RMHMC(0.2, 8), 600),
        slow(1, rf.SplitHMC(), 6000),  # a shorter chain underrates the skewed squares' error
        (2, rf.SplitHMC(), 1500),
        *((number, rf.LiftedRMHMC(), 800) for number in CASES),
        (2, rf.AutoHMC(lifted=0), 1500),
        (3, rf.AutoHMC(), 800),
        slow(1, rf.PCN(), 15000),
        (2, rf.PCN(), 15000),
    ],
    ids=str,
)
def test_two_parameter_moments(number, sampler, draws):
    run = sample(make_posterior(CASES[number]), sampler, draws, 200)
    assert two_parameter_error(run, number) < 4


def test_too_few_quadrature_points_give_the_wrong_moments():
    right = make_posterior(CASES[3])
    V = right.prior.space
    root = np.flatnonzero(V.mesh.geometry.x[:, 0] == 0)
    crude = rf.Posterior(
        rf.thermal_fin(V, root, quadrature_degree=1), right.observations, right.prior
    )
    assert two_parameter_error(sample(crude, rf.LiftedRMHMC(), 800, 100), 3) > 4


def probe_errors(run, name):
    """Of the means and of the variances."""
    expected = {key: np.array(value) for key, value in reference(name).items()}
    draws, error = run.at(expected["probe_points"]), expected["mean_mcse_at_probes"]
    mean, std = expected["posterior_mean_at_probes"], expected["posterior_std_at_probes"]
    of_squares = errors_off((draws - mean) ** 2, std**2, 2**0.5 * std * error)
    return errors_off(draws, mean, error).max(), of_squares.max()


@pytest.mark.parametrize(
    ("sampler", "draws", "warmup"),
    [
        (rf.SimplifiedRMHMC(0.1, 16), 300, 30),
        (rf.SimplifiedRMHMC(0.1, 16, "fisher"), 200, 30),
        slow(rf.SimplifiedRMHMC(0.1, 16, "hessian"), 200, 30),
        (rf.LiftedRMHMC(), 300, 60),
        (rf.AutoHMC(lifted=4, modes=False), 300, 60),
        slow(rf.PCN(), 15000, 1000),
    ],
    ids=str,
)
def test_the_rods_moments(rod, sampler, draws, warmup):
    run = sample(rod, sampler, draws, warmup, probes=PROBES, keep_field=False)
    assert max(probe_errors(run, "rod")) < 4


def test_the_default_sampler_on_the_rod_is_right_cheap_and_gives_no_warning(rod):
    run = sample(rod, chains=2, probes=PROBES)
    summary = run.summary()
    assert max(probe_errors(run, "rod")) < 4
    assert run.pde_solves["sampling"] / summary.min_ess < 20
    assert summary.warnings == []


def test_a_prior_twice_as_strong_misses_the_rods_moments():
    assert max(probe_errors(sample(make_rod(alpha=20.0), draws=500, warmup=100), "rod")) > 4


def test_the_subsurface_moments():
    run = sample(subsurface.make_posterior(), draws=1000, warmup=200)
    assert max(probe_errors(run, "subsurface")) < 4


def test_the_split_step_does_not_shrink_with_the_mesh_but_the_leapfrogs_does():
    split = rf.SplitHMC(step_size=0.3, steps=5, straighten=False)
    plain = rf.SimplifiedRMHMC(0.3, 5)
    coarse, fine = make_rod(64), make_rod(2048)
    assert sample(coarse, plain, 60, 10).acceptance_rate > 0.7
    assert sample(fine, plain, 20, 0).acceptance_rate == 0
    assert sample(fine, split, 60, 30).acceptance_rate > 0.7


def test_a_lifted_step_costs_the_same_on_any_mesh():
    sampler = rf.LiftedRMHMC(rank=8, step_size=0.4, steps=2)
    coarse, fine = (sample(make_rod(n), sampler, 20, 10).pde_solves["sampling"] for n in (64, 1024))
    assert fine == pytest.approx(coarse, rel=0.25)

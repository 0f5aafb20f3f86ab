"""AutoHMC: its choice, its shared warm-up, stopping at a min ESS, modes, and the evidence."""

import numpy as np
import pytest
from helpers import errors_off, sample, unit_fin, unit_space
from killing import assert_same_bits, interrupt_after
from scipy import stats
from ufl import dx

import rmhmc_fenics as rf
from rmhmc_fenics.approximation.gaussian import LocalGaussian

LINE = unit_space(1, 1)


def formula(of, names, value, noise_std):
    """One reading of a formula of standard normal scalars."""
    pde = rf.PDE(
        lambda w, p, v: (w - of(*(p[n] for n in names))) * v * dx, LINE, dict.fromkeys(names, float)
    )
    return rf.Posterior(
        pde, rf.PointObservations([0], [value], noise_std), dict.fromkeys(names, stats.norm())
    )


def two_wells(a):
    return (a + 1.0) * (a - 0.8) * (1 + (a + 1.0) ** 2 / 2)


def by_quadrature(noise_std):
    """Of `two_wells` read as 0: the log evidence, and the weight of a > 0."""
    a = np.linspace(-3, 3, 6001)
    levels = noise_std.ppf(np.arange(0.005, 1, 0.01)) if hasattr(noise_std, "ppf") else [noise_std]
    density = stats.norm.pdf(a) * np.mean(
        [stats.norm.pdf(two_wells(a), 0, s) for s in levels], axis=0
    )
    return np.log(density.sum() * 1e-3), density[a > 0].sum() / density.sum()


@pytest.mark.parametrize(
    ("noise_std", "lifted"),
    [(0.05, None), (stats.lognorm(0.3, scale=0.05), 1)],
    ids=["given", "inferred, lifted"],
)
def test_modes_of_unequal_weight_and_width_get_their_weights(noise_std, lifted):
    run = sample(formula(two_wells, "a", 0.0, noise_std), rf.AutoHMC(lifted=lifted), 800)
    log_evidence, weight = by_quadrature(noise_std)
    assert errors_off(1.0 * (run.quantities["a"] > 0), weight) < 4 and 0.2 < weight < 0.4
    assert any("has 2 modes" in warning for warning in run.summary().warnings)
    found = run.log_evidence()
    assert abs(found.value - log_evidence) < 4 * found.standard_error < 0.1


def test_they_do_not_without_the_jumps_determinant(monkeypatch):
    monkeypatch.setattr(LocalGaussian, "log_volume", lambda *_: 0.0)
    run = sample(formula(two_wells, "a", 0.0, 0.05), None, 800)
    assert errors_off(1.0 * (run.quantities["a"] > 0), by_quadrature(0.05)[1]) > 4


def test_a_field_that_is_read_as_its_square_has_both_signs():
    V = unit_space(1, 12)
    pde = rf.PDE(lambda w, u, v: (w - u**2) * v * dx, V)
    readings = rf.PointObservations(np.linspace(0, 1, 9), np.ones(9), 0.02)
    run = sample(rf.Posterior(pde, readings, rf.GaussianPrior.matern(V, 1.0, 2.0)), None, 300)
    assert errors_off(1.0 * (run.at([0.5]) > 0), 0.5) < 4


def test_the_evidence_of_a_linear_problem_with_correlated_noise():
    V = unit_space(1, 4)
    prior, x = rf.GaussianPrior(V, 1, 1), np.array([0, 0.5, 1])
    noise, values = 0.01 * (np.eye(3) + 0.5), np.array([0.3, -0.2, 0.6])
    readings = rf.PointObservations(x, values, noise_covariance=noise)
    run = sample(
        rf.Posterior(rf.PDE(lambda w, u, v: (w - u) * v * dx, V), readings, prior), None, 200
    )
    neighbours, ends = np.eye(5, k=1) + np.eye(5, k=-1), np.diag([1.0, 2, 2, 2, 1])
    covariance = np.linalg.inv(4 * (ends - neighbours) + (2 * ends + neighbours) / 24)[::2, ::2]
    found = run.log_evidence()
    assert (
        abs(found.value - stats.multivariate_normal.logpdf(values, cov=covariance + noise))
        < 4 * found.standard_error + 1e-6
    )
    assert found.standard_error < 0.05


@pytest.fixture(scope="module")
def ring():
    return sample(
        formula(lambda a, b, c: a**2 + b**2 + (c - 0.1) ** 2, "abc", 2.0, 1e-3), None, 200
    )


def test_a_thin_curved_posterior_gets_a_moving_metric_and_says_so(ring):
    assert "follows the position in the best-informed direction" in str(ring.summary())
    assert ring.pde_solves["sampling"] / ring.summary().min_ess < 300


def test_an_evidence_that_cannot_be_trusted_is_warned_of(ring):
    with pytest.warns(rf.SamplingWarning, match="cannot be trusted"):
        assert ring.log_evidence().standard_error == np.inf


def test_a_nearly_gaussian_one_gets_none_and_a_short_warmup(small_rod):
    chosen = sample(small_rod, None, 10, chains=2).record.findings.choice
    assert chosen.lifted == 0 and chosen.warmup < 200


@pytest.mark.parametrize("warmup", [0, 1, 7, 45, 300])
def test_a_given_warmup_is_kept_to(warmup):
    run = sample(formula(lambda a: a, "a", 0.0, 1.0), None, 3, warmup, 2)
    assert run.record.findings.choice.warmup == warmup and run.complete


@pytest.mark.filterwarnings("ignore::rmhmc_fenics.SamplingWarning")
def test_a_run_stops_at_its_min_ess_in_the_same_place_after_interruptions(tmp_path, monkeypatch):
    posterior, call = (
        formula(two_wells, "a", 0.0, 0.05),
        {"draws": 5000, "chains": 2, "min_ess": 150},
    )
    whole = sample(posterior, path=tmp_path / "whole", **call)
    assert whole.complete and 75 < whole.draws < 500
    assert min(row["ess_bulk"] for row in whole.summary().table.values()) >= 150
    for transitions in (30, 25, 200, 60):  # at the end of a stage, within one, and while sampling
        interrupt_after(monkeypatch, transitions)
        sample(posterior, path=tmp_path / "parts", **call)
        monkeypatch.undo()
    assert sample(posterior, path=tmp_path / "parts", **call).draws == whole.draws
    assert_same_bits(tmp_path / "whole", tmp_path / "parts")
    np.testing.assert_array_equal(sample(posterior, **call).quantities["a"], whole.quantities["a"])
    loaded = rf.load(tmp_path / "whole")
    assert loaded.complete and str(loaded.summary()) == str(whole.summary())


def test_a_run_that_does_not_reach_it_says_so():
    run = sample(unit_fin(1, 4), draws=60, min_ess=1000)
    assert run.draws == 60 and "before min_ess=1000" in run.summary().warnings[0]


def test_the_progress_shows_the_ess(capsys):
    sample(unit_fin(1, 4), min_ess=60, progress=True)
    assert " of 60" in capsys.readouterr().err

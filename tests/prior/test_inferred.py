"""Matérn fields whose deviation, length and mean are inferred."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from helpers import errors_off, sample, slow, unit_space
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from ufl import dx

import rmhmc_fenics as rf
from rmhmc_fenics.approximation.conditional import Rescaling
from rmhmc_fenics.prior.projection import Projection
from rmhmc_fenics.prior.stretching import Stretching
from rmhmc_fenics.samplers.kernels.straightening import Straightening

WIDE = stats.lognorm(0.5)


def root_of(whitening):
    return whitening.factor.apply(whitening.latent.identity())


@settings(max_examples=12)
@given(
    st.sampled_from([(1, 12), (2, 4)]),
    st.sampled_from([("P", 1), ("P", 2), ("DG", 0)]),
    st.sampled_from([None, 0.8, 3.0]),
    st.sampled_from(["robin", "neumann"]),
    st.floats(0.6, 2.5),
)
def test_at_any_values_it_is_the_prior_that_is_given_them(size, element, nu, boundary, length):
    Q, options = unit_space(*size, element), {"smoothness": nu, "boundary": boundary}
    inferred = rf.GaussianPrior.matern(Q, WIDE, WIDE, mean=stats.norm(), **options)
    values = {"std": 0.7, "correlation_length": length, "mean": -3.0}
    own, plain = inferred.given(values), rf.GaussianPrior.matern(Q, **values, **options).whitening
    np.testing.assert_allclose(root_of(own), root_of(plain), atol=1e-6)
    np.testing.assert_array_equal(own.mean, plain.mean)

    functionals = np.random.default_rng(0).normal(size=(3, len(own.mean)))
    usual = {"std": 1.3, "correlation_length": 0.9, "mean": 1.0}
    seen = Projection(inferred, usual, inferred.given(usual).factor.apply_transpose(functionals))
    rows = own.factor.apply_transpose(functionals)
    np.testing.assert_allclose(seen.rows(values), rows, atol=2e-3 * np.abs(rows).max())
    np.testing.assert_allclose(seen.covariance(values), rows @ rows.T, atol=2e-3 * (rows**2).sum())
    np.testing.assert_allclose(seen.shift(values), -4 * functionals.sum(axis=1), atol=1e-3)


@given(st.floats(1e-6, 1e6), st.integers(1, 3), st.floats(0.001, 0.5))
def test_penalised_complexity_priors_keep_their_two_statements(bound, dimension, chance):
    std, length = rf.pc_std(bound, chance), rf.pc_length(bound, dimension, chance)
    assert [std.sf(bound), length.cdf(bound)] == pytest.approx([chance, chance])
    # Both σ and ρ^(-d/2) are exponential.
    tails = [std.sf(2 * bound), length.cdf(bound / 2 ** (2 / dimension))]
    assert tails == pytest.approx([chance**2, chance**2])


class ReadDirectly:
    """A field on a line 3 km long is read at 15 of its nodes, so its marginal is in closed form."""

    LAWS = rf.pc_std(40.0), rf.pc_length(300.0, 1, 0.2), stats.norm(280, 30)
    NAMES = "u_std", "u_correlation_length", "u_mean"

    def __init__(self, cells=28, noise=2.0):
        self.V, self.noise = unit_space(1, cells), noise
        self.V.mesh.geometry.x[:] *= 3000
        self.x = np.linspace(0, 3000, 15)
        self.values = 300 + 20 * np.sin(self.x / 300) + np.random.default_rng(0).normal(0, 2, 15)
        prior = rf.GaussianPrior.matern(self.V, *self.LAWS[:2], mean=self.LAWS[2])
        pde = rf.PDE(lambda w, u, v: (w - u) * v * dx, self.V)
        self.posterior = rf.Posterior(pde, rf.PointObservations(self.x, self.values, noise), prior)

    def grid(self):
        """The scores of a grid, and the posterior's weight at each, from priors that are given."""
        axes = np.linspace(-2, 4.5, 53), np.linspace(-2, 1.5, 43), np.linspace(-3, 4, 57)
        std, lengths, means = (
            law.ppf(special.ndtr(x)) for law, x in zip(self.LAWS, axes, strict=True)
        )
        nodes = np.abs(self.V.tabulate_dof_coordinates()[:, :1] - self.x).argmin(axis=0)
        logs = np.empty([len(axis) for axis in axes])
        for j, length in enumerate(lengths):
            root = root_of(rf.GaussianPrior.matern(self.V, 1.0, length).whitening)[:, nodes]
            for i, deviation in enumerate(std):
                law = stats.multivariate_normal(
                    cov=deviation**2 * root.T @ root + self.noise**2 * np.eye(15)
                )
                logs[i, j] = law.logpdf(self.values - means[:, None])
        scores = np.array(list(itertools.product(*axes)))
        weights = np.exp(logs.ravel() - np.sum(scores**2, axis=1) / 2)
        return (
            scores,
            weights / weights.sum(),
            np.log(weights.sum() * np.prod([x[1] - x[0] for x in axes]) / (2 * np.pi) ** 1.5),
        )

    def scores_of(self, values):
        pairs = zip(self.LAWS, self.NAMES, strict=True)
        return np.stack([special.ndtri(law.cdf(values[name])) for law, name in pairs], axis=-1)


@pytest.fixture(scope="module")
def direct():
    problem = ReadDirectly()
    return problem, *problem.grid()


def errors_of(run, direct):
    problem, scores, weights, _ = direct
    mean, drawn = weights @ scores, problem.scores_of(run.quantities)
    features = [np.concatenate([x, (x - mean) ** 2], axis=-1) for x in (drawn, scores)]
    return errors_off(features[0], weights @ features[1])


@pytest.mark.filterwarnings("ignore::rmhmc_fenics.SamplingWarning")
@pytest.mark.parametrize("sampler", [None, rf.AutoHMC(lifted=4), slow(rf.SplitHMC())], ids=str)
def test_a_field_that_is_read_directly_matches_quadrature(direct, sampler):
    run = sample(direct[0].posterior, sampler, 500, 60)
    assert errors_of(run, direct).max() < 4 and run.summary().min_ess > 150
    if sampler is None:
        evidence = run.log_evidence()
        assert abs(evidence.value - direct[3]) < 4 * evidence.standard_error < 1


def test_it_does_not_if_the_length_changes_the_deviation(direct, monkeypatch):
    stretch = Stretching.to
    monkeypatch.setattr(Stretching, "to", lambda one, x: replace(stretch(one, x), scale=one.scale))
    assert errors_of(sample(direct[0].posterior, None, 300, 60), direct).max() > 4


def test_find_map_and_laplace_take_the_marginals_peak(direct):
    problem, scores, weights, _ = direct
    fit, deviations = (
        rf.find_map(problem.posterior),
        np.sqrt(np.cov(scores.T, aweights=weights).diagonal()),
    )
    assert (np.abs(problem.scores_of(fit.parameters) - scores[weights.argmax()]) < 0.1).all()
    laplace = rf.Laplace(problem.posterior, fit)
    drawn = {n: [laplace.draw(seed, name=n) for seed in range(100)] for n in problem.NAMES}
    np.testing.assert_allclose(problem.scores_of(drawn).std(axis=0), deviations, rtol=0.35)
    # Whatever the hyperparameters are, a draw fits the readings.
    fields = np.array(
        [problem.posterior.linearize(laplace.draw(seed)).prediction for seed in range(30)]
    )
    assert np.abs(fields - problem.values).max() < 10


def errors_on_a_curved_sheet():
    """One cell's u + u³ is read precisely, so the deviation's posterior needs one integral."""
    Q, law = unit_space(1, 2, ("DG", 0)), stats.lognorm(0.7)
    pde = rf.PDE(lambda w, u, v: (w - u - u**3) * v * dx, Q)
    readings = rf.PointObservations([0.25], [2.0], 0.8)
    run = sample(
        rf.Posterior(pde, readings, rf.GaussianPrior.matern(Q, law, 2.0)),
        rf.AutoHMC(lifted=1),
        1200,
    )
    u, std = np.linspace(-2, 3, 1001)[:, None], law.ppf(np.arange(0.5, 1000) / 1000)
    unit = rf.GaussianPrior.matern(Q, 1.0, 2.0).std().x.array[0]
    weights = stats.norm.pdf(u, 0, unit * std) * stats.norm.pdf(2.0, u + u**3, 0.8)
    expected = [np.sum(weights * x) / weights.sum() for x in (np.log(std), u, u**2)]
    cell = run.at([0.25])[..., 0]
    return errors_off(np.stack([np.log(run.quantities["u_std"]), cell, cell**2], -1), expected)


def test_a_lifted_chain_is_carried_along_its_sheet():
    assert errors_on_a_curved_sheet().max() < 4


def test_it_is_not_without_the_change_of_volume(monkeypatch):
    monkeypatch.setattr(Rescaling, "log_determinant", 0.0)
    monkeypatch.setattr(Straightening, "log_determinant", lambda *_: 0.0)
    assert errors_on_a_curved_sheet().max() > 4


def test_a_sampler_without_a_linearised_problem_is_exact_too():
    V, law = unit_space(1, 4), stats.lognorm(0.7)
    pde, unit = rf.PDE(lambda w, u, v: (w - u) * v * dx, V), rf.GaussianPrior.matern(V, 1.0, 0.5)
    posterior = rf.Posterior(
        pde, rf.PointObservations([0.5], [4.0], 1.5), rf.GaussianPrior.matern(V, law, 0.5)
    )
    run, std = (
        sample(posterior, rf.PCN(around="prior"), 3000, 100),
        law.ppf(np.arange(0.5, 500) / 500),
    )
    weights = stats.norm.pdf(4.0, 0, np.hypot(std * np.median(unit.std().x.array), 1.5))
    assert errors_off(np.log(run.quantities["u_std"]), weights @ np.log(std) / weights.sum()) < 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"std": stats.norm(1, 0.1)}, "std's distribution must be of positive"),
        ({"correlation_length": stats.uniform(-1, 3)}, "correlation_length's distribution must"),
        ({"correlation_length": [WIDE]}, "one distribution, for all axes"),
        ({"correlation_length": WIDE, "modes": 3}, "only std can be inferred"),
        ({"mean": stats.poisson(3)}, "mean is a discrete"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        rf.GaussianPrior.matern(unit_space(1, 4), **{"std": 1, "correlation_length": 1} | changes)

"""The MAP point, the metrics and the Gaussian approximation."""

import numpy as np
import pytest
import subsurface
import toy
import ufl
from helpers import SELF, reference, sample, unit_space, values_at
from hypothesis import given
from hypothesis import strategies as st
from paper_two_parameter import CASES, make_posterior

import rmhmc_fenics as rf
from rmhmc_fenics.approximation.newton_cg import Preconditioner
from rmhmc_fenics.approximation.spectrum import MetricRecipe
from rmhmc_fenics.core.layout import Layout

pytestmark = pytest.mark.filterwarnings("ignore:The rank is too low")


def test_the_rods_map_point_and_eigenvalues(rod):
    expected, fit = reference("rod"), rf.find_map(rod)
    assert fit.converged and 0 < fit.pde_solves < 300
    assert fit.misfit == pytest.approx(expected["misfit_at_map"], rel=1e-5)
    assert fit.prior_term == pytest.approx(expected["prior_term_at_map"], rel=1e-5)
    found = values_at(fit.u, expected["probe_points"])
    np.testing.assert_allclose(found, expected["map_at_probes"], rtol=1e-5)
    exact = rf.Laplace(rod, fit, metric="fisher").eigenvalues
    np.testing.assert_allclose(exact[:35], expected["fisher_eigenvalues_at_map"], rtol=1e-5)


def test_the_papers_one_pass_costs_forty_solves_and_more_work_is_more_accurate(rod):
    fit, exact = rf.find_map(rod), np.array(reference("rod")["fisher_eigenvalues_at_map"])
    paper = rf.Laplace(rod, fit, 20, oversampling=0, passes=1)
    assert paper.pde_solves == 40 + 2
    np.testing.assert_allclose(paper.eigenvalues[:5], exact[:5], rtol=0.02)
    errors = [
        1 - rf.Laplace(rod, fit, 10, oversampling=extra, passes=passes).eigenvalues[9] / exact[9]
        for extra, passes in ((0, 1), (5, 1), (5, 2))
    ]
    assert errors[0] > errors[1] > errors[2] > 0


def test_hippylibs_values_for_the_subsurface_problem():
    expected, posterior = reference("subsurface"), subsurface.make_posterior()
    fit = rf.find_map(posterior)
    assert fit.misfit == pytest.approx(expected["misfit_at_map"], rel=1e-6)
    assert fit.prior_term == pytest.approx(expected["prior_term_at_map"], rel=1e-6)
    with pytest.warns(rf.SamplingWarning, match="rank is too low"):
        found = rf.Laplace(posterior, fit, rank=20).eigenvalues
    np.testing.assert_allclose(found, expected["fisher_eigenvalues_at_map"], rtol=1e-3)


@pytest.mark.parametrize("number", CASES)
def test_the_two_parameter_map_points(number):
    fit = rf.find_map(make_posterior(CASES[number]))
    np.testing.assert_allclose(
        fit.u.x.array, reference("two_parameter")[number - 1]["map"], atol=2e-6
    )


def test_a_start_where_the_gradient_vanishes_is_not_taken_for_the_minimum():
    pde = rf.PDE(lambda w, u, v: (w - u**2) * v * ufl.dx, unit_space(1, 4))
    prior = rf.GaussianPrior(pde.parameter_space, 1, 2)
    fit = rf.find_map(rf.Posterior(pde, rf.PointObservations([0.5], [1.0], 0.01), prior))
    assert fit.converged and fit.misfit < 1e-3


def test_a_search_that_is_cut_short_says_so(small_rod):
    with pytest.warns(rf.SamplingWarning, match="did not converge.*after 1 iterations"):
        assert not rf.find_map(small_rod, max_iterations=1).converged


class TestLinearProblem:
    """With u in the source the posterior is Gaussian, and known."""

    @pytest.fixture
    def problem(self):
        V = unit_space(1, 12)
        pde = rf.PDE(lambda w, u, v: (0.01 * w.dx(0) * v.dx(0) + w * v - u * v) * ufl.dx, V)
        noise = 0.01 * (np.eye(3) + 0.5)
        observations = rf.PointObservations(
            [0.1, 0.45, 0.8], [1.0, -1.0, 0.5], noise_covariance=noise
        )
        posterior = rf.Posterior(pde, observations, rf.GaussianPrior(V, 1, 1, mean=0.3))
        u, columns = posterior.prior.mean(), []
        for unit in np.eye(13):
            u.x.array[:] = unit
            columns.append(posterior.linearize(u).prediction)
        reads, root = np.array(columns).T, posterior.prior.whitening.factor.apply(np.eye(13))
        prior = root.T @ root
        gain = prior @ reads.T @ np.linalg.inv(reads @ prior @ reads.T + noise)
        mean = 0.3 + gain @ (observations.values - 0.3 * reads.sum(axis=1))
        return posterior, mean, np.sqrt(np.diag(prior - gain @ reads @ prior))

    @pytest.mark.parametrize("metric", ["low_rank", "fisher", "hessian"])
    def test_laplace_is_the_posterior(self, problem, metric):
        posterior, mean, std = problem
        laplace = rf.Laplace(posterior, metric=metric)
        np.testing.assert_allclose(laplace.mean().x.array, mean, atol=1e-8)
        np.testing.assert_allclose(laplace.std().x.array, std, rtol=1e-8)

    def test_laplace_draws_and_the_chain_have_its_moments(self, problem):
        posterior, mean, std = problem
        laplace, count = rf.Laplace(posterior), 2000
        nodes = posterior.prior.space.tabulate_dof_coordinates()[:, 0]
        independent = np.array([laplace.draw(seed).x.array for seed in range(count)])
        run = sample(posterior, rf.PCN(1.0), count, 0)  # independent, since the Gaussian is exact
        assert run.acceptance_rate == 1
        for draws in (independent, run.at(nodes)[0]):
            assert np.abs((draws.mean(axis=0) - mean) / std).max() < 4 / np.sqrt(count)
            assert np.abs(draws.std(axis=0) / std - 1).max() < 4 / np.sqrt(2 * count)

    def test_its_derivatives_pass_although_they_are_constant(self, problem):
        assert rf.check_derivatives(problem[0])


def test_an_indefinite_hessian_is_refused():
    saddle = toy.Quadratic([-3.0], [[0.0, 0.0]], [np.eye(2)])
    with pytest.raises(ValueError, match="Hessian is not positive definite"):
        MetricRecipe("hessian").build(saddle.point([0, 0]))


@given(size=st.integers(1, 12), count=st.integers(1, 12), seed=st.integers(0, 99))
def test_the_exact_metric_and_its_woodbury_inverse(size, count, seed):
    target = toy.random_quadratic(size, count, seed)
    point = target.point(np.ones(size))
    metric = MetricRecipe("fisher").build(point)
    dense = np.eye(size) + point.jacobian.T @ point.jacobian
    np.testing.assert_allclose(metric.power(1, np.eye(size)), dense, atol=1e-10)
    np.testing.assert_allclose(metric.power(-1, dense), np.eye(size), atol=1e-10)
    assert metric.log_determinant() == pytest.approx(np.linalg.slogdet(dense).logabsdet)
    informed = np.sqrt(metric.values)[:, None] * metric.vectors
    np.testing.assert_allclose(metric.readings @ point.jacobian, informed, atol=1e-10)


def test_the_automatic_rank_grows_until_little_is_missed():
    exact = 1e4 * np.arange(1, 401) ** -3.0
    target = toy.Quadratic(np.zeros(400), np.diag(exact**0.5), np.zeros((1, 400, 400)))
    metric = MetricRecipe().build(target.point(np.zeros(400)))
    assert 22 < len(metric.values) < 200
    relative = metric.power(-0.5, metric.power(-0.5, np.diag(1 + exact)).T)
    assert np.linalg.eigvalsh(relative)[[0, -1]] == pytest.approx(1, abs=0.3)


@given(size=st.integers(2, 8), blocks=st.integers(1, 3), seed=st.integers(0, 1000))
def test_the_preconditioner_is_definite_and_inverts_its_latest_hessian(size, blocks, seed):
    rng, memory = np.random.default_rng(seed), Preconditioner(Layout.even(SELF, size))
    for _ in range(blocks):
        root, rows = rng.normal(size=(size, size)), rng.normal(size=(size // 2, size))
        hessian = np.eye(size) + root @ root.T
        directions = np.linalg.solve(np.linalg.cholesky(rows @ hessian @ rows.T), rows)
        memory.learn(directions, directions @ hessian)
    inverse = np.array([memory.apply(unit) for unit in np.eye(size)])
    np.testing.assert_allclose(directions @ hessian @ inverse, directions, atol=1e-9)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-9)
    assert np.linalg.eigvalsh(inverse).min() > 0

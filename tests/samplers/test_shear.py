"""The change of variables that straightens the posterior for SplitHMC."""

import numpy as np
import pytest
import toy
from helpers import SELF, errors_off, sample, unit_fin
from hypothesis import given
from hypothesis import strategies as st
from paper_multi_parameter import PROBES
from pde_kinds import KINDS

import rmhmc_fenics as rf
from rmhmc_fenics.approximation import shear as shears


def fitted(target, **options):
    return toy.set_up(rf.SplitHMC(), target, **options).modes[0].shear


def jacobian(shear, y):
    def moved(values):
        return shear.apply(shear.layout.vector(values))[0].array_r.copy()

    # Central differences are exact for a quadratic.
    return np.array([moved(y + step) - moved(y - step) for step in np.eye(len(y))]).T / 2


@given(size=st.integers(2, 7), count=st.integers(1, 7), seed=st.integers(0, 1000))
def test_any_fitted_shear_keeps_volumes_and_pulls_gradients_back(size, count, seed):
    target = toy.random_quadratic(size, count, seed, curvature=1.0)
    shear = fitted(target, **toy.ALWAYS_SHEARED)
    y = 3 * np.random.default_rng(seed).normal(size=size)
    slopes = shear.apply(target.layout.vector(y))[1]
    assert np.linalg.det(jacobian(shear, y)) == pytest.approx(1, abs=1e-7)
    np.testing.assert_allclose(shear.pull_back(slopes, np.eye(size)), jacobian(shear, y), atol=1e-9)


def test_a_parabola_becomes_the_straight_line_of_its_closed_form():
    # f = 100 (z₁ + z₀²), so the most probable z₁ given z₀ is -z₀² · 10⁴/(1 + 10⁴).
    target = toy.Quadratic([0.0], [[0.0, 100.0]], [[[200.0, 0.0], [0.0, 0.0]]])
    z, _ = fitted(target).apply(target.layout.vector(np.array([1.5, 0.0])))
    np.testing.assert_allclose(z.array_r, [1.5, -2.25 * 1e4 / (1 + 1e4)], atol=1e-4)


@pytest.mark.parametrize(
    "target",
    [
        toy.random_quadratic(6, 3, seed=0, curvature=0.0),
        toy.Quadratic([-10.0], [[0.01, 0.0]], [5.0 * np.eye(2)]),
        toy.Quadratic([-22.5], [[0.01, 0.0]], [5.0 * np.eye(2)]),
        toy.Quadratic([-40, 0], [[0.01, 0], [0, 1.1]], [20 * np.eye(2), np.zeros((2, 2))]),
        toy.banana(wall=0.5),
        toy.Quadratic([0.1], [[0.1, 0.1]], [0.1 * np.eye(2)]),
    ],
    ids=["Gaussian", "ring", "wide ring", "ring with two readings", "a solve fails", "weak data"],
)
def test_there_is_none_where_it_cannot_help(target):
    assert len(fitted(target).tensor) == 0


def moments_off(target, draws):
    chain, _ = toy.walk(rf.SplitHMC(), target, draws, **toy.ALWAYS_SHEARED)
    return errors_off(toy.features(chain), toy.exact_features(target)).max()


def test_a_repeated_eigenvalue_does_not_lift_the_limit_on_moved_directions():
    target = toy.random_quadratic(24, 22, seed=0, curvature=0.1)
    target.offset, target.linear = np.zeros(22), np.eye(22, 24) * np.array([[9], [7], *[[5]] * 20])
    assert len(fitted(target, **toy.ALWAYS_SHEARED).tensor) == 2


def test_the_moments_are_right_only_if_it_is_triangular(monkeypatch):
    target = toy.Quadratic([-0.5, 0.2], [[0.1, 3], [1.5, 0]], [[[4, 1], [1, 0]], [[0, 0], [0, 0]]])
    assert len(fitted(target, **toy.ALWAYS_SHEARED).tensor) == 2
    assert moments_off(target, 8000) < 4
    monkeypatch.setattr(shears, "_LEAST_GAP", -np.inf)
    assert moments_off(target, 8000) > 4


@pytest.mark.parametrize("name", ["fin", *KINDS])
def test_second_derivatives_are_the_slopes_of_the_gradients(name):
    target = (unit_fin(2, 4) if name == "fin" else KINDS[name](SELF)).target()
    point, rng = target.anchor_at_prior_mean(), np.random.default_rng(0)
    weights = rng.normal(size=(2, len(point.residual)))
    directions = rng.normal(size=(3, target.layout.size))

    def gradients(z):
        return point.target.at(target.layout.vector(z)).pull(weights).gradients() @ directions.T

    slopes = np.stack([gradients(1e-3 * a) - gradients(-1e-3 * a) for a in directions], 1) / 2e-3
    _, second = point.second_derivatives(point.pull(weights), directions)
    np.testing.assert_allclose(second, slopes, atol=1e-4 * np.abs(slopes).max())


@pytest.mark.slow
def test_it_makes_the_rod_cheaper(rod):
    runs = [sample(rod, rf.SplitHMC(straighten=on), 1500, probes=PROBES) for on in (True, False)]
    straight, curved = (run.pde_solves["sampling"] / run.summary().min_ess for run in runs)
    assert straight < 0.8 * curved

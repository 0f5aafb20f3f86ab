"""Loose solves shape proposals, and leave the posterior as it is."""

from contextlib import nullcontext

import numpy as np
import pytest
import toy
from helpers import (
    as_if_large,
    errors_off,
    left_facets,
    sample,
    unit_fin,
    unit_space,
)
from pde_kinds import POINTS, held_left
from scipy import stats
from ufl import ds, dx, exp, grad, inner

import rmhmc_fenics as rf
from rmhmc_fenics.posterior import whitened
from rmhmc_fenics.samplers.integrators.dynamics import PhasePoint, State
from rmhmc_fenics.samplers.integrators.leapfrog import Leapfrog
from rmhmc_fenics.samplers.kernels import trajectories
from rmhmc_fenics.samplers.kernels.kernel import ChainState

FIXED = rf.SplitHMC(step_size=0.4, steps=3)


class Sloppy(toy.Quadratic):
    """The banana, whose loose solves are wrong by a good part of the noise."""

    def __init__(self):
        banana = toy.banana()
        super().__init__(banana.offset, banana.linear, banana.quadratic)
        self.wrong = toy.Quadratic(banana.offset + 0.7, banana.linear, banana.quadratic)
        self.wrong.with_fidelity = lambda _: self.wrong

    def loose_rtol(self, point):
        return 0.1

    def at(self, position, solved=None):
        return self.wrong.at(position) if self.fidelity.rtol else super().at(position)


@pytest.mark.parametrize("has_exact_ends", [True, False])
def test_wrong_forces_keep_the_moments_if_the_ends_are_exact(has_exact_ends, monkeypatch):
    if not has_exact_ends:
        monkeypatch.setattr(Leapfrog, "step", Leapfrog.guided_step)
    chain, _ = toy.walk(rf.SplitHMC(step_size=0.25, steps=4, straighten=False), Sloppy(), 3000)
    error = errors_off(toy.features(chain), toy.exact_features(toy.banana())).max()
    assert (error < 4) == has_exact_ends


def test_a_loose_trajectory_runs_back_to_its_start(monkeypatch):
    monkeypatch.setattr(whitened, "_LOOSE_ERROR", 1.0)
    with as_if_large():
        target = unit_fin(2, 16).target()
        (gaussian,) = toy.set_up(FIXED, target).modes
        dynamics = FIXED.recipe().dynamics(target, gaussian)
        state, trajectory = dynamics.state(gaussian.centre), trajectories.Trajectory(0.4, 4)
        start = dynamics.draw_momentum(state, toy.RandomStream(1, toy.Purpose.TRANSITION))
        end = trajectories._follow(dynamics, start, trajectory, 0).end
        flipped = PhasePoint(end.state, -1.0 * end.momentum, end.energy)
        back = trajectories._follow(dynamics, flipped, trajectory, 0).end
    assert gaussian.rtol > 1e-3
    np.testing.assert_allclose(back.state.place.array, state.place.array, atol=1e-10)


def radiating():
    V = unit_space(2, 16)

    def residual(w, u, v):
        return (exp(u) * (1 + w**2) * inner(grad(w), grad(v)) - v) * dx + w**4 * v * ds

    pde = rf.PDE(residual, V, V, [held_left(V, 0.5)], quadrature_degree=3)
    prior = rf.GaussianPrior.matern(V, 0.3, 0.5)
    return rf.Posterior(
        pde, rf.synthetic_observations(pde, prior.draw(1), POINTS, 0.01, seed=0), prior
    )


def in_kelvin():
    """Readings of 300 K to a millikelvin, where a solve's digits go to the offset."""
    V = unit_space(2, 16)
    root, points = left_facets(V), 0.01 * np.random.default_rng(0).random((6, 2))
    V.mesh.geometry.x[:] *= 0.01
    pde = rf.thermal_fin(V, root, flux=1e3, h=float, ambient=293.15)
    prior = {
        "log_k": rf.GaussianPrior.matern(V, 0.2, 0.01, mean=np.log(200)),
        "h": stats.lognorm(0.01, scale=150),
    }
    truth = {"log_k": prior["log_k"].draw(1), "h": 150.0}
    return rf.Posterior(pde, rf.synthetic_observations(pde, truth, points, 1e-3, seed=0), prior)


@pytest.mark.parametrize("make", [lambda: unit_fin(2, 16), radiating, in_kelvin])
def test_the_chain_stays_near_that_of_exact_solves_and_records_exact_values(make):
    runs, sampler = [], rf.SplitHMC(step_size=0.4, steps=3, straighten=False)
    for context in (nullcontext, as_if_large):
        with context():
            runs.append(sample(posterior := make(), sampler, 8, 0))
            target = posterior.target()
            assert (target.loose_rtol(target.anchor_at_prior_mean()) > 0) == (len(runs) == 2)
    direct, loose = (run.record.read("predictions/readings") for run in runs)
    noise = posterior.observations.noise_std
    assert runs[0].acceptance_rate > 0.5
    assert 0 < np.abs((loose - direct) / noise).max() < 0.05
    exact = posterior.predict(runs[1], posterior.observations.points)
    assert np.abs((loose - exact) / noise).max() < 1e-5


def test_a_users_tolerance_is_kept():
    with as_if_large():
        posterior = unit_fin(2, 16, petsc_options={"ksp_rtol": 1e-10})
        target = posterior.target()
        assert target.loose_rtol(target.anchor_at_prior_mean()) == 0


def test_no_loose_result_reaches_an_exact_point_or_a_chain():
    with as_if_large():
        exact = unit_fin(2, 16).target().anchor_at_prior_mean()
        target, position = exact.target, exact.target.layout.vector(0.3)
        loose = target.loosened(0.01).at(position)
        loose.gradient()
        first, second = loose.on(target), target.at(position)
        first.loosened(0.01).gradient()
        assert loose.potential != first.potential == second.potential
        np.testing.assert_array_equal(first.gradient().array_r, second.gradient().array_r)
        with pytest.raises(AssertionError, match="needs full solves"):
            ChainState(0, None, None, State(loose))

"""Reversibility, volume and energy, on closed-form targets."""

import numpy as np
import pytest
import toy
from hypothesis import given
from hypothesis import strategies as st

import rmhmc_fenics as rf
from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.samplers.integrators import lifted_leapfrog
from rmhmc_fenics.samplers.integrators.dynamics import TIGHT, PhasePoint, Tolerances
from rmhmc_fenics.samplers.integrators.geometry import Geometry

HAMILTONIAN = {
    "leapfrog": rf.SimplifiedRMHMC(metric="fisher"),
    "split": rf.SplitHMC(straighten=False),
    "split and sheared": rf.SplitHMC(),
    "generalised": rf.RMHMC(),
    "lifted": rf.LiftedRMHMC(rank=2),
    "lifted on one of two readings": rf.LiftedRMHMC(rank=1),
    "lifted on one, the Laplace metric on the other": rf.AutoHMC(lifted=1, modes=False),
}
each_integrator = pytest.mark.parametrize("name", HAMILTONIAN)


def launched(name, seed=0):
    target, sampler = toy.random_quadratic(3, 2, seed), HAMILTONIAN[name]
    gaussian = toy.set_up(sampler, target, **toy.ALWAYS_SHEARED).modes[0]
    free = gaussian.without_leading(getattr(sampler, "lifted", 0))
    dynamics = sampler.recipe().dynamics(target, free)
    dynamics._tolerances = TIGHT
    state = dynamics.state(gaussian.centre + target.layout.vector(np.array([0.2, -0.1, 0.3])))
    return target, dynamics, dynamics.draw_momentum(state, RandomStream(seed, Purpose.TRANSITION))


def follow(dynamics, phase, size, steps):
    for _ in range(steps):
        phase = dynamics.step(phase, size)
    return phase


def canonical(phase, dynamics):
    """(z, p), or (z, G⁻¹p) for a constant G, which has the same volume."""
    z, momentum = phase.state.coordinates().array_r, phase.momentum
    if isinstance(momentum, lifted_leapfrog.Lifted):
        return np.r_[z, lifted_metric(phase.state, dynamics) @ momentum.z]
    return np.r_[z, np.asarray(momentum)]


def lifted_metric(state, dynamics):
    return (
        np.linalg.inv(dynamics._free.covariance(np.eye(3)))
        + state.normals.gradients.T @ state.normals.gradients
    )


def from_canonical(target, dynamics, like, both):
    state, p = dynamics.state(target.layout.vector(both[:3])), both[3:]
    if isinstance(like.momentum, lifted_leapfrog.Lifted):
        velocity = np.linalg.solve(lifted_metric(state, dynamics), p)
        return PhasePoint(
            state,
            lifted_leapfrog.Lifted(velocity, -state.normals.gradients @ velocity),
            0,
        )
    return PhasePoint(
        state, p if isinstance(like.momentum, np.ndarray) else target.layout.vector(p), 0
    )


@each_integrator
@given(seed=st.integers(0, 1000), size=st.floats(0.01, 0.1))
def test_flipping_the_momentum_leads_back(name, seed, size):
    target, dynamics, start = launched(name, seed)
    flip = np.repeat([1, -1], 3)
    end = canonical(follow(dynamics, start, size, 4), dynamics)
    back = follow(dynamics, from_canonical(target, dynamics, start, flip * end), size, 4)
    assert np.abs(end - canonical(start, dynamics)).max() > 1e-3
    np.testing.assert_allclose(
        flip * canonical(back, dynamics), canonical(start, dynamics), atol=1e-5
    )


@each_integrator
def test_a_negative_step_undoes_a_step(name):
    _, dynamics, start = launched(name)
    back = dynamics.step(dynamics.step(start, 0.2), -0.2)
    np.testing.assert_allclose(canonical(back, dynamics), canonical(start, dynamics), atol=1e-5)
    assert back.energy == pytest.approx(start.energy, abs=1e-5)


@each_integrator
def test_volume_is_preserved(name):
    target, dynamics, start = launched(name)
    dynamics._tolerances = Tolerances(1e-13, 1e-12)

    def flow(both):
        return canonical(
            follow(dynamics, from_canonical(target, dynamics, start, both), 0.2, 3), dynamics
        )

    here = canonical(start, dynamics)
    jacobian = np.array([flow(here + h) - flow(here - h) for h in 1e-5 * np.eye(6)]) / 2e-5
    assert np.linalg.det(jacobian) == pytest.approx(1, abs=1e-6)


def energy_order(name):
    _, dynamics, start = launched(name)
    errors = [abs(follow(dynamics, start, 0.8 / n, n).energy - start.energy) for n in (32, 64)]
    return np.log2(errors[0] / errors[1])


@each_integrator
def test_the_energy_error_is_of_second_order(name):
    assert energy_order(name) == pytest.approx(2, abs=0.05)


def test_without_the_log_determinants_gradient_it_is_not(monkeypatch):
    whole = toy.Point.curvature
    monkeypatch.setattr(toy.Point, "curvature", lambda at, rows, a, y: whole(at, rows, 0 * a, y))
    assert energy_order("lifted") < 0.5


def test_both_full_integrators_follow_the_same_geodesic():
    target, lifted, start = launched("lifted")
    _, dense, like = launched("generalised")
    same_start = from_canonical(target, dense, like, canonical(start, lifted))
    ends = follow(lifted, start, 0.005, 100), follow(dense, same_start, 0.005, 100)
    np.testing.assert_allclose(*(canonical(end, lifted) for end in ends), atol=5e-4)


def test_the_split_integrator_is_exact_for_a_gaussian():
    target = toy.random_quadratic(30, 5, seed=1, curvature=0.0)
    _, moves = toy.walk(rf.SplitHMC(step_size=1.3, steps=2, adapt_metric=False), target, 50, 0)
    assert min(move.chance for move in moves) > 1 - 1e-6


@pytest.mark.parametrize("name", ["leapfrog", "generalised", "lifted"])
def test_momenta_have_the_metric_as_covariance(name):
    target, dynamics, start = launched(name)
    noise, count = RandomStream(0, Purpose.TRANSITION), 4000
    draws = np.array(
        [canonical(dynamics.draw_momentum(start.state, noise), dynamics)[3:] for _ in range(count)]
    )
    point = start.state.point if name != "leapfrog" else target.at(dynamics._gaussian.centre)
    metric = np.eye(3) + point.jacobian.T @ point.jacobian
    momenta = draws @ metric if name == "leapfrog" else draws
    error = np.sqrt((np.outer(metric.diagonal(), metric.diagonal()) + metric**2) / count)
    assert (np.abs(momenta.T @ momenta / count - metric) < 4 * error).all()
    assert (np.abs(np.eye(3) - metric) > 4 * error).any(), "the identity must not pass"


def test_christoffel_symbols_match_their_closed_form():
    target = toy.random_quadratic(3, 2, seed=2)
    point = target.point([0.3, 0.1, -0.4])
    geometry = Geometry.at(point)
    # For a graph's metric, Γᵏᵢⱼ = G⁻¹ₖₘ Σₗ Jₗₘ ∂ᵢ∂ⱼfₗ.
    symbols = np.einsum("km,lm,lij->kij", geometry.inverse, point.jacobian, target.quadratic)
    np.testing.assert_allclose(
        geometry.christoffel_trace(), np.tensordot(symbols, geometry.inverse)
    )


@pytest.mark.parametrize("sampler", [rf.RMHMC(), rf.LiftedRMHMC(rank=2)], ids=["dense", "lifted"])
def test_a_long_step_fails_by_kind_or_else_reverses(sampler):
    kinds = set()
    for seed in range(300):
        target = toy.random_quadratic(3, 2, seed // 30, curvature=2.0)
        if seed % 30 == 0:
            (gaussian,) = toy.set_up(sampler, target).modes
        dynamics, centre = sampler.recipe().dynamics(target, gaussian), gaussian.centre
        state = dynamics.state(centre)
        start = dynamics.draw_momentum(state, RandomStream(seed, Purpose.TRANSITION))
        try:
            with np.errstate(all="ignore"):
                end = dynamics.step(start, 1.2)
        except StepError as error:
            kinds.add(error.kind)
        else:
            back = dynamics.step(end, -1.2).state.point.position
            np.testing.assert_allclose(back.array_r, centre.array_r, atol=1e-4)
    assert kinds >= {Failure.NOT_CONVERGED, Failure.NOT_REVERSIBLE}

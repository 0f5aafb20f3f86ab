"""Every sampler reaches a closed-form target's moments, and a broken one does not."""

import numpy as np
import pytest
import toy
from helpers import errors_off

import rmhmc_fenics as rf
from rmhmc_fenics.core.errors import Failure
from rmhmc_fenics.samplers.integrators import langevin, lifted_leapfrog
from rmhmc_fenics.samplers.integrators.dynamics import PhasePoint
from rmhmc_fenics.samplers.kernels import trajectories


def worst_error(sampler, target, draws):
    chain, moves = toy.walk(sampler, target, draws)
    return errors_off(toy.features(chain), toy.exact_features(target)).max(), moves


@pytest.mark.parametrize(
    ("sampler", "draws"),
    [
        (rf.SimplifiedRMMALA(), 8000),
        (rf.RMMALA(), 8000),
        (rf.SimplifiedRMHMC(), 3000),
        (rf.SimplifiedRMHMC(steps=5, metric="hessian"), 3000),
        (rf.RMHMC(), 1200),
        (rf.SplitHMC(), 3000),
        (rf.SplitHMC(straighten=False), 3000),
        (rf.LiftedRMHMC(), 1500),
        (rf.LiftedRMHMC(rank=1), 1500),
        (rf.AutoHMC(lifted=0), 3000),
        (rf.AutoHMC(lifted=1), 4000),
        (rf.AutoHMC(lifted=2), 1000),
        (rf.PCN(), 20000),
        (rf.PCN(around="prior"), 20000),
    ],
    ids=str,
)
def test_moments_with_tuned_steps(sampler, draws):
    error, moves = worst_error(sampler, toy.banana(), draws)
    assert error < 4
    assert np.mean([move.chance for move in moves]) > sampler.recipe().options.acceptance - 0.2


TOO_LONG = rf.SplitHMC(step_size=0.8, steps=2, adapt_metric=False, straighten=False)


def test_retries_keep_the_moments():
    error, moves = worst_error(TOO_LONG, toy.banana(4.0), 20000)
    assert error < 4
    assert np.mean([move.steps > 2 for move in moves]) > 0.1


def one_way_retries():
    """How many moves of a retried trajectory the same rule would not make backwards."""
    target, trajectory, count = toy.banana(4.0), trajectories.Trajectory(0.8, 2, retries=2), 0
    (gaussian,) = toy.set_up(TOO_LONG, target).modes
    dynamics = TOO_LONG.recipe().dynamics(target, gaussian)
    state = dynamics.state(gaussian.centre)
    for seed in range(500):
        start = dynamics.draw_momentum(state, toy.RandomStream(seed, toy.Purpose.TRANSITION))
        move = trajectories.transition(
            dynamics, state, toy.RandomStream(seed, toy.Purpose.TRANSITION), trajectory
        )
        if move.accepted:
            level, end = first_that_works(dynamics, start, trajectory)
            flipped = PhasePoint(end.state, -1.0 * end.momentum, end.energy)
            count += first_that_works(dynamics, flipped, trajectory)[0] != level
        state = move.state
    return count


def first_that_works(dynamics, start, trajectory):
    ends = (trajectories._follow(dynamics, start, trajectory, level).end for level in range(3))
    return next((level, end) for level, end in enumerate(ends) if end is not None)


def test_a_retry_counts_only_if_the_way_back_needs_it_too(monkeypatch):
    assert one_way_retries() == 0
    follow = trajectories._follow

    def forward_only(*args, direction=1, **kwargs):
        return (
            follow(*args, **kwargs)
            if direction > 0
            else trajectories._Try(None, 0, Failure.DIVERGED)
        )

    monkeypatch.setattr(trajectories, "_follow", forward_only)
    assert one_way_retries() > 0


def test_without_the_metropolis_test_the_moments_are_wrong(monkeypatch):
    monkeypatch.setattr(
        trajectories, "acceptance_probability", lambda start, end: float(end is not None)
    )
    assert worst_error(rf.PCN(0.5), toy.banana(), 5000)[0] > 4


def test_langevin_without_its_determinant_is_wrong(monkeypatch):
    def phase(state, noise):
        return PhasePoint(state, noise, state.point.potential + noise.dot(noise) / 2)

    monkeypatch.setattr(langevin, "_phase", phase)
    assert worst_error(rf.SimplifiedRMMALA(0.8), toy.banana(), 24000)[0] > 4


@pytest.mark.parametrize(
    ("sampler", "draws"),
    [(rf.LiftedRMHMC(step_size=0.5, steps=3), 1500), (rf.AutoHMC(lifted=1), 4000)],
)
def test_lifting_without_its_determinant_is_wrong(monkeypatch, sampler, draws):
    whole = lifted_leapfrog.LiftedLeapfrog._phase

    def phase(self, state, momentum):
        right = whole(self, state, momentum)
        return PhasePoint(state, right.momentum, right.energy - state.log_volume)

    monkeypatch.setattr(lifted_leapfrog.LiftedLeapfrog, "_phase", phase)
    assert worst_error(sampler, toy.banana(), draws)[0] > 4


@pytest.mark.parametrize("sampler", [rf.SplitHMC(step_size=0.3, steps=3), rf.PCN(0.6)], ids=str)
def test_a_failed_solve_is_a_counted_rejection(sampler):
    error, moves = worst_error(sampler, toy.banana(wall=0.5), 4000)
    failed = [move for move in moves if move.failure is Failure.SOLVE_FAILED]
    assert failed and not any(move.accepted for move in failed)
    assert error < 4


def test_nothing_adapts_after_warmup():
    chain, states = toy.started(rf.SplitHMC(), toy.banana(), 100), []
    for iteration in range(150):
        chain.advance(iteration, toy.RandomStream(1, toy.Purpose.TRANSITION, iteration))
        state = chain.snapshot()
        states.append((state.facts, {name: a.tolist() for name, a in state.shared.items()}))
    assert states[98] != states[99] == states[149]


def test_the_length_follows_a_direction_that_is_wider_than_the_metric_says():
    # The mode's metric knows the ring's width, but not how long it is.
    ring = toy.Quadratic([-10.0], [[0.01, 0.0]], [5.0 * np.eye(2)])
    _, moves = toy.walk(rf.SplitHMC(adapt_metric=False), ring, 100, 400)
    assert np.mean([move.steps * move.step_size for move in moves]) > 2.5


def test_pcn_warms_up_where_a_gradient_cannot_be_had(monkeypatch):
    gradient = toy.Point.gradient

    def fragile(point):
        if point.position.array_r[0] > 0.8:
            raise rf.SolveError("no adjoint here")
        return gradient(point)

    monkeypatch.setattr(toy.Point, "gradient", fragile)
    assert worst_error(rf.PCN(), toy.banana(), 20000)[0] < 4

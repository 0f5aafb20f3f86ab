"""The implicit integrator of full RMHMC (Girolami and Calderhead 2011)."""

import itertools

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point, Target
from rmhmc_fenics.samplers.integrators.dynamics import TIGHT, Dynamics, PhasePoint, Tolerances
from rmhmc_fenics.samplers.integrators.geometry import Geometry, solve

_MOST_ITERATIONS = 12  # Newton's method converges in a few, or the step is too long


class GeneralisedLeapfrog(Dynamics[Geometry, np.ndarray]):
    """Newton's method solves both implicit equations, and each step is checked to reverse."""

    def __init__(self, target: Target, tolerances: Tolerances = TIGHT) -> None:
        self._tolerances = tolerances
        self._target, self._layout = target, target.layout
        self._identity = np.eye(target.layout.size)

    def state(self, coordinates: PETSc.Vec, solved: Point | None = None) -> Geometry:
        return Geometry.at(self._target.at(coordinates, solved))

    def draw_momentum(
        self, state: Geometry, stream: RandomStream
    ) -> PhasePoint[Geometry, np.ndarray]:
        values, vectors = np.linalg.eigh(state.metric)
        root = vectors * np.sqrt(values) @ vectors.T
        return _phase(state, root @ stream.normal(self._layout.size))

    def step(
        self, phase: PhasePoint[Geometry, np.ndarray], size: float
    ) -> PhasePoint[Geometry, np.ndarray]:
        start = phase.state
        middle = self._implicit_kick(start, phase.momentum, size)
        end = self._implicit_drift(start, middle, size)
        velocity = end.inverse @ middle
        force = end.gradient + end.volume_gradient - end.derivative @ velocity @ velocity / 2
        momentum = middle - size / 2 * force

        # The equations can have several solutions, and Newton may find another on the way back.
        try:
            miss = self._implicit_kick(end, -momentum, size) + middle
            returns = (
                self._tolerances.returned(miss @ end.inverse @ miss)
                and self._implicit_drift(end, -middle, size, goal=start) is start
            )
        except StepError:
            returns = False
        if not returns:
            raise StepError("The step does not reverse.", Failure.NOT_REVERSIBLE)
        return _phase(end, momentum)

    def _implicit_kick(self, state: Geometry, momentum: np.ndarray, size: float) -> np.ndarray:
        explicit = momentum - size / 2 * (state.gradient + state.volume_gradient)
        guess, square = momentum, np.inf
        for _ in range(_MOST_ITERATIONS):
            velocity = state.inverse @ guess
            turn = size / 2 * (state.derivative @ velocity)
            miss = guess - explicit - turn @ velocity / 2
            last, square = square, miss @ state.inverse @ miss
            if self._tolerances.converged(square, last):
                return guess
            guess = guess - solve(self._identity - turn @ state.inverse, miss)
        raise StepError("Newton's method found no momentum.", Failure.NOT_CONVERGED)

    def _implicit_drift(
        self, start: Geometry, momentum: np.ndarray, size: float, goal: Geometry | None = None
    ) -> Geometry:
        """Find the end of the drift. A search that comes upon `goal` stops, and saves solves."""
        explicit = start.position + size / 2 * (start.inverse @ momentum)
        state, square = start, np.inf
        for iteration in itertools.count():
            velocity = state.inverse @ momentum
            miss = state.position - explicit - size / 2 * velocity
            last, square = square, miss @ state.metric @ miss
            if self._tolerances.converged(square, last):
                return state
            if not self._tolerances.may_go_on(iteration, _MOST_ITERATIONS, square):
                break
            slope = self._identity + size / 2 * state.inverse @ (state.derivative @ velocity).T
            position = state.position - solve(slope, miss)
            if goal is not None:
                gap = position - goal.position
                if self._tolerances.returned(gap @ goal.metric @ gap):
                    return goal
            try:
                state = self.state(self._layout.vector(self._layout.local(position)))
            except StepError:
                if state is start:
                    raise
                break  # the search has run away, which says nothing of the posterior
        raise StepError("Newton's method found no position.", Failure.NOT_CONVERGED)


def _phase(state: Geometry, momentum: np.ndarray) -> PhasePoint[Geometry, np.ndarray]:
    extra = np.linalg.slogdet(state.metric).logabsdet + momentum @ state.inverse @ momentum
    return PhasePoint(state, momentum, state.point.potential + float(extra) / 2)

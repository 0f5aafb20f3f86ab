"""The implicit integrator of full RMHMC (Girolami and Calderhead 2011)."""

import itertools

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.posterior.protocol import Target
from rmhmc_fenics.samplers.dynamics import Phase
from rmhmc_fenics.samplers.geometry import Geometry, solve
from rmhmc_fenics.samplers.implicit import converged, may_go_on, returned

_MOST_ITERATIONS = 12


class GeneralisedLeapfrog:
    """Newton's method solves both implicit equations, and each step is checked to reverse."""

    def __init__(self, target: Target) -> None:
        self._target, self._layout = target, target.layout
        self._identity = np.eye(target.layout.size)

    def site(self, coordinates: PETSc.Vec) -> Geometry:
        return Geometry.at(self._layout, self._target.at(coordinates))

    def launch(self, site: Geometry, stream: RandomStream) -> Phase[Geometry, np.ndarray]:
        values, vectors = np.linalg.eigh(site.metric)
        root = vectors * np.sqrt(values) @ vectors.T
        return _phase(site, root @ stream.normal(self._layout.size))

    def step(self, phase: Phase[Geometry, np.ndarray], size: float) -> Phase[Geometry, np.ndarray]:
        start = phase.site
        middle = self._implicit_kick(start, phase.momentum, size)
        end = self._implicit_drift(start, middle, size)
        velocity = end.inverse @ middle
        force = end.gradient + end.volume_gradient - end.derivative @ velocity @ velocity / 2
        momentum = middle - size / 2 * force

        # The equations can have several solutions, and Newton may find another on the way back.
        try:
            miss = self._implicit_kick(end, -momentum, size) + middle
            returns = (
                returned(miss @ end.inverse @ miss)
                and self._implicit_drift(end, -middle, size, goal=start) is start
            )
        except StepError:
            returns = False
        if not returns:
            raise StepError("The step does not reverse.", Failure.NOT_REVERSIBLE)
        return _phase(end, momentum)

    def _implicit_kick(self, site: Geometry, momentum: np.ndarray, size: float) -> np.ndarray:
        explicit = momentum - size / 2 * (site.gradient + site.volume_gradient)
        guess, square = momentum, np.inf
        for _ in range(_MOST_ITERATIONS):
            velocity = site.inverse @ guess
            bend = size / 2 * (site.derivative @ velocity)
            miss = guess - explicit - bend @ velocity / 2
            last, square = square, miss @ site.inverse @ miss
            if converged(square, last):
                return guess
            guess = guess - solve(self._identity - bend @ site.inverse, miss)
        raise StepError("Newton's method found no momentum.", Failure.NOT_CONVERGED)

    def _implicit_drift(
        self, start: Geometry, momentum: np.ndarray, size: float, goal: Geometry | None = None
    ) -> Geometry:
        """The end of the drift. A search that comes upon `goal` stops there, and saves solves."""
        explicit = start.position + size / 2 * (start.inverse @ momentum)
        site, square = start, np.inf
        for iteration in itertools.count():
            velocity = site.inverse @ momentum
            miss = site.position - explicit - size / 2 * velocity
            last, square = square, miss @ site.metric @ miss
            if converged(square, last):
                return site
            if not may_go_on(iteration, _MOST_ITERATIONS, square):
                break
            slope = self._identity + size / 2 * site.inverse @ (site.derivative @ velocity).T
            position = site.position - solve(slope, miss)
            if goal is not None:
                gap = position - goal.position
                if returned(gap @ goal.metric @ gap):
                    return goal
            try:
                site = self.site(self._layout.vector(self._layout.local(position)))
            except StepError:
                if site is start:
                    raise
                break  # the search has run away, which says nothing of the posterior
        raise StepError("Newton's method found no position.", Failure.NOT_CONVERGED)


def _phase(site: Geometry, momentum: np.ndarray) -> Phase[Geometry, np.ndarray]:
    extra = np.linalg.slogdet(site.metric).logabsdet + momentum @ site.inverse @ momentum
    return Phase(site, momentum, site.point.potential + float(extra) / 2)

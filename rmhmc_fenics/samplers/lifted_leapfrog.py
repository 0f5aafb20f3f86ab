"""Fisher-metric RMHMC as constrained HMC (manifold lifting: Au, Graham and Thiery 2023).

For r orthonormal combinations Q of the readings, the surface Qf(z) + η = 0 inherits the metric
I + JᵀQᵀQJ from the space of (z, η). The other combinations stay in the potential.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.layout import Block, Layout, as_block, combine
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.samplers.dynamics import Phase, Site
from rmhmc_fenics.samplers.geometry import solve
from rmhmc_fenics.samplers.implicit import converged, may_go_on, returned

_LOST = 1e3  # posterior deviations
_MOST_ITERATIONS = 40


@dataclass(frozen=True)
class Lifted:
    """A vector of the ambient space."""

    z: PETSc.Vec
    eta: np.ndarray

    def combined(self, a: float, b: float, other: "Lifted") -> "Lifted":
        """a·self + b·other."""
        return Lifted(combine(a, self.z, b, other.z), a * self.eta + b * other.eta)

    def square(self) -> float:
        """The squared length."""
        return self.z.dot(self.z) + float(self.eta @ self.eta)


@dataclass(frozen=True)
class Normals:
    """Orthonormal rows [z, eta] = C⁻¹[QJ, I] across the surface, where CCᵀ = I + QJJᵀQᵀ."""

    layout: Layout
    z: Block
    eta: np.ndarray

    def components(self, vector: Lifted) -> np.ndarray:
        """The vector's component along each."""
        return self.layout.inner(as_block(vector.z), self.z)[0] + self.eta @ vector.eta

    def subtracted(self, vector: Lifted, amounts: np.ndarray) -> Lifted:
        """The vector less these amounts of each."""
        z = self.layout.vector(vector.z.array_r - amounts @ self.z)
        return Lifted(z, vector.eta - amounts @ self.eta)

    def tangential(self, vector: Lifted) -> Lifted:
        """The vector's projection on the tangent space."""
        return self.subtracted(vector, self.components(vector))


@dataclass(frozen=True)
class Foothold(Site):
    """A point on the surface, with ½ log det of the metric and the gradient that kicks."""

    place: Lifted
    normals: Normals
    log_volume: float
    kick: Lifted


class LiftedLeapfrog:
    """A step costs 2r + 1 solves for the kick, and two searches of forward solves."""

    def __init__(self, target: Target, readings: np.ndarray) -> None:
        self._target, self._layout, self._readings = target, target.layout, readings

    def site(self, coordinates: PETSc.Vec) -> Foothold:
        return self._foothold(self._target.at(coordinates))

    def _foothold(self, point: Point) -> Foothold:
        rows, identity = point.rows(self._readings), np.eye(len(self._readings))
        try:
            root = np.linalg.cholesky(identity + self._layout.inner(rows.values, rows.values))
        except np.linalg.LinAlgError:
            raise StepError("The metric is too large to factor.", Failure.OVERFLOW) from None
        inverse = solve(root, identity)
        normals = Normals(self._layout, inverse @ rows.values, inverse)
        eta = -self._readings @ point.residual
        kick = rows.curvature(inverse.T @ normals.z, point.residual + eta @ self._readings)
        log_volume = float(np.log(np.diag(root)).sum())
        return Foothold(
            point, Lifted(point.position, eta), normals, log_volume, Lifted(kick, 0 * eta)
        )

    def launch(self, site: Foothold, stream: RandomStream) -> Phase[Foothold, Lifted]:
        z = self._layout.vector(stream.block(self._layout)[0])
        # Drawn per reading, so that the signs of the combinations do not matter.
        eta = self._readings @ stream.normal(self._readings.shape[1])
        return _phase(site, Lifted(z, eta))

    def step(self, phase: Phase[Foothold, Lifted], size: float) -> Phase[Foothold, Lifted]:
        start = phase.site
        point, place = self._rotate(
            start, phase.momentum.combined(1.0, -size / 2, start.kick), size
        )
        end = self._foothold(point)
        momentum = place.combined(1 / math.tan(size), -1 / math.sin(size), start.place)
        try:
            returns = self._rotate(end, momentum, -size, goal=start)[0] is start.point
        except StepError:
            returns = False
        if not returns:
            raise StepError("The step does not reverse.", Failure.NOT_REVERSIBLE)
        return _phase(end, momentum.combined(1.0, -size / 2, end.kick))

    def _rotate(
        self, start: Foothold, momentum: Lifted, angle: float, goal: Foothold | None = None
    ) -> tuple[Point, Lifted]:
        """Rotate exactly, and return to the surface along the start's normals by Broyden's method.

        A search that comes upon `goal` stops there, and saves solves.
        """
        normals = start.normals
        move = start.place.combined(math.cos(angle) - 1, math.sin(angle), momentum)
        place = start.place.combined(1.0, 1.0, normals.tangential(move))
        inverse, last = np.eye(len(normals.eta)), None
        for iteration in itertools.count():
            if goal is not None and returned(place.combined(1.0, -1.0, goal.place).square()):
                return goal.point, place
            try:
                point = self._target.at(place.z)
            except StepError:
                if last is None:
                    raise
                break  # the search has run away, which says nothing of the posterior
            miss = normals.eta @ (self._readings @ point.residual + place.eta)
            if converged(miss @ miss, math.inf if last is None else last @ last):
                return point, place
            if not may_go_on(iteration, _MOST_ITERATIONS, miss @ miss):
                break
            if last is not None:
                taken, predicted = inverse @ last, inverse @ (last - miss)
                inverse = inverse + np.outer(taken - predicted, taken @ inverse) / (
                    taken @ predicted
                )
            shift, last = inverse @ miss, miss
            if not shift @ shift <= _LOST**2:
                break
            place = normals.subtracted(place, shift)
        raise StepError("Broyden's method did not reach the surface.", Failure.NOT_CONVERGED)


def _phase(site: Foothold, momentum: Lifted) -> Phase[Foothold, Lifted]:
    momentum = site.normals.tangential(momentum)
    return Phase(site, momentum, site.point.potential + site.log_volume + momentum.square() / 2)

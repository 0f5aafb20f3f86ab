"""Fisher-metric RMHMC as constrained HMC (manifold lifting: Au, Graham and Thiery 2023).

For r orthonormal combinations Q of the readings, the surface Qf(z) + η = 0 inherits the metric
M + JᵀQᵀQJ from the space of (z, η), in which z has a constant metric M. The other combinations stay
in the potential. With r = 0 this is the split leapfrog. Like that, it carries velocities.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.layout import Block, Layout
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point, Target
from rmhmc_fenics.samplers.integrators.dynamics import (
    TIGHT,
    Dynamics,
    PhasePoint,
    State,
    Tolerances,
)
from rmhmc_fenics.samplers.integrators.geometry import solve

_LOST = 1e3  # posterior deviations, from which no search comes back


@dataclass(frozen=True)
class Lifted:
    """A vector of the ambient space: this rank's entries of z, and η."""

    z: np.ndarray
    eta: np.ndarray

    def combined(self, a: float, b: float, other: "Lifted") -> "Lifted":
        """Return a·self + b·other."""
        return Lifted(a * self.z + b * other.z, a * self.eta + b * other.eta)


@dataclass(frozen=True)
class Normals:
    """Orthonormal rows [z, eta] = C⁻¹[QJM⁻¹, I] across the surface, where CCᵀ = I + QJM⁻¹JᵀQᵀ.

    Attributes:
        gradients: QJ.
    """

    layout: Layout
    gradients: Block
    z: Block
    eta: np.ndarray

    def subtracted(self, vector: Lifted, amounts: np.ndarray) -> Lifted:
        """Return the vector less these amounts of each normal."""
        return Lifted(vector.z - amounts @ self.z, vector.eta - amounts @ self.eta)

    def tangential(self, vector: Lifted) -> Lifted:
        """Project a vector on the tangent space."""
        across = self.layout.inner(vector.z, self.gradients) + vector.eta
        return self.subtracted(vector, self.eta @ across)


@dataclass(frozen=True)
class SurfaceState(State):
    """A point on the surface, with ½ log det of the metric and the rate of the kick.

    Attributes:
        place: Measured from the centre of the rotation.
        gradient: With respect to z, at fixed η, of the potential and the log volume.
    """

    place: Lifted
    normals: Normals
    log_volume: float
    kick: Lifted
    gradient: np.ndarray

    def potential_gradient(self) -> np.ndarray:
        return self.gradient


class LiftedLeapfrog(Dynamics[SurfaceState, Lifted]):
    """The constrained integrator. It takes no guide, as its surface is made of the solves.

    A step costs 2r + 1 solves for the kick, and two searches of forward solves.

    Args:
        readings: Q.
        free: M, and the centre about which z is rotated.
        most_iterations: Of a search.
    """

    def __init__(
        self,
        target: Target,
        readings: np.ndarray,
        free: LocalGaussian,
        tolerances: Tolerances = TIGHT,
        most_iterations: int = 40,
    ) -> None:
        self._target, self._layout, self._readings = target, target.layout, readings
        self._centre, self._free = free.mean.array_r, free
        self._tolerances, self._most_iterations = tolerances, most_iterations

    def state(self, coordinates: PETSc.Vec, solved: Point | None = None) -> SurfaceState:
        return self._on_surface(self._target.at(coordinates, solved))

    def draw_momentum(
        self, state: SurfaceState, stream: RandomStream
    ) -> PhasePoint[SurfaceState, Lifted]:
        z = self._free.velocity(stream).array_r.copy()
        # Drawn per reading, so that the signs of the combinations do not matter.
        eta = self._readings @ stream.normal(self._readings.shape[1])
        return self._phase(state, Lifted(z, eta))

    def step(
        self, phase: PhasePoint[SurfaceState, Lifted], size: float
    ) -> PhasePoint[SurfaceState, Lifted]:
        start = phase.state
        kicked = phase.momentum.combined(1.0, -size / 2, start.kick)
        point, place = self._rotate(start, kicked, size)
        end = self._on_surface(point)
        momentum = place.combined(1 / math.tan(size), -1 / math.sin(size), start.place)
        try:
            returns = self._rotate(end, momentum, -size, goal=start)[0] is start.point
        except StepError:
            returns = False
        if not returns:
            raise StepError("The step does not reverse.", Failure.NOT_REVERSIBLE)
        return self._phase(end, momentum.combined(1.0, -size / 2, end.kick))

    def _on_surface(self, point: Point) -> SurfaceState:
        adjoints, identity = point.pull(self._readings), np.eye(len(self._readings))
        raised = self._free.covariance(rows := adjoints.gradients())
        try:
            root = np.linalg.cholesky(identity + self._layout.inner(raised, rows))
        except np.linalg.LinAlgError:
            raise StepError("The metric is too large to factor.", Failure.OVERFLOW) from None
        inverse = solve(root, identity)
        normals = Normals(self._layout, rows, inverse @ raised, inverse)
        eta, z = -self._readings @ point.residual, point.position.array_r
        rest = point.curvature(
            adjoints, inverse.T @ normals.z, point.residual + eta @ self._readings
        )
        place, gradient = Lifted(z - self._centre, eta), rest + z
        kick = Lifted(self._free.covariance(gradient[None])[0] - place.z, 0 * eta)
        return SurfaceState(
            point, place, normals, float(np.log(np.diag(root)).sum()), kick, gradient
        )

    def _rotate(
        self, start: SurfaceState, momentum: Lifted, angle: float, goal: SurfaceState | None = None
    ) -> tuple[Point, Lifted]:
        """Rotate exactly, and return to the surface along the start's normals by Broyden's method.

        A search that comes upon `goal` stops there, and saves solves.
        """
        normals, tolerances = start.normals, self._tolerances
        move = start.place.combined(math.cos(angle) - 1, math.sin(angle), momentum)
        place = start.place.combined(1.0, 1.0, normals.tangential(move))
        inverse, last = np.eye(len(normals.eta)), None
        for iteration in itertools.count():
            if goal is not None and tolerances.returned(
                self._square(place.combined(1, -1, goal.place))
            ):
                return goal.point, place
            try:
                point = self._target.at(self._layout.vector(self._centre + place.z))
            except StepError:
                if last is None:
                    raise
                break  # the search has run away, which says nothing of the posterior
            gap = self._readings @ point.residual + place.eta
            miss = normals.eta @ gap
            if tolerances.converged(
                miss @ miss, math.inf if last is None else last @ last, gap @ gap
            ):
                return point, place
            if not tolerances.may_go_on(iteration, self._most_iterations, miss @ miss):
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

    def _square(self, vector: Lifted) -> float:
        return self._free.square(self._layout.vector(vector.z)) + float(vector.eta @ vector.eta)

    def _phase(self, state: SurfaceState, momentum: Lifted) -> PhasePoint[SurfaceState, Lifted]:
        momentum = state.normals.tangential(momentum)
        energy = state.point.potential + state.log_volume + self._square(momentum) / 2
        return PhasePoint(state, momentum, energy)

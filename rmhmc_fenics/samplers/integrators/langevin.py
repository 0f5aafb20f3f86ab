"""The proposal of Riemann manifold MALA. Its "momentum" is the proposal's white noise."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.approximation.spectrum import exact_fisher
from rmhmc_fenics.core.layout import combine
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point, Target
from rmhmc_fenics.samplers.integrators.dynamics import Dynamics, PhasePoint, State
from rmhmc_fenics.samplers.integrators.geometry import Geometry


@dataclass(frozen=True)
class LangevinState(State):
    """A point, from which the proposal has the mean z + ε²·drift and the covariance ε²G⁻¹."""

    metric: Metric
    drift: PETSc.Vec


class Langevin(Dynamics[LangevinState, PETSc.Vec]):
    """Simplified RMMALA, which treats the local metric as constant."""

    def __init__(self, target: Target) -> None:
        self._target, self._layout = target, target.layout

    def state(self, coordinates: PETSc.Vec, solved: Point | None = None) -> LangevinState:
        point = self._target.at(coordinates, solved)
        metric = exact_fisher(point)
        drift = metric.times(-1.0, point.gradient())
        drift.scale(-0.5)
        return LangevinState(point, metric, drift)

    def draw_momentum(
        self, state: LangevinState, stream: RandomStream
    ) -> PhasePoint[LangevinState, PETSc.Vec]:
        return _phase(state, self._layout.vector(stream.block(self._layout)[0]))

    def step(
        self, phase: PhasePoint[LangevinState, PETSc.Vec], size: float
    ) -> PhasePoint[LangevinState, PETSc.Vec]:
        start = phase.state
        move = combine(size**2, start.drift, size, start.metric.times(-0.5, phase.momentum))
        end = self.state(combine(1.0, start.point.position, 1.0, move))
        # Minus the noise with which the proposal from the end would return.
        return _phase(end, end.metric.times(0.5, combine(1 / size, move, size, end.drift)))


class ChristoffelLangevin(Langevin):
    """RMMALA, with the Christoffel term as the paper prints it."""

    def state(self, coordinates: PETSc.Vec, solved: Point | None = None) -> LangevinState:
        layout, point = self._layout, self._target.at(coordinates, solved)
        geometry = Geometry.at(point)
        drift = -geometry.inverse @ geometry.gradient / 2 - geometry.christoffel_trace()
        values, vectors = np.linalg.eigh(np.nan_to_num(geometry.metric))
        metric = Metric(layout, values - 1, layout.local(vectors.T))
        return LangevinState(point, metric, layout.vector(layout.local(drift)))


def _phase(state: LangevinState, noise: PETSc.Vec) -> PhasePoint[LangevinState, PETSc.Vec]:
    extra = noise.dot(noise) - state.metric.log_determinant()
    return PhasePoint(state, noise, state.point.potential + extra / 2)

"""Explicit integrators for a constant metric. They carry the velocity G⁻¹p as the momentum."""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.layout import Block, as_block, combine
from rmhmc_fenics.core.loose import loose_solves
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.posterior.metric import Gaussian, MassMatrix
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.samplers.approximation.shear import Shear
from rmhmc_fenics.samplers.integrators.dynamics import PhasePoint, State


@dataclass(frozen=True)
class GradientState(State):
    """A point with the rate at which a kick there lowers the velocity."""

    place: PETSc.Vec
    gradient: np.ndarray
    kick: PETSc.Vec

    def coordinates(self) -> PETSc.Vec:
        return self.place

    def potential_gradient(self) -> np.ndarray:
        return self.gradient


class Leapfrog:
    """The Störmer-Verlet method: one gradient, or two PDE solves, per step.

    Its kicks are solved to `rtol`. Any that depend on the position alone leave the draws exact.
    """

    def __init__(self, target: Target, gaussian: Gaussian[MassMatrix], rtol: float = 0.0) -> None:
        self._target, self._centre, self._metric = target, gaussian.centre, gaussian.metric
        self.rtol = rtol

    def state(self, coordinates: PETSc.Vec) -> GradientState:
        point, gradient = self._solved(coordinates)
        kick = self._target.layout.vector(self._metric.solve(gradient)[0])
        return GradientState(point, coordinates, gradient[0], kick)

    def _solved(self, position: PETSc.Vec) -> tuple[Point, Block]:
        point = self._target.at(position)
        with loose_solves(self.rtol):
            return point, as_block(point.gradient())

    def draw_momentum(
        self, state: GradientState, stream: RandomStream
    ) -> PhasePoint[GradientState, PETSc.Vec]:
        return self._phase(state, self._metric.velocity(stream))

    def step(
        self, phase: PhasePoint[GradientState, PETSc.Vec], size: float
    ) -> PhasePoint[GradientState, PETSc.Vec]:
        velocity = combine(1.0, phase.momentum, -size / 2, phase.state.kick)
        position, velocity = self._drift(phase.state.place, velocity, size)
        state = self.state(position)
        velocity.axpy(-size / 2, state.kick)
        return self._phase(state, velocity)

    def _drift(
        self, position: PETSc.Vec, velocity: PETSc.Vec, size: float
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        return combine(1.0, position, size, velocity), velocity

    def _phase(
        self, state: GradientState, velocity: PETSc.Vec
    ) -> PhasePoint[GradientState, PETSc.Vec]:
        return PhasePoint(
            state, velocity, state.point.potential + self._metric.square(velocity) / 2
        )


class SplitLeapfrog(Leapfrog):
    """Rotates the Gaussian exactly and kicks with the rest, so the mesh does not limit the step.

    See Beskos et al. 2011 and Shahbaba et al. 2014. It moves the variables before the shear.
    """

    def __init__(
        self, target: Target, gaussian: Gaussian[MassMatrix], shear: Shear, rtol: float = 0.0
    ) -> None:
        super().__init__(target, gaussian, rtol)
        self._shear = shear

    def state(self, coordinates: PETSc.Vec) -> GradientState:
        position, slopes = self._shear.apply(coordinates)
        point, gradient = self._solved(position)
        gradient = self._shear.pull_back(slopes, gradient)
        kick = self._target.layout.vector(self._metric.solve(gradient)[0])
        kick.maxpy((-1.0, 1.0), (coordinates, self._centre))
        return GradientState(point, coordinates, gradient[0], kick)

    def _drift(
        self, position: PETSc.Vec, velocity: PETSc.Vec, size: float
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        return rotate(self._centre, position, velocity, size)


def rotate(
    centre: PETSc.Vec, position: PETSc.Vec, velocity: PETSc.Vec, angle: float
) -> tuple[PETSc.Vec, PETSc.Vec]:
    """The exact flow of a Gaussian whose precision is the metric."""
    cos, sin = math.cos(angle), math.sin(angle)
    offset = combine(1.0, position, -1.0, centre)
    position = combine(cos, offset, sin, velocity)
    position.axpy(1.0, centre)
    return position, combine(-sin, offset, cos, velocity)

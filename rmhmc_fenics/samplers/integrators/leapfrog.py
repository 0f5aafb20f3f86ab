"""Explicit integrators for a constant metric. They carry the velocity G⁻¹p as the momentum."""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.core.layout import as_block, combine
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point, Target
from rmhmc_fenics.samplers.integrators.dynamics import Dynamics, PhasePoint, State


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


type Phase = PhasePoint[GradientState, PETSc.Vec]


class Leapfrog(Dynamics[GradientState, PETSc.Vec]):
    """The Störmer-Verlet method, which takes one gradient, or two PDE solves, per step.

    Its kicks come from a guide, which is the target with loose solves. Any kicks that depend on
    the position alone leave the draws exact. It moves the variables before the shear.
    """

    def __init__(self, target: Target, gaussian: LocalGaussian) -> None:
        self._target, self._guide, self._gaussian = target, target.loosened(gaussian.rtol), gaussian

    def state(self, coordinates: PETSc.Vec, solved: Point | None = None) -> GradientState:
        return self._state(self._target, coordinates, solved)

    def draw_momentum(self, state: GradientState, stream: RandomStream) -> Phase:
        return self._phase(state, self._gaussian.velocity(stream))

    def step(self, phase: Phase, size: float) -> Phase:
        return self._step(self._target, phase, size)

    def guided_step(self, phase: Phase, size: float) -> Phase:
        return self._step(self._guide, phase, size)

    def _step(self, target: Target, phase: Phase, size: float) -> Phase:
        velocity = combine(1.0, phase.momentum, -size / 2, phase.state.kick)
        position, velocity = self._drift(phase.state.place, velocity, size)
        state = self._state(target, position, None)
        velocity.axpy(-size / 2, state.kick)
        return self._phase(state, velocity)

    def _state(self, target: Target, place: PETSc.Vec, solved: Point | None) -> GradientState:
        position, slopes = self._gaussian.shear.apply(place)
        point = target.at(position, solved)
        gradient = as_block(point.on(self._guide).gradient())
        gradient = self._gaussian.shear.pull_back(slopes, gradient)
        kick = target.layout.vector(self._gaussian.covariance(gradient)[0])
        return GradientState(point, place, gradient[0], kick)

    def _drift(
        self, position: PETSc.Vec, velocity: PETSc.Vec, size: float
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        return combine(1.0, position, size, velocity), velocity

    def _phase(self, state: GradientState, velocity: PETSc.Vec) -> Phase:
        energy = state.point.potential + self._gaussian.square(velocity) / 2
        return PhasePoint(state, velocity, energy)


class SplitLeapfrog(Leapfrog):
    """Rotates the Gaussian exactly and kicks with the rest, so the mesh does not limit the step.

    See Beskos et al. 2011 and Shahbaba et al. 2014.
    """

    def _state(self, target: Target, place: PETSc.Vec, solved: Point | None) -> GradientState:
        state = super()._state(target, place, solved)
        state.kick.maxpy((-1.0, 1.0), (place, self._gaussian.mean))
        return state

    def _drift(
        self, position: PETSc.Vec, velocity: PETSc.Vec, size: float
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        return rotate(self._gaussian.mean, position, velocity, size)


def rotate(
    centre: PETSc.Vec, position: PETSc.Vec, velocity: PETSc.Vec, angle: float
) -> tuple[PETSc.Vec, PETSc.Vec]:
    """Follow the exact flow of a Gaussian whose precision is the metric."""
    cos, sin = math.cos(angle), math.sin(angle)
    offset = combine(1.0, position, -1.0, centre)
    position = combine(cos, offset, sin, velocity)
    position.axpy(1.0, centre)
    return position, combine(-sin, offset, cos, velocity)

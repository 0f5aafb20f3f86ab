"""What an integrator is: a random momentum, and a reversible map of position and momentum."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point


@dataclass(frozen=True)
class State:
    """A point of the target. Subclasses add what their integrator has computed there."""

    point: Point

    def coordinates(self) -> PETSc.Vec:
        """Return the point's place in the variables that the integrator moves."""
        return self.point.position

    def potential_gradient(self) -> np.ndarray:
        """Return the potential's gradient with respect to those variables."""
        return self.point.gradient().array_r


@dataclass(frozen=True)
class PhasePoint[S: State, M]:
    """A state with a momentum, and minus the log of their joint density."""

    state: S
    momentum: M
    energy: float


class Dynamics[S: State, M](ABC):
    """An integrator, whose proposals are accepted with probability exp(-the rise in energy)."""

    @abstractmethod
    def state(self, coordinates: PETSc.Vec, solved: Point | None = None) -> S:
        """Compute all that a step from there needs. `solved` is as for `Target.at`."""

    @abstractmethod
    def draw_momentum(self, state: S, stream: RandomStream) -> PhasePoint[S, M]:
        """Draw a momentum."""

    @abstractmethod
    def step(self, phase: PhasePoint[S, M], size: float) -> PhasePoint[S, M]:
        """Take one step, backwards if the size is negative, or raise a StepError."""

    def guided_step(self, phase: PhasePoint[S, M], size: float) -> PhasePoint[S, M]:
        """Take a step whose end is never tested, so that it may lie on a cheaper target."""
        return self.step(phase, size)

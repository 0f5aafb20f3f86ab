"""What every sampler is: a random momentum, and a reversible map of position and momentum."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.posterior.protocol import Point


@dataclass(frozen=True)
class State:
    """A point. Subclasses add what their integrator has computed there."""

    point: Point

    def coordinates(self) -> PETSc.Vec:
        """Where it is, in the variables that the dynamics moves."""
        return self.point.position

    def potential_gradient(self) -> np.ndarray:
        """With respect to those variables."""
        return self.point.gradient().array_r


@dataclass(frozen=True)
class PhasePoint[S: State, M]:
    """A state with a momentum, and minus the log of their joint density."""

    state: S
    momentum: M
    energy: float


class Dynamics[S: State, M](Protocol):
    """A proposal that is accepted with probability exp(-the rise in energy)."""

    @property
    def rtol(self) -> float:
        """To which the steps of a trajectory may be solved, all but the last."""

    def state(self, coordinates: PETSc.Vec) -> S:
        """Solve there, and compute all that a step from there needs."""

    def draw_momentum(self, state: S, stream: RandomStream) -> PhasePoint[S, M]:
        """Draw a momentum."""

    def step(self, phase: PhasePoint[S, M], size: float) -> PhasePoint[S, M]:
        """Take one step, backwards if the size is negative, or raise a StepError."""

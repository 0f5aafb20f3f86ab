"""What an integrator is: a random momentum, and a reversible map of position and momentum."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point

_POLISHING = 10  # further iterations, for a search that is nearly there to finish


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


@dataclass(frozen=True)
class Tolerances:
    """The distances, in posterior deviations, at which the search of an implicit step is done.

    Methods take squared distances.

    Attributes:
        miss: At which a search is done.
        rounding: At which it is done if it stalls, as the PDE's errors make it on a fine mesh.
        start: Within which a backward search has found the step's start, a known solution.
        readings: What a lifted search may miss the readings by, in deviations of the noise.
    """

    miss: float = 1e-8
    rounding: float = 1e-5
    start: float = 1e-4
    readings: float = math.inf

    def converged(self, square: float, previous_square: float, of_readings: float = 0.0) -> bool:
        """Say whether a search is done, given its last two misses."""
        is_near = square <= self.miss**2 and of_readings <= self.readings**2
        return is_near or previous_square <= square <= self.rounding**2

    def may_go_on(self, iterations: int, most: int, square: float) -> bool:
        """Say whether a search has iterations left.

        They count only until it is as near as a backward search must come, so that a step is not
        allowed in one direction alone.
        """
        return iterations < most + _POLISHING * self.returned(square)

    def returned(self, square: float) -> bool:
        """Say whether a backward search is near enough to the step's start."""
        return square <= self.start**2


TIGHT = Tolerances()

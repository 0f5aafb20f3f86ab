"""What every sampler is: a random momentum, and a reversible map of position and momentum."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.noise import Noise
from rmhmc_fenics.posterior.protocol import Point

_LARGEST_ENERGY_ERROR = 1000.0


@dataclass(frozen=True)
class Site:
    """A point. Subclasses add what their integrator has computed there."""

    point: Point


@dataclass(frozen=True)
class Phase[S: Site, M]:
    """A site with a momentum, and minus the log of their joint density."""

    site: S
    momentum: M
    energy: float


class Dynamics[S: Site, M](Protocol):
    """A proposal that is accepted with probability exp(-the rise in energy)."""

    def site(self, point: Point) -> S:
        """Compute all that a step from this point needs."""

    def launch(self, site: S, noise: Noise) -> Phase[S, M]:
        """Draw a momentum."""

    def step(self, phase: Phase[S, M], size: float) -> Phase[S, M]:
        """Take one step, or raise a StepError."""


def trajectory(dynamics: Dynamics, start: Phase, size: float, steps: int) -> Iterator[Phase]:
    """The phase after each step. A trajectory that is beyond hope raises a StepError."""
    phase = start
    for _ in range(steps):
        phase = dynamics.step(phase, size)
        if not abs(phase.energy) < float("inf"):
            raise StepError("The energy is not finite.", Failure.OVERFLOW)
        # A single step that is far too dear is an ordinary rejection, as in any random walk.
        if steps > 1 and phase.energy - start.energy > _LARGEST_ENERGY_ERROR:
            raise StepError("The trajectory diverged.", Failure.DIVERGED)
        yield phase

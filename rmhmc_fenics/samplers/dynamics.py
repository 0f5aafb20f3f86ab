"""What every sampler is: a random momentum, and a reversible map of position and momentum."""

from dataclasses import dataclass
from typing import Protocol

from rmhmc_fenics.core.noise import Noise
from rmhmc_fenics.posterior.protocol import Point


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
        """Take one step, backwards if the size is negative, or raise a StepError."""

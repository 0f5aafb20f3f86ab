"""Explicit integrators for a constant metric. They carry the velocity G⁻¹p as the momentum."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from rmhmc_fenics.core.layout import combine
from rmhmc_fenics.core.noise import Noise
from rmhmc_fenics.posterior.metric import Gaussian
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.samplers.dynamics import Phase, Site


@dataclass(frozen=True)
class Slope(Site):
    """A point with the rate at which a kick there lowers the velocity."""

    kick: PETSc.Vec


class Leapfrog:
    """The Störmer-Verlet method: one gradient, or two PDE solves, per step."""

    def __init__(self, target: Target, gaussian: Gaussian) -> None:
        self._target, self._centre, self._metric = target, gaussian.centre, gaussian.metric

    def site(self, point: Point) -> Slope:
        return Slope(point, self._metric.times(-1.0, point.gradient()))

    def launch(self, site: Slope, noise: Noise) -> Phase[Slope, PETSc.Vec]:
        return self._phase(site, self._metric.draw(-1.0, noise))

    def step(self, phase: Phase[Slope, PETSc.Vec], size: float) -> Phase[Slope, PETSc.Vec]:
        velocity = combine(1.0, phase.momentum, -size / 2, phase.site.kick)
        position, velocity = self._drift(phase.site.point.position, velocity, size)
        site = self.site(self._target.at(position))
        velocity.axpy(-size / 2, site.kick)
        return self._phase(site, velocity)

    def _drift(
        self, position: PETSc.Vec, velocity: PETSc.Vec, size: float
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        return combine(1.0, position, size, velocity), velocity

    def _phase(self, site: Slope, velocity: PETSc.Vec) -> Phase[Slope, PETSc.Vec]:
        return Phase(site, velocity, site.point.potential + self._metric.square(velocity) / 2)


class SplitLeapfrog(Leapfrog):
    """Rotates the Gaussian exactly and kicks with the rest, so the mesh does not limit the step.

    See Beskos et al. 2011 and Shahbaba et al. 2014.
    """

    def site(self, point: Point) -> Slope:
        site = super().site(point)
        site.kick.axpy(-1.0, point.position)
        site.kick.axpy(1.0, self._centre)
        return site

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

"""The preconditioned Crank-Nicolson proposal (Cotter et al. 2013)."""

import math

from petsc4py import PETSc

from rmhmc_fenics.core.noise import Noise
from rmhmc_fenics.posterior.metric import Gaussian
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.samplers.dynamics import Phase, Site
from rmhmc_fenics.samplers.leapfrog import rotate


class CrankNicolson:
    """x' = √(1 - β²) x + βξ about a Gaussian, which is its rotation with no kick. One PDE solve."""

    def __init__(self, target: Target, gaussian: Gaussian) -> None:
        self._target, self._gaussian = target, gaussian

    def site(self, point: Point) -> Site:
        return Site(point)

    def launch(self, site: Site, noise: Noise) -> Phase[Site, PETSc.Vec]:
        return self._phase(site.point, self._gaussian.metric.draw(-1.0, noise))

    def step(self, phase: Phase[Site, PETSc.Vec], size: float) -> Phase[Site, PETSc.Vec]:
        start, angle = phase.site.point.position, math.asin(min(size, 1.0))
        position, velocity = rotate(self._gaussian.centre, start, phase.momentum, angle)
        return self._phase(self._target.at(position), velocity)

    def _phase(self, point: Point, velocity: PETSc.Vec) -> Phase[Site, PETSc.Vec]:
        kinetic = self._gaussian.metric.square(velocity) / 2
        return Phase(Site(point), velocity, point.potential + kinetic)

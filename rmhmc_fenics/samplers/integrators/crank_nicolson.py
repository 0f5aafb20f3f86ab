"""The preconditioned Crank-Nicolson proposal (Cotter et al. 2013)."""

import math

from petsc4py import PETSc

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point, Target
from rmhmc_fenics.samplers.integrators.dynamics import Dynamics, PhasePoint, State
from rmhmc_fenics.samplers.integrators.leapfrog import rotate

type Momentum = tuple[LocalGaussian, PETSc.Vec]


class CrankNicolson(Dynamics[State, Momentum]):
    """Proposes √(1 - β²) x + βξ about a Gaussian: a rotation with no kick, for one PDE solve.

    A share of the proposals can take the prior's covariance instead. Those of the Laplace Gaussian
    alone hardly ever reach a tail that is heavier than its own.
    """

    def __init__(self, target: Target, gaussian: LocalGaussian, wide_share: float) -> None:
        self._target, self._gaussian, self._wide_share = target, gaussian, wide_share

    def state(self, coordinates: PETSc.Vec, solved: Point | None = None) -> State:
        return State(self._target.at(coordinates, solved))

    def draw_momentum(self, state: State, stream: RandomStream) -> PhasePoint[State, Momentum]:
        is_wide = stream.uniform() < self._wide_share
        metric = LocalGaussian.prior(self._target) if is_wide else self._gaussian
        return _phase(state.point, metric, metric.velocity(stream))

    def step(self, phase: PhasePoint[State, Momentum], size: float) -> PhasePoint[State, Momentum]:
        start, (metric, velocity) = phase.state.point.position, phase.momentum
        position, velocity = rotate(self._gaussian.mean, start, velocity, math.asin(size))
        return _phase(self._target.at(position), metric, velocity)


def _phase(point: Point, metric: LocalGaussian, velocity: PETSc.Vec) -> PhasePoint[State, Momentum]:
    return PhasePoint(
        State(point), (metric, velocity), point.potential + metric.square(velocity) / 2
    )

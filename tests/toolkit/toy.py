"""A target in closed form, on which the samplers are tested without any PDE."""

from contextlib import nullcontext
from dataclasses import dataclass
from unittest import mock

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.layout import Layout
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.model.readings.data import Data
from rmhmc_fenics.model.readings.noise import Noise
from rmhmc_fenics.samplers import preparation
from rmhmc_fenics.samplers.adaptation.stagers import Stager
from rmhmc_fenics.samplers.approximation import shear_fit
from rmhmc_fenics.samplers.chain_sampler import ChainSampler


class Quadratic:
    """f(z) = offset + linear·z + ½ z·quadratic·z, which cannot be solved for z₀ above `wall`."""

    def __init__(self, offset, linear, quadratic=None, wall=np.inf):
        self.offset, self.linear = np.array(offset, float), np.array(linear, float)
        count, size = self.linear.shape
        self.quadratic = np.zeros((count, size, size)) if quadratic is None else np.array(quadratic)
        self.layout, self.wall = Layout.even(MPI.COMM_SELF, size), wall
        self.data = Data([(np.zeros(count), Noise(count, 1.0))])
        self.levels, self.solve_cost, self.points = self.data.median, 0.15, 0
        self.is_large = False

    def given(self, levels, solved=None):
        return self

    def loose_rtol(self, point):
        return 0.0

    def softened(self, width):
        return nullcontext(False)

    def at(self, position):
        self.points += 1
        if position.array_r[0] > self.wall:
            raise SolveError("beyond the wall")
        return Point(self, position)

    def point(self, values):
        return self.at(self.layout.vector(np.array(values, float)))


class Point:
    def __init__(self, target, position):
        self.target, self.position, z = target, position, position.array_r.copy()
        self.jacobian = target.linear + target.quadratic @ z
        self.residual = target.offset + (target.linear + self.jacobian) @ z / 2
        self.prediction, self.levels = self.residual, target.levels
        self.potential = float(z @ z + self.residual @ self.residual) / 2

    def gradient(self):
        return self.target.layout.vector(self.position.array_r + self.residual @ self.jacobian)

    def hessian(self, direction):
        return self.jacobian @ direction @ self.jacobian + self.residual @ (
            self.target.quadratic @ direction
        )

    def push(self, directions):
        return directions @ self.jacobian.T

    def rows(self, weights):
        return Rows(self, weights, weights @ self.jacobian)

    def expansion(self):
        return self.jacobian, self.target.quadratic

    def watched(self):
        return self.position.array_r[:8].copy()


@dataclass
class Rows:
    point: Point
    weights: np.ndarray
    values: np.ndarray

    def curvature(self, directions, weights):
        target = self.point.target
        bent = np.einsum("rk,kij,rj->i", self.weights, target.quadratic, directions)
        return target.layout.vector(bent + weights @ self.point.jacobian)

    def second_derivatives(self, directions):
        hessians = np.tensordot(self.weights, self.point.target.quadratic, 1)
        return directions @ hessians @ directions.T


def banana(stiffness=3.0, wall=np.inf):
    """Two parameters; the first reading ties z₁ to z₀², and the second informs z₀ a little."""
    quadratic = [[[stiffness, 0], [0, 0]], [[0, 0.2], [0.2, 0]]]
    return Quadratic([-0.3 * stiffness, 0.2], [[0.1, stiffness], [0.5, 0]], quadratic, wall)


def random_quadratic(size, count, seed, curvature=0.3):
    rng = np.random.default_rng(seed)
    quadratic = curvature * rng.normal(size=(count, size, size))
    return Quadratic(
        rng.normal(size=count), rng.normal(size=(count, size)), quadratic + quadratic.mT
    )


def features(z):
    return np.concatenate([z, z**2], axis=-1)


def exact_features(target):
    """The expectation of `features` for two parameters, by the midpoint rule."""
    edges = np.linspace(-6, min(6, target.wall), 1201), np.linspace(-7, 5, 1201)
    z = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges)), axis=-1).reshape(-1, 2)
    f = target.offset + z @ target.linear.T + np.einsum("ni,kij,nj->nk", z, target.quadratic, z) / 2
    weights = np.exp(-(np.sum(z**2, axis=1) + np.sum(f**2, axis=1)) / 2)
    return weights @ features(z) / weights.sum()


def always_sheared():
    """A context in which a shear is used however little it helps."""
    limits = {
        "_NEGLIGIBLE_NONLINEARITY": 0.0,
        "_LARGEST_NONLINEARITY_LEFT": np.inf,
        "_LARGEST_SHARE_LEFT": np.inf,
    }
    return mock.patch.multiple(shear_fit, **limits)


def set_up(sampler, target):
    return preparation.set_up(target, target.at(target.layout.vector()), sampler.plan(), None)[0]


def walk(sampler, target, draws, warmup=200, seed=1):
    """Draws with shape (1, draws, size), and the transitions that made them."""
    plan, setup = sampler.plan(), set_up(sampler, target)
    stager = Stager(plan, setup, target.solve_cost, 1, warmup)
    chain, moves = ChainSampler(plan, target, setup, stager.first() if plan.chooses else warmup), []
    chain.start(RandomStream(seed, Purpose.START))
    with np.errstate(all="ignore"):
        for index in range(warmup + draws):
            if chain.warmup == np.inf and index == chain.schedule.window.end:
                chain.adopt(stager.after(chain.schedule, [chain.snapshot()]))
            moves.append(chain.advance(index, RandomStream(seed, Purpose.TRANSITION, index)))
    return np.array([[move.state.point.position.array_r for move in moves[warmup:]]]), moves[
        warmup:
    ]

"""A target in closed form, on which the samplers are tested without any PDE."""

import copy
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.approximation.set_up import SetUp
from rmhmc_fenics.core import target as protocol
from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.fidelity import EXACT
from rmhmc_fenics.core.hyperparameters import Hyperparameters
from rmhmc_fenics.core.layout import Layout
from rmhmc_fenics.core.maps import Adjoints, Tangents, composed
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.samplers.markov_chain import MarkovChain

ALWAYS_SHEARED = {
    "least_nonlinearity": 0.0,
    "most_nonlinearity_left": np.inf,
    "most_share_left": np.inf,
}
"""Options with which a shear is used however little it helps."""


class Quadratic(protocol.Target):
    """f(z) = offset + linear·z + ½ z·quadratic·z, which cannot be solved for z₀ above `wall`."""

    hyperparameters, scores, hyperparameter_potential = Hyperparameters({}), np.empty(0), 0.0
    fidelity, widths = EXACT, np.ones(1)
    solve_cost, is_large, sharpest_edge, evaluations = 0.15, False, np.inf, 0
    guide, cheap_pdes, least_cost, python_cost = None, (), 1.0, 1.0

    def __init__(self, offset, linear, quadratic=None, wall=np.inf):
        self.offset, self.linear = np.array(offset, float), np.array(linear, float)
        count, size = self.linear.shape
        self.quadratic = np.zeros((count, size, size)) if quadratic is None else np.array(quadratic)
        self.layout, self.wall = Layout.even(MPI.COMM_SELF, size), wall

    def before_solve(self):
        pass

    def given(self, scores):
        return self

    def with_fidelity(self, fidelity):
        other = copy.copy(self)
        other.fidelity = fidelity
        return other

    def guided(self, guide):
        other = copy.copy(self)
        other.guide = guide
        return self if guide is self.guide else other

    def loose_rtol(self, point):
        return 0.0

    def at(self, position, solved=None):
        self.evaluations += 1
        if position.array_r[0] > self.wall:
            raise SolveError("beyond the wall")
        return Point(self, position)

    def point(self, values):
        return self.at(self.layout.vector(np.array(values, float)))


class Residual:
    """The quadratic as a `LocalMap`."""

    def __init__(self, target, z):
        self.hessians, self.jacobian = target.quadratic, target.linear + target.quadratic @ z
        self.value = target.offset + (target.linear + self.jacobian) @ z / 2

    def push(self, directions, rtol):
        return Tangents(directions, directions @ self.jacobian.T)

    def pull(self, weights, rtol, once=False):
        return Adjoints(weights, lambda: weights @ self.jacobian)

    def curvature(self, adjoints, tangents, weights, rtol):
        bent = np.einsum("rk,kij,rj->i", adjoints.weights, self.hessians, tangents.directions)
        return bent + weights @ self.jacobian

    def second(self, first, second):
        return self.hessians @ first.directions[0] @ second.directions[0]

    def second_derivatives(self, adjoints, tangents):
        hessians = np.tensordot(adjoints.weights, self.hessians, 1)
        return tangents.directions @ hessians @ tangents.directions.T


class Point(protocol.Point):
    def __init__(self, target, position):
        residual = Residual(target, position.array_r.copy())
        self.jacobian, self.is_exact = residual.jacobian, True
        if target.guide:
            with suppress(SolveError):
                residual = composed(*target.guide.maps(target, position, None))
                self.is_exact = False
        super().__init__(target, position, residual, residual.value)

    def fits(self):
        return [protocol.SetFit(1.0)]

    def watched(self):
        return self.position.array_r[:8].copy()

    def likely_trouble(self):
        return "It is a toy"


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


def recipe_of(sampler, **options):
    recipe = sampler.recipe()
    return replace(recipe, options=replace(recipe.options, **options))


def set_up(sampler, target, **options):
    """The modes' Gaussians."""
    recipe, origin = recipe_of(sampler, **options), target.at(target.layout.vector())
    return recipe.approximate(SetUp(origin, recipe.metric, recipe.options))


def started(sampler, target, warmup, seed=1, **options):
    recipe = recipe_of(sampler, warmup=warmup, **options)
    schedule = recipe.schedule(set_up(sampler, target, **options), target.solve_cost, 1)
    return MarkovChain.started(recipe, schedule, target, RandomStream(seed, Purpose.START))


def walk(sampler, target, draws, warmup=200, seed=1, **options):
    """Draws with shape (1, draws, size), and the transitions that made them."""
    chain, moves = started(sampler, target, warmup, seed, **options), []
    with np.errstate(all="ignore"):
        for index in range(warmup + draws):
            if chain.warmup == np.inf and index == chain.stage.window.end:
                chain.enter(chain.schedule.after(chain.stage, [chain.snapshot()]))
            moves.append(chain.advance(index, RandomStream(seed, Purpose.TRANSITION, index)))
    moves = moves[warmup:]
    return np.array([[move.state.point.position.array_r for move in moves]]), moves

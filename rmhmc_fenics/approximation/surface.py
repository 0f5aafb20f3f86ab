"""A guide for a few unknowns: each reading as a polynomial in z, fitted over the posterior."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement, count
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import solve_triangular

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.marginal import Marginal
from rmhmc_fenics.approximation.slices import sliced, steps_for
from rmhmc_fenics.core.errors import SolveError, StepError
from rmhmc_fenics.core.fidelity import Fidelity
from rmhmc_fenics.core.guide import Guide
from rmhmc_fenics.core.layout import Block, Layout, as_block
from rmhmc_fenics.core.maps import Adjoints, LocalMap, Tangents
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.core.target import Point, Target

NAME = "a fitted surface"
MOST_UNKNOWNS = 6  # a cubic in as many has 84 terms, and needs about two rounds' solves
_POINTS_PER_UNKNOWN = 12  # in a round: enough for a quadratic to begin with
_ROUNDS = 2, 5  # the fewest, so that some points are the posterior's own, and the most
_POINTS_PER_TERM = 1.5  # with fewer, a polynomial swings between them
_POINTS_PER_SCORE = 4  # before the hyperparameters are drawn anew, after which z must settle
_WIDENING = 2.0  # of the noise, so that the points reach well beyond the posterior's bulk
_GOOD_ENOUGH = 0.1  # deviations of the noise, at which nine proposals in ten pass the exact test
_MOST_LEVERAGE = 20.0  # a fitted point's is under 1; beyond, errors are over four times as large
_TYPICAL = 0.75  # the quantile of the points' errors that is taken for the posterior's


@dataclass(frozen=True, eq=False)
class Surface(Guide):
    """A polynomial in x = scaling·(z - centre). It refuses a z that is far from all its points.

    Attributes:
        powers: Those of the entries of x, with a row for each term.
        coefficients: A row for each term, and a column for each reading.
        leverages: It takes the terms to a vector whose square is a point's leverage in the fit.
        error: The usual change of the residual f at a point that was left out of the fit.
    """

    cost: float
    centre: np.ndarray
    scaling: np.ndarray
    powers: np.ndarray
    coefficients: np.ndarray
    leverages: np.ndarray
    error: float
    name: str = NAME
    falls_back: bool = True

    def maps(self, target: Any, position: PETSc.Vec, unknowns: Any) -> list[LocalMap]:
        x = self.scaling @ (target.layout.gather(as_block(position))[0] - self.centre)
        local = _Polynomial(self, target.layout, x)
        if not np.square(self.leverages @ local.terms).sum() <= _MOST_LEVERAGE:
            raise SolveError("The surface was not fitted here.")
        return [local]

    def snapshot(self) -> Snapshot:
        return Snapshot.of(self)

    @cached_property
    def slopes(self) -> np.ndarray:
        """Entry [i, j, k] is the weight of term k in the derivative of term j by zᵢ."""
        units = np.eye(len(self.centre), dtype=int)
        lowered = self.powers[None, :, None] - units[:, None, None] == self.powers
        return np.tensordot(self.scaling.T, lowered.all(axis=-1) * self.powers.T[:, :, None], 1)


class _Polynomial:
    """A surface's `LocalMap`."""

    def __init__(self, surface: Surface, layout: Layout, x: np.ndarray) -> None:
        self._surface, self._layout = surface, layout
        self.terms = np.prod(x**surface.powers, axis=1)
        self.value = self.terms @ surface.coefficients

    @cached_property
    def _jacobian(self) -> np.ndarray:
        return self._surface.slopes @ self.terms @ self._surface.coefficients

    @cached_property
    def _hessians(self) -> np.ndarray:
        slopes = self._surface.slopes
        return (slopes @ (slopes @ self.terms).T).mT @ self._surface.coefficients

    def push(self, directions: Block, rtol: float) -> Tangents:
        whole = self._layout.gather(directions)
        return Tangents(directions, whole @ self._jacobian, whole)

    def pull(self, weights: np.ndarray, rtol: float, once: bool = False) -> Adjoints:
        return Adjoints(weights, lambda: self._layout.local(weights @ self._jacobian.T))

    def curvature(
        self, adjoints: Adjoints, tangents: Tangents, weights: np.ndarray, rtol: float
    ) -> np.ndarray:
        bent = np.tensordot(self._hessians, tangents.states.T @ adjoints.weights)
        return self._layout.local(bent + self._jacobian @ weights)

    def second(self, first: Tangents, second: Tangents) -> np.ndarray:
        return np.tensordot(np.outer(first.states, second.states), self._hessians)

    def second_derivatives(self, adjoints: Adjoints, tangents: Tangents) -> np.ndarray:
        hessians = np.moveaxis(self._hessians @ adjoints.weights.T, -1, 0)
        return tangents.states @ hessians @ tangents.states.T


def fitted_surface(point: Point, gaussian: LocalGaussian) -> Surface:
    """Fit a surface about the MAP point, in rounds of exact solves. Collective.

    The first round's points are draws of the Gaussian. Later ones are draws of the last surface's
    posterior, so they follow a curved tail, and go wherever that surface is too hopeful.
    """
    target, layout = point.target, point.target.layout
    stream, size = RandomStream(0, Purpose.SURFACE), _POINTS_PER_UNKNOWN * layout.size
    centre = layout.gather(as_block(gaussian.centre))[0]
    wider = replace(gaussian.metric, values=gaussian.metric.values / _WIDENING**2)
    guess = Marginal(centre, layout.gather(wider.power(-0.5, layout.identity())))
    new = np.array([guess.placed(normals) for normals in stream.normal(size, layout.size)])
    places, readings = [centre], [point.prediction]
    for number in range(1, _ROUNDS[1] + 1):
        for place in new:
            try:
                readings.append(target.at(layout.vector(layout.local(place))).prediction)
            except StepError:
                continue
            places.append(place)
        surface = on_root(layout.comm, partial(_fit, np.array(places), np.array(readings), point))
        if number == _ROUNDS[1] or (number >= _ROUNDS[0] and surface.error < _GOOD_ENOUGH):
            break
        guess = Marginal(surface.centre, np.linalg.inv(surface.scaling))
        trusting = replace(surface, leverages=0 * surface.leverages, falls_back=False)
        new = _draws(target.guided(trusting), gaussian, guess, size, stream)
    return surface


def _draws(
    target: Target, gaussian: LocalGaussian, guess: Marginal, size: int, stream: RandomStream
) -> np.ndarray:
    """Draw z under widened noise, at hyperparameters from their marginal's Gaussian."""
    layout, draws = target.layout, list(target.layout.gather(as_block(gaussian.centre)))
    target = target.with_fidelity(Fidelity(widening=(_WIDENING,) * len(target.widths)))

    def potential(z: np.ndarray) -> float:
        try:
            return target.at(layout.vector(layout.local(z))).potential
        except StepError:
            return math.inf

    for index in range(size):
        if index % _POINTS_PER_SCORE == 0:
            target = target.given(gaussian.marginal.placed(stream.normal(len(target.scores))))
        draws.append(sliced(potential, draws[-1], guess, steps_for(layout.size), stream))
    return np.array(draws[1:])


def _fit(places: np.ndarray, readings: np.ndarray, point: Point) -> Surface:
    """Fit by least squares, with the degree that best predicts the points that are left out."""
    centre, size = places.mean(axis=0), places.shape[1]
    if len(places) < _POINTS_PER_TERM * (size + 1):
        raise SolveError("Too few of the surface's points could be solved.")
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(places.T)))
    scaling = axes / np.sqrt(variances) @ axes.T
    x, fits = (places - centre) @ scaling, list[Surface]()
    for degree in count(1):
        factors = combinations_with_replacement(range(size + 1), degree)
        powers = np.array([np.bincount(one, minlength=size + 1)[1:] for one in factors])
        if len(powers) * _POINTS_PER_TERM > len(places):
            break
        basis, root = np.linalg.qr(np.prod(x[:, None] ** powers, axis=2))
        inverse, loads = solve_triangular(root, np.eye(len(root))), basis.T @ readings
        unfitted = np.maximum(1 - np.square(basis).sum(axis=1, keepdims=True), np.finfo(float).eps)
        misses = np.linalg.norm(point.images((readings - basis @ loads) / unfitted), axis=1)
        parts = centre, scaling, powers, inverse @ loads, inverse.T
        fits.append(Surface(point.target.least_cost, *parts, float(np.quantile(misses, _TYPICAL))))
    return min(fits, key=lambda one: one.error)

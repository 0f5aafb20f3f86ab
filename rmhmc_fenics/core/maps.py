"""Differentiable maps, and the chain rule that composes them.

The prior, the PDEs with their sensors, and the noise are each such a map. Below, F is the map, J is
its Jacobian, and Hⱼ is the Hessian of yⱼ·F for a row yⱼ of weights. Every method is collective, and
`rtol` is the relative error at which its iterative solves may stop.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import total


@dataclass(slots=True)
class Tangents:
    """Directions aⱼ and their images Jaⱼ, with the `states` that the map computed on the way."""

    directions: Block
    images: np.ndarray
    states: Any = None


@dataclass(slots=True)
class Adjoints:
    """Weights yⱼ, a function that computes the rows Jᵀyⱼ, and the map's own adjoint `states`."""

    weights: np.ndarray
    gradients: Callable[[], Block]
    states: Any = None


class LocalMap(Protocol):
    """A map that has been evaluated at one argument, with its derivatives there."""

    value: np.ndarray

    def push(self, directions: Block, rtol: float) -> Tangents:
        """Apply J to each row."""

    def pull(self, weights: np.ndarray, rtol: float, once: bool = False) -> Adjoints:
        """Apply Jᵀ to each row. `once` says that there is one row, and that no other may follow."""

    def curvature(
        self, adjoints: Adjoints, tangents: Tangents, weights: np.ndarray, rtol: float
    ) -> np.ndarray:
        """Return Σⱼ Hⱼaⱼ + Jᵀ·weights, which takes a PDE one solve however many rows there are."""

    def second(self, first: Tangents, second: Tangents) -> np.ndarray:
        """Return F's second derivative along two directions, each given as a single row."""

    def second_derivatives(self, adjoints: Adjoints, tangents: Tangents) -> np.ndarray:
        """Return the array whose entry [j, k, l] is aₖᵀHⱼaₗ, on every rank."""


type Action = Callable[[Block, float], Block]
"""A matrix's action on each row of a block, to a relative error."""


@dataclass(slots=True)
class Affine:
    """A map whose Jacobian is the same everywhere, and is known by its two actions."""

    value: np.ndarray
    apply: Action
    apply_transpose: Action

    def push(self, directions: Block, rtol: float) -> Tangents:
        return Tangents(directions, self.apply(directions, rtol))

    def pull(self, weights: np.ndarray, rtol: float, once: bool = False) -> Adjoints:
        return Adjoints(weights, lambda: self.apply_transpose(weights, rtol))

    def curvature(self, _: Any, __: Any, weights: np.ndarray, rtol: float) -> np.ndarray:
        return self.apply_transpose(weights[None], rtol)[0]

    def second(self, first: Tangents, second: Tangents) -> np.ndarray:
        return np.zeros_like(self.value)

    def second_derivatives(self, adjoints: Adjoints, tangents: Tangents) -> np.ndarray:
        return np.zeros((len(adjoints.weights), *[len(tangents.directions)] * 2))


@dataclass(slots=True)
class Entrywise:
    """A map that takes each entry through a function of its own, with these two derivatives.

    `comm` holds the ranks over which the entries are split. Without it, each rank has them all.
    """

    value: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    comm: MPI.Intracomm | None = None

    def push(self, directions: Block, rtol: float) -> Tangents:
        return Tangents(directions, self.slopes * directions)

    def pull(self, weights: np.ndarray, rtol: float, once: bool = False) -> Adjoints:
        return Adjoints(weights, lambda: self.slopes * weights)

    def curvature(
        self, adjoints: Adjoints, tangents: Tangents, weights: np.ndarray, rtol: float
    ) -> np.ndarray:
        products = np.einsum("ji,ji->i", adjoints.weights, tangents.directions)
        return self.curvatures * products + self.slopes * weights

    def second(self, first: Tangents, second: Tangents) -> np.ndarray:
        return self.curvatures * first.directions[0] * second.directions[0]

    def second_derivatives(self, adjoints: Adjoints, tangents: Tangents) -> np.ndarray:
        curved = np.flatnonzero(self.curvatures)
        rows, bends = tangents.directions[:, curved], adjoints.weights[:, curved]
        found = np.array([rows * bend @ rows.T for bend in bends * self.curvatures[curved]])
        return found if self.comm is None else total(self.comm, found)


class Shifted:
    """The sum of a map and an affine one."""

    def __init__(self, inner: LocalMap, shift: Affine) -> None:
        self._inner, self._shift, self.value = inner, shift, inner.value + shift.value

    def push(self, directions: Block, rtol: float) -> Tangents:
        inner = self._inner.push(directions, rtol)
        return Tangents(directions, inner.images + self._shift.apply(directions, rtol), inner)

    def pull(self, weights: np.ndarray, rtol: float, once: bool = False) -> Adjoints:
        inner, shift = self._inner.pull(weights, rtol, once), self._shift.pull(weights, rtol)
        return Adjoints(weights, lambda: inner.gradients() + shift.gradients(), inner)

    def curvature(
        self, adjoints: Adjoints, tangents: Tangents, weights: np.ndarray, rtol: float
    ) -> np.ndarray:
        inner = self._inner.curvature(adjoints.states, tangents.states, weights, rtol)
        return inner + self._shift.curvature(None, None, weights, rtol)

    def second(self, first: Tangents, second: Tangents) -> np.ndarray:
        return self._inner.second(first.states, second.states)

    def second_derivatives(self, adjoints: Adjoints, tangents: Tangents) -> np.ndarray:
        return self._inner.second_derivatives(adjoints.states, tangents.states)


def composed(*maps: LocalMap) -> LocalMap:
    """Join maps of which each was evaluated at the value of the one before it."""
    return reduce(lambda outer, inner: _Composition(inner, outer), reversed(maps))


class _Composition:
    """The chain rule for outer(inner(x)), up to the second derivative."""

    def __init__(self, inner: LocalMap, outer: LocalMap) -> None:
        self._inner, self._outer, self.value = inner, outer, outer.value
        self._is_affine_inside = isinstance(inner, Affine)

    def push(self, directions: Block, rtol: float) -> Tangents:
        inner = self._inner.push(directions, rtol)
        outer = self._outer.push(inner.images, rtol)
        return Tangents(directions, outer.images, (inner, outer))

    def pull(self, weights: np.ndarray, rtol: float, once: bool = False) -> Adjoints:
        pair = _AdjointPair(self._inner, self._outer.pull(weights, rtol, once), rtol, once)
        # An affine map's adjoints are never needed again, and are as large as the gradients.
        if self._is_affine_inside:
            return Adjoints(weights, lambda: pair.pulled().gradients(), pair)
        return Adjoints(weights, lambda: pair.inner.gradients(), pair)

    def curvature(
        self, adjoints: Adjoints, tangents: Tangents, weights: np.ndarray, rtol: float
    ) -> np.ndarray:
        pair, (inner, outer) = adjoints.states, tangents.states
        weights = self._outer.curvature(pair.outer, outer, weights, rtol)
        own = adjoints if self._is_affine_inside else pair.inner
        return self._inner.curvature(own, inner, weights, rtol)

    def second(self, first: Tangents, second: Tangents) -> np.ndarray:
        inner, outer = zip(first.states, second.states, strict=True)
        found = self._outer.second(*outer)
        if self._is_affine_inside:
            return found
        return found + self._outer.push(self._inner.second(*inner)[None], 0.0).images[0]

    def second_derivatives(self, adjoints: Adjoints, tangents: Tangents) -> np.ndarray:
        pair, (inner, outer) = adjoints.states, tangents.states
        found = self._outer.second_derivatives(pair.outer, outer)
        if self._is_affine_inside:
            return found
        return found + self._inner.second_derivatives(pair.inner, inner)


class _AdjointPair:
    """The adjoints of a composition's two maps. The inner ones are computed when first needed."""

    def __init__(self, inner: LocalMap, outer: Adjoints, rtol: float, once: bool) -> None:
        self._map, self.outer, self._request = inner, outer, (rtol, once)

    def pulled(self) -> Adjoints:
        return self._map.pull(self.outer.gradients(), *self._request)

    inner = cached_property(pulled)

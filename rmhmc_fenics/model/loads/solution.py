"""A PDE solved under all its loads at one u, as `protocol` has it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.model.loads.sensors import LoadSensors
from rmhmc_fenics.model.loads.terms import Terms
from rmhmc_fenics.model.protocol import Tangents
from rmhmc_fenics.model.stationary.equations import Factored


@dataclass(frozen=True)
class Solved:
    """The operator at u, the states of the solved loads, and the derivatives there."""

    factored: Factored
    states: Block
    terms: Sequence[Terms]


@dataclass(frozen=True)
class Direct:
    """The part of the readings that does not pass through the states: offset + matrix u."""

    offset: np.ndarray
    matrix: sparse.csr_array

    @cached_property
    def transpose(self) -> sparse.csr_array:
        """Of the matrix."""
        return sparse.csr_array(self.matrix.T)


@dataclass(frozen=True)
class _Adjoints:
    weights: np.ndarray
    states: Callable[[], np.ndarray]


class LoadedSolution:
    """See `protocol.Solution`. Each solve there is one for each solved load here.

    Args:
        weights: Those of the `Basis`.
        outright: Whether to form the Jacobian when it is first applied. A sensor's adjoint serves
            all loads (reciprocity), so that takes one solve for each sensor. Tangents and adjoints
            are then solved for only if a second derivative needs them.
    """

    def __init__(
        self,
        solved: Solved,
        weights: np.ndarray,
        sensors: LoadSensors,
        direct: Direct,
        outright: bool,
    ) -> None:
        self._factored, self._states, self._terms = solved.factored, solved.states, solved.terms
        self._weights, self._sensors, self._direct = weights, sensors, direct
        self.u, self._outright = solved.factored.derivatives.u, outright
        self.readings = sensors.read(solved.states[None])[0]
        self.readings += direct.offset + direct.matrix @ self.u

    @property
    def w(self) -> Block:
        return self._weights @ self._states

    def tangents(self, directions: Block) -> Tangents:
        # What is handed out holds this solution, which so must not hold it: that would be a cycle.
        @cache
        def states() -> np.ndarray:
            sources = sum(one.sources(directions) for one in self._terms)
            return _by_load(self._factored.forward_solve, sources)

        if self._outright:
            readings = self._sensors.combine(directions @ self._jacobian.T)
        else:
            readings = self._sensors.read(states())
        return Tangents(directions, states, readings + (self._direct.matrix @ directions.T).T)

    def adjoints(self, weights: np.ndarray) -> _Adjoints:
        @cache
        def states() -> np.ndarray:
            loads, sensors = self._sensors.shape
            if len(weights) * loads > sensors:
                return self._sensors.reduce(weights) @ self._sensor_adjoints
            return _by_load(self._factored.adjoint_solve, self._sensors.spread(weights))

        return _Adjoints(weights, states)

    def gradients(self, adjoints: _Adjoints, *, once: bool = False) -> Block:
        weights = adjoints.weights
        if once:
            found = sum(one.gradient(adjoints.states()[0])[None] for one in self._terms)
        elif self._outright:
            found = self._sensors.reduce(weights).reshape(len(weights), -1) @ self._jacobian
        else:
            found = sum(one.gradients(adjoints.states()) for one in self._terms)
        return found + (self._direct.transpose @ weights.T).T

    def curvature(self, adjoints: _Adjoints, tangents: Tangents, weights: np.ndarray) -> np.ndarray:
        arguments = adjoints.states(), tangents.directions, tangents.states()
        sources, changes = zip(*(one.varied(*arguments) for one in self._terms), strict=True)
        further = self._factored.adjoint_solve(sum(sources, self._sensors.spread(weights[None])[0]))
        parts = [*changes, *(one.gradient(further) for one in self._terms)]
        return sum(parts, self._direct.transpose @ weights)

    def second_readings(self, first: Tangents, second: Tangents) -> np.ndarray:
        responses = [(tangent.directions[0], tangent.states()[0]) for tangent in (first, second)]
        sources = np.sum([one.second_order_sources(*responses) for one in self._terms], axis=0)
        return self._sensors.read(self._factored.forward_solve(sources)[None])[0]

    def second_derivatives(self, adjoints: _Adjoints, tangents: Tangents) -> np.ndarray:
        arguments = adjoints.states(), tangents.directions, tangents.states()
        return np.sum([one.second_derivatives(*arguments) for one in self._terms], axis=0)

    @cached_property
    def _sensor_adjoints(self) -> Block:
        units = np.eye(self._sensors.shape[1])
        return self._factored.adjoint_solve(self._sensors.sensors.spread(units))

    @cached_property
    def _jacobian(self) -> Block:
        first, *others = (one.jacobian(self._sensor_adjoints) for one in self._terms)
        return sum(others, first).reshape(np.prod(self._sensors.shape), len(self.u))


def _by_load(solve: Callable[[Block], Block], sources: np.ndarray | int) -> np.ndarray:
    rows, loads, size = np.shape(sources)
    return solve(np.reshape(sources, (rows * loads, size))).reshape(rows, loads, size)

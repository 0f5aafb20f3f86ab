"""The derivatives of the PDEs' readings, by the implicit function theorem (the paper's §3)."""

from collections.abc import Callable, Sequence
from operator import call
from typing import Any

import numpy as np

from rmhmc_fenics.core.layout import Block, Layout
from rmhmc_fenics.core.maps import Adjoints, Tangents
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.model.protocol import Responses, Solution
from rmhmc_fenics.model.readings.sensors import Sensors


class Lazy:
    """A function of no arguments that keeps its result. It is quicker to make than a `cache`."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self._compute, self._result = compute, None

    def __call__(self) -> Any:
        if self._result is None:
            self._result = self._compute()
        return self._result


class Readings:
    """The `LocalMap` from one PDE's unknowns to this rank's share of its readings.

    The `states` of its tangents and adjoints are functions, which solve when first called.

    Args:
        layout: That of u.
    """

    def __init__(self, u: np.ndarray, layout: Layout, solution: Solution, sensors: Sensors) -> None:
        self.solution, self._sensors, self._layout = solution, sensors, layout
        self._solver, self._terms, self._direct = solution.solver, solution.terms, sensors.direct
        (self.value,) = sensors.read(solution.states)
        if self._direct is not None:
            self.value += self._direct.offset + self._direct.matrix @ u

    def push(self, directions: Block, rtol: float) -> Tangents:
        def solved(some: Block) -> Any:
            return self._solver.forward(self._terms.sources(some), rtol)

        in_batches: Any = self._layout.in_batches if self._sensors.has_one_frame else call
        states = Lazy(lambda: in_batches(solved, directions))
        images = self._images(directions, states, rtol)
        if self._direct is not None:
            images = images + (self._direct.matrix @ directions.T).T
        return Tangents(directions, images, states)

    def pull(self, weights: np.ndarray, rtol: float, once: bool = False) -> Adjoints:
        states = Lazy(lambda: self._adjoints(weights, rtol))
        return Adjoints(
            weights,
            lambda: self._with_direct(self._gradients(weights, states, rtol, once), weights),
            states,
        )

    def curvature(
        self, adjoints: Adjoints, tangents: Tangents, weights: np.ndarray, rtol: float
    ) -> np.ndarray:
        varied = self._terms.varied(adjoints.states(), _responses(tangents))
        further = self._solver.adjoint(self._sensors.spread(weights[None]), rtol, varied.on_states)
        # Over many frames, one form that sums them is quicker than a matrix for each.
        found = self._terms.gradients(further, once=not self._sensors.has_one_frame)
        return self._with_direct(found + varied.on_unknowns(), weights[None])[0]

    def second(self, first: Tangents, second: Tangents) -> np.ndarray:
        sources = self._terms.second_order_sources(_responses(first), _responses(second))
        return self._sensors.read(self._solver.forward(sources, 0.0))[0]

    def second_derivatives(self, adjoints: Adjoints, tangents: Tangents) -> np.ndarray:
        return self._terms.second_derivatives(adjoints.states(), _responses(tangents))

    def _images(self, directions: Block, states: Lazy, rtol: float) -> np.ndarray:
        return self._sensors.read(states())

    def _gradients(self, weights: np.ndarray, states: Lazy, rtol: float, once: bool) -> Block:
        return self._terms.gradients(states(), once)

    def _adjoints(self, weights: np.ndarray, rtol: float) -> Any:
        sources = self._sensors.spread(weights)
        if self._sensors.own_rows is None:
            return self._solver.adjoint(sources, rtol)
        # Rows that weigh only other experiments' readings stay zero.
        if (needed := weights[:, self._sensors.own_rows].any(axis=1)).any():
            sources[needed] = self._solver.adjoint(sources[needed], rtol)
        return sources

    def _with_direct(self, gradients: Block, weights: np.ndarray) -> Block:
        if self._direct is None:
            return gradients
        return gradients + (self._direct.transpose @ weights.T).T


def _responses(tangents: Tangents) -> Responses:
    return Responses(tangents.directions, tangents.states())


class Predictions:
    """The `LocalMap` from u to the K readings: the sum of each PDE's and each rank's share.

    Args:
        model: The `ForwardMap` that has made it.
        parts: The map of each PDE.
    """

    def __init__(self, model: Any, u: np.ndarray, parts: Sequence[Readings]) -> None:
        self.model, self.u, self.parts = model, u, parts
        self._comm, self._entries = model.comm, model.entries
        self.value = self._summed([part.value for part in parts])

    @property
    def states(self) -> list[np.ndarray]:
        """Each PDE's state: the last in time, or a row for each load."""
        return [part.solution.w() for part in self.parts]

    def push(self, directions: Block, rtol: float) -> Tangents:
        pairs = zip(self.parts, self._entries, strict=True)
        each = [part.push(directions[:, entries], rtol) for part, entries in pairs]
        return Tangents(directions, self._summed([one.images for one in each]), each)

    def pull(self, weights: np.ndarray, rtol: float, once: bool = False) -> Adjoints:
        each = [part.pull(weights, rtol, once) for part in self.parts]
        return Adjoints(weights, lambda: self._joined([one.gradients() for one in each]), each)

    def curvature(
        self, adjoints: Adjoints, tangents: Tangents, weights: np.ndarray, rtol: float
    ) -> np.ndarray:
        each = zip(self.parts, adjoints.states, tangents.states, strict=True)
        return self._joined([part.curvature(y, a, weights, rtol) for part, y, a in each])

    def second(self, first: Tangents, second: Tangents) -> np.ndarray:
        each = zip(self.parts, first.states, second.states, strict=True)
        return self._summed([part.second(a, b) for part, a, b in each])

    def second_derivatives(self, adjoints: Adjoints, tangents: Tangents) -> np.ndarray:
        each = zip(self.parts, adjoints.states, tangents.states, strict=True)
        return self._summed([part.second_derivatives(y, a) for part, y, a in each])

    def _summed(self, shares: list[np.ndarray]) -> np.ndarray:
        return total(self._comm, sum(shares[1:], np.array(shares[0], order="C")))

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        """Add up vectors or blocks that are each in one PDE's own unknowns."""
        if len(parts) == 1:
            return np.ascontiguousarray(parts[0])
        result = np.zeros((*parts[0].shape[:-1], len(self.u)))
        for entries, part in zip(self._entries, parts, strict=True):
            result[..., entries] += part
        return result

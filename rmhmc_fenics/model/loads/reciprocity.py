"""Reciprocity: under many loads, one adjoint solve for each sensor serves them all."""

from typing import Any

import numpy as np

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.model.chain_rule import Lazy, Readings

# The Jacobian is formed outright if that is no dearer than a few of its products by solves.
_SENSORS_PER_LOAD = 8  # so that it takes the solves of at most eight products
_MOST_SENSORS = 128  # which bounds the adjoint states that are held
_MOST_ENTRIES = 10**8  # 800 MB over all ranks


class ReciprocalReadings(Readings):
    """The `Readings` of a PDE with many loads, whose terms also have a `jacobian`.

    If the Jacobian is formed, tangents and adjoints are solved for only where a second derivative
    needs them.
    """

    _known: tuple[float, Block, Lazy] | None = None

    @property
    def _is_outright(self) -> bool:
        loads, count = self._sensors.shape
        is_few = count <= min(_SENSORS_PER_LOAD * loads, _MOST_SENSORS)
        return is_few and loads * count * self._layout.size <= _MOST_ENTRIES

    def _images(self, directions: Block, states: Lazy, rtol: float) -> np.ndarray:
        if not self._is_outright:
            return super()._images(directions, states, rtol)
        return self._sensors.combine(directions @ self._jacobian(rtol).T)

    def _gradients(self, weights: np.ndarray, states: Lazy, rtol: float, once: bool) -> Block:
        if once or not self._is_outright:
            return super()._gradients(weights, states, rtol, once)
        return self._sensors.reduce(weights).reshape(len(weights), -1) @ self._jacobian(rtol)

    def _adjoints(self, weights: np.ndarray, rtol: float) -> Any:
        loads, count = self._sensors.shape
        if len(weights) * loads <= count:
            return super()._adjoints(weights, rtol)
        return self._sensors.reduce(weights) @ self._of_sensors(rtol)[0]

    def _jacobian(self, rtol: float) -> Block:
        """Return the gradient of each sensor's value under each solved load."""
        found = self._of_sensors(rtol)[1]()
        return found.reshape(found.shape[0] * found.shape[1], found.shape[2])

    def _of_sensors(self, rtol: float) -> tuple[Block, Lazy]:
        """Return the sensors' adjoints and their Jacobian. Only the latest accuracy's are kept."""
        if self._known is None or self._known[0] != rtol:
            self._known = None
            terms: Any = self._terms
            sources = self._sensors.sources(np.eye(self._sensors.shape[1]))
            adjoints = self._solver.adjoint(sources, rtol)
            self._known = rtol, adjoints, Lazy(lambda: terms.jacobian(adjoints))
        return self._known[1:]

"""The predicted readings of all experiments at one value of the unknowns."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.maps import Adjoints, Tangents
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.model.chain_rule import Readings


class Predictions:
    """The `LocalMap` from u to the K readings: the sum of each PDE's and each rank's share.

    Args:
        parts: The map of each PDE.
        entries: Where each PDE's own unknowns are in u.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        u: np.ndarray,
        parts: Sequence[Readings],
        entries: Sequence[np.ndarray | slice],
    ) -> None:
        self._comm, self.u, self.parts, self._entries = comm, u, parts, entries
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

"""The linear map from a state to readings."""

import math
from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from scipy import sparse

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.model.readings.observations import Observations

_DENSE_UP_TO = 2000


class Sensors:
    """This rank's columns of it.

    Attributes:
        rows: The readings that are its own.
        is_partial: Whether there are others.
    """

    def __init__(self, matrix: sparse.sparray, rows: np.ndarray | None = None) -> None:
        self.rows = np.arange(matrix.shape[0]) if rows is None else rows
        self.is_partial = len(self.rows) < matrix.shape[0]
        self._reads, self._spreads = _quickest(matrix), _quickest(matrix.T)

    @classmethod
    def of(
        cls, sets: Sequence[Observations], space: fem.FunctionSpace, rows: np.ndarray, count: int
    ) -> "Sensors":
        """For these sets, whose readings are these rows of `count`. Collective."""
        placement = sparse.eye_array(count, format="csc")[:, rows]
        return cls(placement @ sparse.vstack([one.matrix(space) for one in sets]), rows)

    def read(self, states: Block) -> np.ndarray:
        """This rank's share of each row's readings."""
        return (self._reads @ states.T).T

    def spread(self, weights: np.ndarray) -> Block:
        """The transpose of `read`."""
        return (self._spreads @ weights.T).T


def distinct_sensors(
    sets: Sequence[Observations], matrices: Sequence[sparse.csr_array]
) -> tuple[Sensors, np.ndarray]:
    """Each sensor once, and which of them each reading is of, given each set's matrix."""
    rows, numbers, count = [], [], 0
    for one, matrix in zip(sets, matrices, strict=True):
        _, first = np.unique(one.sensor_numbers, return_index=True)
        rows.append(matrix[first])
        numbers.append(count + one.sensor_numbers)
        count += len(first)
    return Sensors(sparse.vstack(rows)), np.concatenate(numbers)


def _quickest(matrix: sparse.sparray) -> sparse.csr_array | np.ndarray:
    """SciPy's overhead outweighs a small dense product."""
    return matrix.toarray() if math.prod(matrix.shape) <= _DENSE_UP_TO else sparse.csr_array(matrix)

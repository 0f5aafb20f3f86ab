"""The linear map from a PDE's state, in all its frames, to its readings."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.model.readings.observations import Observations

_DENSE_UP_TO = 2000  # entries; SciPy's overhead outweighs so small a dense product
_NUMBERS_AT_ONCE = 2**13  # of states in time that share one product, and stay in the cache


class InTime(NamedTuple):
    """Some rows of sources, which `at` computes for one time's number. None stands for zero."""

    rows: int
    at: Callable[[int], Block | None]


class Direct:
    """The part of the readings that does not pass through the state: offset + matrix·u."""

    def __init__(self, offset: np.ndarray, matrix: sparse.csr_array) -> None:
        self.offset, self.matrix, self.transpose = offset, matrix, sparse.csr_array(matrix.T)


class Sensors:
    """A PDE's sensors, each of which is read in each frame. The readings combine those values.

    Args:
        matrices: For each set, this rank's columns of the matrix from a state to its readings.
        rows: The places of the sets' readings among all `count`.
        frames: Each reading's weights of the times or the loads. By default there is one frame.
        mixing: If the frames are loads, each load's weights of those that are solved for.

    Attributes:
        shape: The number of frames, and of distinct sensors.
        own_rows: `rows`, if there is one frame and other PDEs have readings too.
    """

    def __init__(
        self,
        sets: Sequence[Observations],
        matrices: Sequence[sparse.csr_array],
        rows: np.ndarray,
        count: int,
        frames: sparse.sparray | None = None,
        mixing: np.ndarray | None = None,
        direct: Direct | None = None,
    ) -> None:
        matrix, numbers = _distinct(sets, matrices)
        weights = sparse.coo_array(np.ones((len(rows), 1)) if frames is None else frames)
        size, (own, frame) = matrix.shape[0], (weights.row, weights.col.astype(int))
        places = rows[own], frame * size + numbers[own]
        picks = sparse.csr_array((weights.data, places), (count, weights.shape[1] * size))
        self.shape = weights.shape[1] if mixing is None else mixing.shape[1], size
        self.direct, self._mixing, self.has_one_frame = direct, mixing, frames is None
        self.own_rows = rows if self.has_one_frame and len(rows) < count else None
        self._is_read = np.isin(np.arange(self.shape[0]), frame).tolist()
        self._last_read = int(frame.max())
        matrix = picks @ matrix if self.has_one_frame else matrix  # which saves a product
        self._reads, self._spreads = _quickest(matrix), _quickest(matrix.T)
        self._picks, self._places = picks, sparse.csr_array(picks.T)

    def read(self, states: Any) -> np.ndarray:
        """Return this rank's share of the readings, for each row of states."""
        if self.has_one_frame:
            return self._values(states)
        if self._mixing is not None:
            rows, loads, size = states.shape
            return self.combine(self._values(states.reshape(rows * loads, size)))
        numbers, blocks = list[int](), list[Block]()
        for number, block in enumerate(states):
            if not number:
                values = np.zeros((len(block), *self.shape))
            if self._is_read[number]:
                numbers.append(number)
                blocks.append(block)
                if number == self._last_read or len(blocks) * block.size > _NUMBERS_AT_ONCE:
                    found = self._values(np.concatenate(blocks))
                    values[:, numbers] = found.reshape(len(blocks), len(block), -1).swapaxes(0, 1)
                    numbers, blocks = [], []
        return self.combine(values)

    def spread(self, weights: np.ndarray) -> Any:
        """Return the adjoint equation's sources for rows of weights: the transpose of `read`."""
        if self.has_one_frame:
            return self.sources(weights)
        values = self.reduce(weights)
        if self._mixing is None:
            return InTime(
                len(values), lambda n: self.sources(values[:, n]) if self._is_read[n] else None
            )
        sources = self.sources(values.reshape(-1, self.shape[1]))
        return sources.reshape(*values.shape[:2], sources.shape[1])

    def sources(self, weights: np.ndarray) -> Block:
        """Return the sources in one frame, for rows of weights of the distinct sensors."""
        return (self._spreads @ weights.T).T

    def combine(self, values: np.ndarray) -> np.ndarray:
        """Return the readings, given rows of values by frame and sensor."""
        tables = values.reshape(-1, *self.shape)
        tables = tables if self._mixing is None else self._mixing @ tables
        return (self._picks @ tables.reshape(len(tables), -1).T).T

    def reduce(self, weights: np.ndarray) -> np.ndarray:
        """Apply the transpose of `combine` to each row."""
        tables = (self._places @ weights.T).T.reshape(len(weights), -1, self.shape[1])
        return tables if self._mixing is None else self._mixing.T @ np.ascontiguousarray(tables)

    def _values(self, states: Block) -> np.ndarray:
        return (self._reads @ states.T).T


def _distinct(
    sets: Sequence[Observations], matrices: Sequence[sparse.csr_array]
) -> tuple[sparse.sparray, np.ndarray]:
    """Return a matrix with a row for each sensor, and the row that each reading is of."""
    rows, numbers, count = [], [], 0
    for one, matrix in zip(sets, matrices, strict=True):
        _, first = np.unique(one.sensor_numbers, return_index=True)
        sums = matrix @ np.arange(1.0, matrix.shape[1] + 1)
        assert np.array_equal(sums, sums[first][one.sensor_numbers]), "Rows do not match sensors"
        rows.append(matrix[first])
        numbers.append(count + one.sensor_numbers)
        count += len(first)
    return sparse.vstack(rows), np.concatenate(numbers)


def _quickest(matrix: sparse.sparray) -> sparse.csr_array | np.ndarray:
    return matrix.toarray() if math.prod(matrix.shape) <= _DENSE_UP_TO else sparse.csr_array(matrix)

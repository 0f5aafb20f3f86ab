"""From the states of the solved loads to the readings of all loads."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rmhmc_fenics.model.loads.basis import Basis
from rmhmc_fenics.model.readings.observations import Observations
from rmhmc_fenics.model.readings.sensors import Sensors


class LoadSensors:
    """Each sensor is read under each solved load, and the readings are combinations of those.

    Args:
        distinct: As `distinct_sensors` returns them.
        rows: The sets' readings among `count`.

    Attributes:
        shape: The number of solved loads, and of sensors.
    """

    def __init__(
        self,
        sets: Sequence[Observations],
        distinct: tuple[Sensors, np.ndarray],
        basis: Basis,
        rows: np.ndarray,
        count: int,
    ) -> None:
        (self.sensors, numbers), self._weights = distinct, basis.weights
        self.shape = len(basis.rows), len(self.sensors.rows)
        places = np.concatenate([one.table.loads for one in sets]) * self.shape[1] + numbers
        size = count, len(basis.weights) * self.shape[1]
        self._picks = sparse.csr_array((np.ones(len(rows)), (rows, places)), size)
        self._places = sparse.csr_array(self._picks.T)

    def read(self, states: np.ndarray) -> np.ndarray:
        """This rank's share of the readings, for each row of states by load."""
        return self.combine(self.sensors.read(states.reshape(self._stacked(states))))

    def combine(self, solved: np.ndarray) -> np.ndarray:
        """The readings, from rows of values by solved load and sensor."""
        tables = self._weights @ solved.reshape(-1, *self.shape)
        return (self._picks @ tables.reshape(len(tables), -1).T).T

    def reduce(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `combine`."""
        tables = (self._places @ weights.T).T.reshape(len(weights), -1, self.shape[1])
        return self._weights.T @ np.ascontiguousarray(tables)

    def spread(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `read`."""
        sources = self.sensors.spread(self.reduce(weights).reshape(-1, self.shape[1]))
        return sources.reshape(len(weights), self.shape[0], sources.shape[1])

    def _stacked(self, states: np.ndarray) -> tuple[int, int]:
        return len(states) * self.shape[0], states.shape[2]

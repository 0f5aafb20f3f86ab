"""Voltages between electrodes."""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from rmhmc_fenics.core import checks
from rmhmc_fenics.model.readings.observations import Observations

_ROUNDING = 1e-6  # of a row's size, so that a table in single precision passes


class ElectrodeObservations(Observations):
    """Voltages of a `complete_electrode_model`.

    Args:
        patterns: A row for each voltage, with a weight for each electrode's potential, such as
            [1, -1, 0, 0]. Each row sums to zero.
        values: A row for each pattern of currents, and a column for each voltage. NaN is missing.
        noise_std: It and the other arguments are as for `PointObservations`.
    """

    _by_reading = ("patterns",)

    def __init__(
        self,
        patterns: ArrayLike,
        values: ArrayLike,
        noise_std: Any = None,
        *,
        noise_covariance: ArrayLike | None = None,
        degrees_of_freedom: float | None = None,
        relative: bool = False,
        weight: float = 1.0,
    ) -> None:
        patterns = balanced("patterns", patterns)
        super().__init__(
            "patterns",
            np.arange(len(patterns)),
            values,
            noise_std,
            noise_covariance,
            degrees_of_freedom=degrees_of_freedom,
            relative=relative,
            weight=weight,
        )
        self.patterns = patterns[self.table.columns]

    def matrix(self, space: fem.FunctionSpace) -> sparse.csr_array:
        raise TypeError("ElectrodeObservations are readings of a complete_electrode_model only")


def balanced(name: str, given: ArrayLike) -> np.ndarray:
    """Return a table with a column for each electrode, if each of its rows sums to zero."""
    table = checks.finite_array(name, given)
    if table.ndim != 2:
        raise ValueError(f"{name} must have a column for each electrode, got shape {table.shape}")
    sums = table.sum(axis=1)
    for row in np.flatnonzero(np.abs(sums) > _ROUNDING * np.abs(table).sum(axis=1)):
        raise ValueError(
            f"Each row of {name} must sum to zero, but row {row} (counting from 0) sums to "
            f"{sums[row]:.6g}. Is there a column for each electrode?"
        )
    return table

"""The readings as a user lays them out, with gaps, and as the package holds them, in one list."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.distribution import is_distribution
from rmhmc_fenics.core.errors import SamplingWarning

_MARK = re.compile(r"-?(9{3,}(\.9+)?|[67]999|8888|999\.25|3276[78]|65535|214748364[78])|-99(\.9+)?")
_HUGE = 1e30  # such as the largest single-precision number, and NetCDF's fill value


class Table:
    """A list with an entry for each sensor, or a table with such a row for each load.

    Masked entries are missing, and in a table NaN is too.

    Attributes:
        values: Those that are present, row after row.
        columns, loads: The column and the row of each.
        load_count: None for a list.
    """

    def __init__(self, name: str, values: Any) -> None:
        gaps: Any = False
        if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
            values = np.ma.stack(values)
        if np.ma.isMaskedArray(values):
            gaps, values = np.ma.getmaskarray(values), values.filled(0)
        with suppress(TypeError, ValueError):  # which finite_array puts into words
            if np.ndim(values) == 2:
                gaps = gaps | np.isnan(values)
                values = np.where(gaps, 0, values)
        whole = checks.finite_array(name, values)
        self.shape, self.is_present = whole.shape, ~np.broadcast_to(gaps, whole.shape)
        self.values = checks.finite_array(name, whole[self.is_present])
        self.loads, self.columns = np.nonzero(np.atleast_2d(self.is_present))[-2:]
        self.load_count = len(whole) if whole.ndim == 2 else None

    def require_sensors(self, name: str, count: int) -> None:
        """Refuse values that do not suit this many sensors."""
        if len(self.shape) != 1 and self.shape[1:] != (count,):
            raise ValueError(
                f"values must have shape (K,), or (loads, {count}) with a column for each of the "
                f"{name}, got {self.shape}"
            )
        if self.shape[-1] != count:
            raise ValueError(
                f"{name} and values have different lengths: {count} and {self.shape[-1]}"
            )
        if not count:
            raise ValueError(f"{name} is empty: at least one reading is needed")
        if not len(self.values):
            raise ValueError("All values are missing: at least one reading is needed")

    def picked(self, given: Any) -> Any:
        """Pick each reading's entry from something that has one for each value or each sensor."""
        if self.shape == self.values.shape or is_distribution(given):
            return given
        with suppress(ValueError):
            if np.ndim(given):
                parts = np.ma.getdata(given), np.ma.getmaskarray(given)
                data, mask = (np.broadcast_to(x, self.shape)[self.is_present] for x in parts)
                return np.ma.array(data, mask=mask)
        return given

    def picked_pairs(self, matrix: ArrayLike | None) -> ArrayLike | None:
        """Pick the readings' rows and columns from a matrix that has one for each value."""
        kept = self.is_present.ravel()
        if matrix is None or kept.all() or np.shape(matrix) != (len(kept), len(kept)):
            return matrix
        return np.asarray(matrix)[np.ix_(kept, kept)]

    def laid_out(self, values: np.ndarray) -> np.ma.MaskedArray:
        """Lay the readings' values out as the user's table was."""
        whole = np.ma.masked_all(self.shape)
        whole[self.is_present] = values
        return whole


def warn_of_marks(values: np.ndarray, label: Callable[[int], str]) -> None:
    """Say so if the least or the greatest reading is such a number, and stands apart."""
    distinct = np.unique(values)
    ends = [
        x
        for x in distinct[[0, -1]]
        if _MARK.fullmatch(f"{x:.{7 if abs(x) < 1e7 else 10}g}") or abs(x) >= _HUGE
    ]
    others = distinct[~np.isin(distinct, ends)]
    for mark in ends if len(others) else ():
        nearest = others[0] if mark < others[0] else others[-1]
        apart = abs(mark - nearest) > max(np.ptp(others) / 2, abs(mark) / 20)
        if apart and (abs(mark) < _HUGE or np.abs(others).max() < 1e-6 * _HUGE):
            rows = np.flatnonzero(values == mark)
            warnings.warn(
                f"{len(rows)} reading(s), the first of them {label(rows[0])}, are "
                f"{mark:.8g}, which looks like a logger's mark for no data. If it is, leave them "
                f"out, as read_observations does with no_data={mark:.8g}.",
                SamplingWarning,
                stacklevel=4,
            )

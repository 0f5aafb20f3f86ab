"""The numbers that loggers write where they have no reading."""

import re
import warnings
from collections.abc import Callable

import numpy as np

from rmhmc_fenics.core.errors import SamplingWarning

_MARK = re.compile(r"-?(9{3,}(\.9+)?|[67]999|8888|999\.25|3276[78]|65535|214748364[78])|-99(\.9+)?")
_HUGE = 1e30  # such as the largest single-precision number, and NetCDF's fill value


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

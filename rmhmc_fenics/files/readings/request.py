"""A request holds what the user has said about a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks

ROLES = ("x", "y", "z", "value", "std", "time", "sensor", "ignore")
_OF_SEVERAL_COLUMNS = ("time", "ignore")

type Key = str | int
"""A column's name, or its number from 0."""

type Columns = Mapping[str, Key | Sequence[Key] | None] | Sequence[str | None]


@dataclass(frozen=True)
class Request:
    """A request holds the arguments of `read_observations` that decide how a table is read.

    Attributes:
        named: The columns of each role that the user has spoken of. An empty list is no column.
        sensors: Each sensor's point, if the table has no coordinates.
        needs_times: Whether an argument shows that the readings have times.
    """

    named: dict[str, list[Key]]
    sensors: dict[Key, np.ndarray]
    needs_times: bool
    noise_std: Any
    decimal: str | None
    start: Any
    time_unit: str | None
    date_format: str | None

    def number_of(self, *roles: str) -> int | None:
        """The column of the first of these roles that is given by its number."""
        keys = (key for role in roles for key in self.named.get(role, ())[:1])
        return next((key for key in keys if not isinstance(key, str)), None)


def named_columns(columns: Columns | None) -> dict[str, list[Key]]:
    """Check the argument `columns`, and return the columns that it gives to each role."""
    if isinstance(columns, str):
        raise TypeError(f"columns must be a dict such as {{'value': {columns!r}}}, or a list")
    named: dict[str, list[Any]] = {}
    if isinstance(columns, Mapping):
        for role, keys in columns.items():
            listed = keys if isinstance(keys, list | tuple) else [keys]
            named[role] = [] if keys is None else list(listed)
    else:
        for index, given in enumerate(columns or ()):
            named.setdefault(given or "ignore", []).append(index)
    for role, keys in named.items():
        if role not in ROLES:
            raise ValueError(f"A role in columns is {role!r}, {checks.none_of(role, ROLES)}")
        if len(keys) > 1 and role not in _OF_SEVERAL_COLUMNS:
            raise ValueError(f"`columns` gives the role {role!r} to {len(keys)} columns")
        for key in (key for key in keys if not isinstance(key, str)):
            checks.count(f"columns[{role!r}]", key, least=0)
    return named


def sensor_points(sensors: Mapping[Key, ArrayLike] | None) -> dict[Key, np.ndarray]:
    """Check the argument `sensors`, and return its points as arrays."""
    if sensors is None:
        return {}
    if not isinstance(sensors, Mapping) or not sensors:
        raise TypeError("sensors must be a dict from at least one sensor's name to its point")
    # A float, such as a depth, can only be a name.
    points = {
        f"{name:.12g}" if isinstance(name, float) else name: checks.finite_array(
            f"The point of {name!r} in sensors", np.ravel(point)
        )
        for name, point in sensors.items()
    }
    if len({len(point) for point in points.values()}) > 1:
        odd = min(points, key=lambda name: len(points[name]))
        raise ValueError(f"In `sensors`, {odd!r} has fewer coordinates than another")
    return points

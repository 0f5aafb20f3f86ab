"""What the user has said of a table's columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.distribution import is_distribution

ROLES = ("x", "y", "z", "value", "std", "time", "sensor", "ignore")
_OF_SEVERAL_COLUMNS = ("time", "ignore")

type Key = str | int
"""A column's name, or its number from 0."""

type Columns = Mapping[str, Key | Sequence[Key] | None] | Sequence[str | None]


@dataclass(frozen=True)
class Request:
    """The arguments of `read_observations` that decide which columns are read.

    Attributes:
        named: The columns of each role that the user has spoken of. An empty list is no column.
        sensors: Each sensor's point, if the table has no coordinates.
        has_noise, infers_noise: Whether the noise needs no column, and whether it takes none.
        needs_times: Whether an argument shows that the readings have times.
        has_format: Whether the dates' format is given.
    """

    named: dict[str, list[Key]]
    sensors: dict[Key, np.ndarray]
    has_noise: bool
    infers_noise: bool
    needs_times: bool
    has_format: bool

    @classmethod
    def of(
        cls,
        columns: Columns | None,
        sensors: Mapping[Key, ArrayLike] | None,
        noise_std: Any,
        about_times: dict[str, Any],
    ) -> "Request":
        """From the user's arguments, of which `about_times` has those that only times can use."""
        named, points = _named(columns), _points(sensors)
        is_timed = any(one is not None for one in about_times.values())
        return cls(
            named,
            points,
            has_noise=noise_std is not None,
            infers_noise=is_distribution(noise_std),
            needs_times=is_timed or bool(named.get("time")),
            has_format=about_times["date_format"] is not None,
        )

    def number_of(self, *roles: str) -> int | None:
        """The column of the first of these roles that is given by its number."""
        keys = (key for role in roles for key in self.named.get(role, ())[:1])
        return next((key for key in keys if not isinstance(key, str)), None)


def _named(columns: Columns | None) -> dict[str, list[Key]]:
    if isinstance(columns, str):
        raise TypeError(f"columns must be a dict such as {{'value': {columns!r}}}, or a list")
    named: dict[str, list[Any]] = {}
    if isinstance(columns, Mapping):
        for role, keys in columns.items():
            named[role] = (
                list(keys) if isinstance(keys, list | tuple) else [keys][: keys is not None]
            )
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


def _points(sensors: Mapping[Key, ArrayLike] | None) -> dict[Key, np.ndarray]:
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

"""Point observations are read here from a table, as people and their programs save one."""

import gc
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.files.readings import numbers, time_checks
from rmhmc_fenics.files.readings.long_table import LongTable
from rmhmc_fenics.files.readings.observations import TableObservations
from rmhmc_fenics.files.readings.request import Columns, Request, named_columns, sensor_points
from rmhmc_fenics.files.readings.tables import open_table
from rmhmc_fenics.files.readings.time_checks import ReadTimes
from rmhmc_fenics.files.readings.times import TimeReader
from rmhmc_fenics.model.readings.noise import Noise

type _Values = dict[str, np.ndarray]
"""Each role has one number for each reading."""


class PassedOverWarning(SamplingWarning):
    """A column that may hold readings was not read. The readings' `account` lists it too."""


def read_observations(
    path: Any,
    noise_std: Any = None,
    *,
    columns: Columns | None = None,
    sensors: Mapping[str | int, ArrayLike] | None = None,
    no_data: Any = (),
    sheet: str | int | None = None,
    decimal: str | None = None,
    start: Any = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    correlation_time: Any = None,
    degrees_of_freedom: float | None = None,
    relative: bool = False,
    component: ArrayLike | None = None,
    tolerance: float | None = None,
) -> TableObservations:
    """Read a table with the columns x[, y[, z]], a value, and optionally std. Each rank reads it.

    Encoding, delimiter and decimal mark are found out. The result's `account` says what was
    read and what was passed over. No unit is converted but that of the times.

    Args:
        path: A text, .xlsx or .npy file of at most 200 MiB; or a DataFrame.
        noise_std: For a table without a std column. With one, that column is used, unless this
            is a distribution: the level is then inferred. Of a `Noise`, that holds for its `std`.
        columns: A dict from any of "x", "y", "z", "value", "std", "time" and "sensor" to a column's
            name, its number from 0, or None for no column. "time" may have a list of columns, and
            "ignore" lists those that are left out on purpose. Or a list of the columns' roles.
        sensors: Each sensor's point, for a table without coordinates. Its keys are the columns of a
            wide table, whose empty cells are left out; or the names in a long table's column.
        no_data: A number or text that marks a missing value, or a list of them, such as
            `[-9999, "NA", ""]`. Those rows are left out.
        sheet: Its name or number, for a workbook with several.
        decimal: "." or ",", for a file that leaves it in doubt.
        start: Dates are counted from this one.
        time_unit: Such as "s", "min", "h" or "d". By default dates are counted in seconds, and
            numbers are taken as they are; with it, they are converted from the header's unit.
        date_format: As for `datetime.strptime`, where the dates leave it in doubt.
        correlation_time, degrees_of_freedom, relative, component, tolerance: As for
            `PointObservations`.

    Raises:
        ValueError: With file, line and column, for whatever is ambiguous, empty or no number.
    """
    if decimal is not None:
        checks.one_of("decimal", decimal, (".", ","))
    for name, given in {"time_unit": time_unit, "date_format": date_format}.items():
        if not isinstance(given, str | None):
            raise TypeError(f"{name} must be a text, got {given!r}")
    about_times = {"start": start, "date_format": date_format, "correlation_time": correlation_time}
    named, places = named_columns(columns), sensor_points(sensors)
    needs_times = any(one is not None for one in about_times.values()) or bool(named.get("time"))
    noise = noise_std if isinstance(noise_std, Noise) else None
    if noise is not None:
        noise_std, needs_times = noise.std, needs_times or noise.has("drift")
    request = Request(named, places, needs_times, noise_std, decimal, start, time_unit, date_format)
    marks = no_data if isinstance(no_data, Iterable) and not isinstance(no_data, str) else [no_data]
    with _without_garbage_collection():
        found = LongTable(open_table(path, sheet), request, marks)
        if noise_std is None and "std" not in found.cells:
            raise ValueError(f"{found.table.name} has no std column, so noise_std must be given")
        no_times = f"{found.table.place(found.header.number)}, {found.layout.no_times}"
        try:
            values, times = _numbers_and_times(found, request)
        except ValueError as error:
            if not found.times or request.needs_times or request.sensors:
                raise
            values, times, no_times = _numbers(found, found.cells, decimal), None, str(error)
    for row in np.flatnonzero(values.get("std", np.ones(1)) <= 0).tolist():
        std = found.cells["std"][row]
        raise ValueError(f"{found.place(row, 'std')}: the std must be positive, got {std}")
    points = _points(found, values, request)

    _warn(found, request, [name for name in about_times if not times and about_times[name]])
    noise_std = values.get("std", noise_std)
    try:
        observations = TableObservations(
            found,
            times,
            points,
            values["value"],
            noise_std if noise is None else noise.with_levels(std=noise_std),
            correlation_time=correlation_time,
            degrees_of_freedom=degrees_of_freedom,
            relative=relative,
            component=component,
            tolerance=tolerance,
        )
    except ValueError as error:
        raise ValueError(f"{found.table.name}: {error}") from None
    observations.about_times = " ".join(times.notes) if times else no_times
    return observations


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Rows form no cycles, but the collector's passes over a million cost up to a fifth more."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _numbers_and_times(found: LongTable, request: Request) -> tuple[_Values, ReadTimes | None]:
    """Parse the table's cells. Times that are numbers share the decimal mark of all the others."""
    if found.times and time_checks.are_numbers(found, request):
        values = _numbers(found, found.cells | {"time": found.times}, request.decimal)
        return values, time_checks.numeric_times(found, values["time"], request.time_unit)
    values = _numbers(found, found.cells, request.decimal)
    if not found.times:
        return values, None
    reader = TimeReader(found, request.date_format)
    return values, reader.read(request.start, request.time_unit or "s")


def _numbers(found: LongTable, cells: dict[str, list[str]], decimal: str | None) -> _Values:
    """The cells are parsed row by row, so that the first fault in the file is the one told."""
    roles = list(cells)

    def place(cell: int) -> str:
        return found.place(cell // len(roles), roles[cell % len(roles)])

    texts = [cell for row in zip(*cells.values(), strict=True) for cell in row]
    values = numbers.parse(texts, place, found.header.delimiter, decimal)
    return dict(zip(roles, values.reshape(-1, len(roles)).T, strict=True))


def _points(found: LongTable, values: _Values, request: Request) -> np.ndarray:
    """Take the points from the table or from `sensors`. If both give them, they must agree."""
    own = np.column_stack([values[axis] for axis in "xyz" if axis in values] or [values["value"]])
    if not request.sensors:
        return own
    known = {str(name): point for name, point in request.sensors.items()}
    for row, name in enumerate(found.sensors):
        if name not in known and "x" not in values:
            raise ValueError(
                f"{found.table.place(found.lines[row])}: `sensors` has no point for {name!r}"
            )
        if "x" in values and name in known and not np.array_equal(known[name], own[row]):
            raise ValueError(
                f"{found.place(row, 'x')}: the table has {name!r} at {own[row].tolist()}, but "
                f"`sensors` at {known[name].tolist()}. Leave out one, as by columns={{'x': None}}."
            )
    return own if "x" in values else np.array([known[name] for name in found.sensors])


def _warn(found: LongTable, request: Request, idle: list[str]) -> None:
    """Warn of the layout's doubts, and of whatever the user or the table has that is not used."""
    name, messages = found.table.name, [*found.table.doubts, *found.layout.doubts]
    if silent := sorted(set(map(str, request.sensors)) - set(found.sensors)):
        messages.append(f"{name} has no reading of the sensor(s) {', '.join(map(repr, silent))}.")
    if idle:
        messages.append(f"{name} has no times, so {' and '.join(idle)} can have no effect.")
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=3)
    if suspects := found.layout.suspects:
        keys = [column.title or column.index for column in suspects]
        warnings.warn(
            f"The column(s) {', '.join(map(str, suspects))} of {name} are not read. Add those that "
            f"are sensors to `sensors`, and list the others, as in columns={{'ignore': {keys}}}.",
            PassedOverWarning,
            stacklevel=3,
        )

"""Reading point observations from a table, as people and their programs save one."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.files import numbers
from rmhmc_fenics.files.columns import Columns, named_columns
from rmhmc_fenics.files.layouts import Cells, long_cells, wide_cells
from rmhmc_fenics.files.tables import open_table
from rmhmc_fenics.files.times import as_times
from rmhmc_fenics.model.readings.observations import PointObservations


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
    time_unit: str = "s",
    date_format: str | None = None,
    correlation_time: Any = None,
    degrees_of_freedom: float | None = None,
    relative: bool = False,
    component: ArrayLike | None = None,
    tolerance: float | None = None,
) -> PointObservations:
    """Read a table with the columns x[, y[, z]], a value, and optionally std. Each rank reads it.

    Encoding, delimiter and decimal mark are found out. Units in the header are not converted.

    Args:
        path: A text, .xlsx or .npy file of at most 200 MiB; or a DataFrame.
        noise_std: For a table without a std column. With one, that column is used, unless this
            is a distribution: the level is then inferred.
        columns: A dict from any of "x", "y", "z", "value", "std", "time" and "sensor" to a column's
            name, its number from 0, or None for no column. Or a list of the columns' roles.
        sensors: Each sensor's point, for a table without coordinates. Its keys are the columns of a
            wide table, whose empty cells are left out; or what the column "sensor" holds.
        no_data: A number or text that marks a missing value, or a list of them, such as
            `[-9999, "NA", ""]`. Those rows are left out.
        sheet: Its name or number, for a workbook with several.
        decimal: "." or ",", for a file that leaves it in doubt.
        start, time_unit: Dates are counted from this one, in "s", "min", "h" or "d".
        date_format: As for `datetime.strptime`, where the dates leave it in doubt.
        correlation_time, degrees_of_freedom, relative, component, tolerance: As for
            `PointObservations`.

    Raises:
        ValueError: With file, line and column, for whatever is ambiguous, empty or no number.
    """
    if decimal is not None:
        checks.one_of("decimal", decimal, (".", ","))
    table, named = open_table(path, sheet), named_columns(columns)
    marks = no_data if isinstance(no_data, Iterable) and not isinstance(no_data, str) else [no_data]
    if sensors is not None and "sensor" not in named:
        cells = wide_cells(table, named, list(sensors), [*marks, ""])
    else:
        cells = long_cells(table, named, marks, noise_std)
    if not cells.rows:
        raise ValueError(f"{table.name} has no readings but those marked as no_data")
    if noise_std is None and "std" not in cells.roles:
        raise ValueError(f"{table.name} has no std column, so noise_std must be given")

    values = numbers.parse(cells.texts, cells.place, cells.header.delimiter, decimal)
    found = dict(zip(cells.roles, values.reshape(len(cells.rows), -1).T, strict=True))
    for row in np.flatnonzero(found.get("std", np.ones(1)) <= 0).tolist():
        cell = row * len(cells.roles) + cells.roles.index("std")
        raise ValueError(f"{cells.place(cell)}: the std must be positive, got {cells.texts[cell]}")
    times, note = None, f"No one column of {table.name} holds times: name it in `columns`."
    try:
        if cells.times:
            form = cells.header.delimiter, decimal
            times, note = as_times(
                cells.times, cells.time_place, form, start, time_unit, date_format
            )
    except ValueError as error:
        if "time" in named or sensors or start or date_format or correlation_time:
            raise
        note = str(error)  # a stationary PDE needs no times
    observations = PointObservations(
        np.column_stack([found[x] for x in "xyz" if x in found])
        if "x" in found
        else _points(cells, sensors),
        found["value"],
        found.get("std", noise_std),
        times=times,
        correlation_time=correlation_time,
        degrees_of_freedom=degrees_of_freedom,
        relative=relative,
        component=component,
        tolerance=tolerance,
    )
    observations.about_times = note
    return observations


def _points(cells: Cells, sensors: Mapping[str | int, ArrayLike] | None) -> np.ndarray:
    known = {str(name): np.ravel(point) for name, point in (sensors or {}).items()}
    if len({len(point) for point in known.values()}) > 1:
        odd = min(known, key=lambda name: len(known[name]))
        raise ValueError(f"In `sensors`, {odd!r} has fewer coordinates than another")
    for row, name in zip(cells.rows, cells.sensors, strict=True):
        if name not in known:
            raise ValueError(f"{cells.table.place(row)}: `sensors` has no point for {name!r}")
    return checks.finite_array("The points in sensors", [known[name] for name in cells.sensors])

"""Reading point observations from a table, as people and their programs save one."""

import re
from collections import deque
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.distribution import is_distribution
from rmhmc_fenics.files import numbers
from rmhmc_fenics.files.columns import Columns, assign, named_columns
from rmhmc_fenics.files.header import data_rows, find_header
from rmhmc_fenics.files.tables import Row, open_table
from rmhmc_fenics.model.observations import PointObservations

_TOTAL = re.compile(r"((grand )?total|sum|mean|average|median|min(imum)?|max(imum)?):?", re.I)
_LOOKED_AT = 1000  # rows that show which columns hold numbers


def read_observations(
    path: Any,
    noise_std: Any = None,
    *,
    columns: Columns | None = None,
    no_data: Any = (),
    sheet: str | int | None = None,
    decimal: str | None = None,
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
        columns: A dict from any of "x", "y", "z", "value", "std" and "time" to a column's name, its
            number from 0, or None for no column. Or a list of these roles in the columns' order.
        no_data: A number or text that marks a missing value, or a list of them, such as
            `[-9999, "NA", ""]`. Those rows are left out.
        sheet: Its name or number, for a workbook with several.
        decimal: "." or ",", for a file that leaves it in doubt.
        degrees_of_freedom, relative, component, tolerance: As for `PointObservations`.

    Raises:
        ValueError: With file, line and column, for whatever is ambiguous, empty or no number.
    """
    if decimal is not None:
        checks.one_of("decimal", decimal, (".", ","))
    table, named = open_table(path, sheet), named_columns(columns)
    header = find_header(table, named)
    top = [cells for _, cells in islice(data_rows(table, header), _LOOKED_AT)]
    if not top:
        raise ValueError(f"{table.place(header.number)}: there are no readings after this header")
    is_numeric = [
        any(map(numbers.looks_numeric, column)) or not any(column)
        for column in zip(*top, strict=False)
    ]
    is_numeric += [False] * (len(header.cells) - len(is_numeric))
    try:
        roles = assign(header.cells, is_numeric, named, noisy=noise_std is not None)
    except ValueError as error:
        raise ValueError(f"{table.place(header.number)}, {error}") from None
    roles.pop("time", None)
    if is_distribution(noise_std):
        roles.pop("std", None)
    elif noise_std is None and "std" not in roles:
        raise ValueError(f"{table.name} has no std column, so noise_std must be given")

    marks = numbers.Marks(no_data if _is_list(no_data) else [no_data])
    last: deque[Row] = deque(maxlen=10)
    indices, rows, texts = list(roles.values()), [], []
    for number, cells in data_rows(table, header):
        if cells[roles["value"]] not in marks:
            rows.append(number)
            last.append((number, cells))
            texts += [cells[index] for index in indices]
    for number, cells in last:
        if total := next(
            (one for one in cells if _TOTAL.fullmatch(one) and one not in top[0]), None
        ):
            raise ValueError(
                f"{table.place(number)}: the row {total!r} is no reading. Remove it, or start it "
                "with #."
            )
    if not rows:
        raise ValueError(f"{table.name} has no readings but those marked as no_data")

    def place(cell: int) -> str:
        index = indices[cell % len(indices)]
        return f"{table.place(rows[cell // len(indices)], index)} ({header.cells[index]})"

    values = numbers.parse(texts, place, header.delimiter, decimal)
    found = dict(zip(roles, values.reshape(len(rows), -1).T, strict=True))
    for row in np.flatnonzero(found.get("std", np.ones(1)) <= 0).tolist():
        cell = row * len(roles) + list(roles).index("std")
        raise ValueError(f"{place(cell)}: the std must be positive, got {texts[cell]}")
    return PointObservations(
        np.column_stack([found[axis] for axis in "xyz" if axis in found]),
        found["value"],
        found.get("std", noise_std),
        degrees_of_freedom=degrees_of_freedom,
        relative=relative,
        component=component,
        tolerance=tolerance,
    )


def _is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)

"""The cells of a long table, with a row for each reading, or a wide one, with one for each time."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from rmhmc_fenics.core.distribution import is_distribution
from rmhmc_fenics.files import numbers
from rmhmc_fenics.files.columns import Named, assign, column_of, listed, time_columns
from rmhmc_fenics.files.header import Header, data_rows, find_header
from rmhmc_fenics.files.tables import Row, Table

_TOTAL = re.compile(r"((grand )?total|sum|mean|average|median|min(imum)?|max(imum)?):?", re.I)
_LOOKED_AT = 1000  # rows that show which columns hold numbers


@dataclass
class Cells:
    """Those that the readings are made of.

    Attributes:
        texts, columns: For each reading in turn, its cell for each of `roles`, and where that is.
        rows, times, sensors: One for each reading, as far as the table has them.
    """

    table: Table
    header: Header
    roles: list[str]
    time_columns: list[int]
    texts: list[str] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    times: list[str] = field(default_factory=list)
    sensors: list[str] = field(default_factory=list)

    def add(self, row: Row, columns: list[int]) -> None:
        """Add one reading."""
        number, cells = row
        self.rows.append(number)
        self.columns += columns
        self.texts += [cells[index] for index in columns]
        if self.time_columns:
            self.times.append(" ".join([cells[index] for index in self.time_columns]))

    def place(self, cell: int) -> str:
        """Of one of `texts`, for a message."""
        return self._place(cell // len(self.roles), self.columns[cell])

    def time_place(self, reading: int) -> str:
        """Of one of `times`."""
        return self._place(reading, self.time_columns[0])

    def _place(self, reading: int, column: int) -> str:
        return f"{self.table.place(self.rows[reading], column)} ({self.header.cells[column]})"


def long_cells(table: Table, named: Named, no_data: Iterable, noise_std: Any) -> Cells:
    """Rows whose value is marked as no data are left out."""
    header = find_header(table, named, "sensor" if "sensor" in named else "x")
    top = [cells for _, cells in islice(data_rows(table, header), _LOOKED_AT)]
    if not top:
        raise ValueError(f"{table.place(header.number)}: there are no readings after this header")
    is_numeric = [any(map(numbers.looks_numeric, c)) or not any(c) for c in zip(*top, strict=False)]
    is_numeric += [False] * (len(header.cells) - len(is_numeric))
    with _in_header(table, header):
        roles = assign(header.cells, is_numeric, named, noisy=noise_std is not None)
        times = time_columns(header.cells, named, roles["value"])
    sensor, unused = roles.get("sensor"), {"sensor", "time", "std" * is_distribution(noise_std)}
    roles = {role: index for role, index in roles.items() if role not in unused}
    found, marks, columns = (
        Cells(table, header, list(roles), times),
        numbers.Marks(no_data),
        list(roles.values()),
    )
    for row in _without_totals(table, header):
        if row[1][roles["value"]] not in marks:
            found.add(row, columns)
            found.sensors += [] if sensor is None else [row[1][sensor].removesuffix(".0e0")]
    return found


def wide_cells(table: Table, named: Named, sensors: list[str | int], no_data: Iterable) -> Cells:
    """Sensor after sensor."""
    header, marks = find_header(table, named, "time"), numbers.Marks(no_data)
    with _in_header(table, header):
        columns = [column_of(header.cells, "sensor", name) for name in sensors]
        if not (times := time_columns(header.cells, named)):
            raise ValueError(
                f"no one column holds the times. The columns are {listed(header.cells)}."
            )
    found, rows = Cells(table, header, ["value"], times), list(_without_totals(table, header))
    for name, column in zip(sensors, columns, strict=True):
        for row in (row for row in rows if row[1][column] not in marks):
            found.add(row, [column])
            found.sensors.append(str(name))
    return found


@contextmanager
def _in_header(table: Table, header: Header) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{table.place(header.number)}, {error}") from None


def _without_totals(table: Table, header: Header) -> Iterator[Row]:
    first: list[str] = []
    last: deque[Row] = deque(maxlen=10)
    for row in data_rows(table, header):
        first = first or row[1]
        last.append(row)
        yield row
    for number, cells in last:
        for total in (one for one in cells if _TOTAL.fullmatch(one) and one not in first):
            raise ValueError(
                f"{table.place(number)}: the row {total!r} is no reading. Remove it, or start it "
                "with #."
            )

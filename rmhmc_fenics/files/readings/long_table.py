"""Any table of readings as one long one, with the sensor, the time and the line of each."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice

from rmhmc_fenics.files.readings import numbers
from rmhmc_fenics.files.readings.columns import Column, Columns
from rmhmc_fenics.files.readings.header import (
    TITLES,
    Header,
    headers,
)
from rmhmc_fenics.files.readings.layouts import Channel, Layout, layout_of
from rmhmc_fenics.files.readings.request import Request
from rmhmc_fenics.files.readings.rows import is_blank, is_reading, rows_of_readings
from rmhmc_fenics.files.readings.tables import TOP, Table


@dataclass
class LongTable:
    """The readings as texts, channel after channel, and an account of all that is left out.

    Attributes:
        lines, channels, sensors, times: One entry for each reading. A missing text is empty.
        cells: For each role of the channels' numbers, one text for each reading.
        passed_over: How many lines and cells of each kind hold no reading.
    """

    table: Table
    header: Header
    layout: Layout
    passed_over: Counter[str]
    lines: list[int] = field(default_factory=list)
    channels: list[Channel] = field(default_factory=list)
    sensors: list[str] = field(default_factory=list)
    times: list[str] = field(default_factory=list)
    cells: dict[str, list[str]] = field(default_factory=dict)

    def place(self, reading: int, role: str) -> str:
        """Where a reading's cell for a role is, for a message."""
        channel = self.channels[reading]
        column = channel.time.first if role == "time" and channel.time else channel.numbers[role]
        return f"{self.table.place(self.lines[reading], column.index)} ({column.title})"


def long_table(table: Table, request: Request, no_data: Iterable) -> LongTable:
    """Find the table in a file, and take its readings' cells."""
    header, layout = _header_and_layout(table, request)
    rows, passed_over = rows_of_readings(table, header, layout)
    found = LongTable(table, header, layout, passed_over)
    marks = numbers.Marks([*no_data, *[""] * found.layout.is_wide])
    for channel in found.layout.channels:
        value, sensor, time = channel.numbers["value"].index, channel.sensor, channel.time
        own = [row for row in rows if row[1][value] not in marks]
        found.passed_over["cell(s) with no data"] += len(rows) - len(own)
        found.lines += [number for number, _ in own]
        found.channels += [channel] * len(own)
        found.times += [time.text(cells) for _, cells in own] if time else []
        if isinstance(sensor, Column):
            found.sensors += [numbers.as_label(cells[sensor.index]) for _, cells in own]
        else:
            found.sensors += [sensor or ""] * len(own)
        for role, column in channel.numbers.items():
            found.cells.setdefault(role, []).extend(cells[column.index] for _, cells in own)
    if not found.lines:
        raise ValueError(f"{table.name} has no readings but those marked as no_data")
    return found


def _header_and_layout(table: Table, request: Request) -> tuple[Header, Layout]:
    """Of the headers that name the most columns, the first that makes sense of its rows."""
    proposed = headers(table, request)
    most = max(header.evidence for header in proposed)
    last: tuple[Header, Layout] | ValueError
    for header in (one for one in proposed if one.evidence == most):
        below = (cells for _, cells in table.rows(header.delimiter, header.last))
        rows = list(islice((cells for cells in below if not is_blank(cells, header)), TOP))
        try:
            if not rows:
                raise ValueError("there are no readings after this header")
            last = header, layout_of(Columns(header, rows), request)
        except ValueError as error:
            last = ValueError(f"{table.place(header.number + (not any(header.cells)))}, {error}")
        else:
            if any(is_reading(cells, last[1]) for cells in rows[:TITLES]):
                break
    if isinstance(last, ValueError):
        raise last
    return last  # if it does not fit its rows, their cells will say why

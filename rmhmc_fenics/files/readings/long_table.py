"""Any table of readings as one long one, with the sensor, the time and the line of each."""

import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from rmhmc_fenics.files.readings import numbers
from rmhmc_fenics.files.readings.columns import Column, Columns
from rmhmc_fenics.files.readings.header import (
    TITLES,
    Header,
    headers,
    is_comment,
    is_datum,
    is_text,
)
from rmhmc_fenics.files.readings.layouts import Channel, Layout, layout_of
from rmhmc_fenics.files.readings.request import Request
from rmhmc_fenics.files.readings.tables import TOP, Row, Table

_TOTAL = re.compile(r"((grand )?total|sum|mean|average|median|min(imum)?|max(imum)?):?", re.I)
_LAST_ROWS = 10  # among which totals are looked for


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
    lines: list[int] = field(default_factory=list)
    channels: list[Channel] = field(default_factory=list)
    sensors: list[str] = field(default_factory=list)
    times: list[str] = field(default_factory=list)
    cells: dict[str, list[str]] = field(default_factory=dict)
    passed_over: Counter[str] = field(default_factory=Counter)

    def place(self, reading: int, role: str) -> str:
        """Where a reading's cell for a role is, for a message."""
        channel = self.channels[reading]
        column = channel.time.first if role == "time" and channel.time else channel.numbers[role]
        return f"{self.table.place(self.lines[reading], column.index)} ({column.title})"


def long_table(table: Table, request: Request, no_data: Iterable) -> LongTable:
    """Find the table in a file, and take its readings' cells."""
    found = LongTable(table, *_header_and_layout(table, request))
    _account_for_top(found)
    rows = list(_rows(found))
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
        rows = list(islice((cells for cells in below if not _is_blank(cells, header)), TOP))
        try:
            if not rows:
                raise ValueError("there are no readings after this header")
            last = header, layout_of(Columns(header, rows), request)
        except ValueError as error:
            last = ValueError(f"{table.place(header.number + (not any(header.cells)))}, {error}")
        else:
            if any(_is_reading(cells, last[1]) for cells in rows[:TITLES]):
                break
    if isinstance(last, ValueError):
        raise last
    return last  # if it does not fit its rows, their cells will say why


def _is_blank(cells: list[str], header: Header) -> bool:
    """Whether the row is empty, a comment, or the header again."""
    width = len(header.cells) * (Column(0, header.cells[0], "", []).kind in ("label", None))
    return not any(cells) or cells == header.cells or is_comment(cells, width)


def _is_reading(cells: list[str], layout: Layout) -> bool:
    """Whether the row has numbers or times where the table has its places or its first times."""
    first = layout.channels[0]
    key = first.numbers.get("x") or (first.time.first if first.time else first.numbers["value"])
    keys = [key, *(one for one in layout.unused[:1] if one.title == key.title)]
    return len(cells) > max(key.index, 1) and all(
        any(map(is_datum, cells[k.index :][:1])) for k in keys
    )


def _account_for_top(found: LongTable) -> None:
    """Count the lines above the readings, and see that none of those is a reading too."""
    header, table, layout = found.header, found.table, found.layout
    last = header.number - any(header.cells)
    above = [row for row in table.top(header.delimiter) if row[0] <= last and any(row[1])]
    found.passed_over["line(s) above the table"] = len(above)
    found.passed_over["line(s) of text below the header"] = len(header.annotations)
    alike = [
        number
        for number, cells in above
        if _is_reading(cells, layout) and not is_comment(cells) and sum(map(is_datum, cells)) > 1
    ]
    message = f"{len(alike)} row(s) above the header in {table.row_word} {header.number} look like"
    if len(alike) > TITLES:
        raise ValueError(f"{table.place(alike[0])}: {message} readings. Keep one table in a file.")
    if alike:
        layout.doubts.append(f"{table.place(alike[0])}: {message} readings, and are passed over.")


def _rows(found: LongTable) -> Iterator[Row]:
    """The rows of readings, as wide as the header, up to the lines of text that close the file."""
    table, header = found.table, found.header
    width, optional = (
        len(header.cells),
        {one.index for one in found.layout.unused if _is_optional(one)},
    )
    least = max(
        (i + 1 for i, name in enumerate(header.cells) if name and i not in optional), default=width
    )
    repeats = [cells for _, cells in header.annotations]
    rows: list[Row] = []
    for number, cells in table.rows(header.delimiter, header.last):
        if not (_is_blank(cells, header) or cells in repeats):
            rows.append((number, cells))
        elif any(cells):
            found.passed_over["comment(s) or repeated header(s)"] += 1
    while len(rows) > 1 and is_text(rows[-1][1]) and not re.match(r"\W*\d", " ".join(rows[-1][1])):
        found.passed_over["closing line(s)"] += 1
        rows.pop()
    for number, cells in deque(rows, _LAST_ROWS):
        for total in (one for one in cells if _TOTAL.fullmatch(one) and one not in rows[0][1]):
            raise ValueError(
                f"{table.place(number)}: the row {total!r} is no reading. Remove it, or start it "
                "with #."
            )
    for number, cells in rows:
        # Cells that have slipped into other columns would be read as numbers all the same.
        if len(cells) < least or any(cells[width:]):
            raise ValueError(
                f"{table.place(number, min(len(cells), width))}: this row has {len(cells)} cells, "
                f"but the header has {width}. Is a cell missing, or is a decimal comma taken for "
                "a delimiter? Start a comment with #."
            )
        yield number, cells if len(cells) >= width else cells + [""] * (width - len(cells))


def _is_optional(column: Column) -> bool:
    """Whether rows may end before this column, as loggers' do that have no remark or event."""
    return column.kind == "remark" or not column.is_numeric

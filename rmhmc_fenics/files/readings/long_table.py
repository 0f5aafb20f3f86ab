"""A long table lists any file's readings one by one, each with its sensor, time and line.

The rows of readings are told here from the lines above, among and below them.
"""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice

from rmhmc_fenics.files.readings import names, numbers
from rmhmc_fenics.files.readings.columns import Column, Columns
from rmhmc_fenics.files.readings.header import (
    TITLES,
    Header,
    headers,
    is_comment,
    is_datum,
    is_text,
    uncommented,
)
from rmhmc_fenics.files.readings.layouts import Channel, Layout
from rmhmc_fenics.files.readings.request import Request
from rmhmc_fenics.files.readings.tables import TOP, Row, Table

_TOTAL = re.compile(r"((grand )?total|sum|mean|average|median|min(imum)?|max(imum)?):?", re.I)
_LAST_ROWS = 10  # in which totals are looked for: room for several, below the data


class LongTable:
    """A long table holds the readings as texts, channel after channel, and counts what is left out.

    Attributes:
        lines, channels, sensors, times: One entry for each reading. A missing text is empty.
        cells: For each role of the channels' numbers, one text for each reading.
        passed_over: How many lines and cells of each kind hold no reading.
    """

    def __init__(self, table: Table, request: Request, no_data: Iterable) -> None:
        self.table = table
        self.header, self.layout = _header_and_layout(table, request)
        rows, self.passed_over = _rows_of_readings(table, self.header, self.layout)
        self.lines: list[int] = []
        self.channels: list[Channel] = []
        self.sensors: list[str] = []
        self.times: list[str] = []
        self.cells: dict[str, list[str]] = {}
        marks = numbers.Marks([*no_data, *[""] * self.layout.is_wide])
        for channel in self.layout.channels:
            value, sensor, time = channel.numbers["value"].index, channel.sensor, channel.time
            own = [row for row in rows if row[1][value] not in marks]
            self.passed_over["cell(s) with no data"] += len(rows) - len(own)
            self.lines += [number for number, _ in own]
            self.channels += [channel] * len(own)
            self.times += [time.text(cells) for _, cells in own] if time else []
            if isinstance(sensor, Column):
                self.sensors += [numbers.as_label(cells[sensor.index]) for _, cells in own]
            else:
                self.sensors += [sensor or ""] * len(own)
            for role, column in channel.numbers.items():
                self.cells.setdefault(role, []).extend(cells[column.index] for _, cells in own)
        if not self.lines:
            raise ValueError(f"{table.name} has no readings but those marked as no_data")

    def column(self, reading: int, role: str) -> Column:
        """Return the column that has a role for a reading: of a time's columns, the first."""
        channel = self.channels[reading]
        return channel.time.first if role == "time" and channel.time else channel.numbers[role]

    def place(self, reading: int, role: str) -> str:
        """Say where a reading's cell for a role is, for a message."""
        column = self.column(reading, role)
        return f"{self.table.place(self.lines[reading], column.index)} ({column.title})"


def _header_and_layout(table: Table, request: Request) -> tuple[Header, Layout]:
    """Take the first of the proposed headers that makes sense of its rows."""
    last: tuple[Header, Layout] | ValueError
    for header in headers(table, request):
        below = (cells for _, cells in table.rows(header.delimiter, header.last))
        rows = list(islice((cells for cells in below if not _is_blank(cells, header)), TOP))
        try:
            if not rows:
                raise ValueError("there are no readings after this header")
            last = header, Layout(Columns(header, rows), request)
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
    width = len(header.cells) * (names.meaning(header.cells[0]).kind in ("label", None))
    return not any(cells) or cells == header.cells or is_comment(cells, width)


def _is_reading(cells: list[str], layout: Layout) -> bool:
    """Whether the row has numbers or times where the table has its places or its first times."""
    first = layout.channels[0]
    key = first.numbers.get("x") or (first.time.first if first.time else first.numbers["value"])
    keys = [key, *(one for one in layout.unused[:1] if one.title == key.title)]
    return len(cells) > max(key.index, 1) and all(
        is_datum(cells[one.index]) for one in keys if one.index < len(cells)
    )


def _rows_of_readings(
    table: Table, header: Header, layout: Layout
) -> tuple[list[Row], Counter[str]]:
    """Return the rows of readings, as wide as the header, and count the other lines by kind."""
    passed_over = Counter({"line(s) above the table": _count_above(table, header, layout)})
    passed_over["line(s) of text below the header"] = len(header.annotations)
    rows: list[Row] = []
    annotations = [cells for _, cells in header.annotations]
    for number, cells in table.rows(header.delimiter, header.last):
        if not (_is_blank(cells, header) or cells in annotations):
            rows.append((number, cells))
        elif any(cells):
            passed_over["comment(s) or repeated header(s)"] += 1
            if cells == header.cells:
                passed_over["line(s) above a repeated header"] += _drop_preamble(rows, layout)
            elif rows:
                _require_no_other_table(table.place(number), cells, header, layout)
    while len(rows) > 1 and _closes(rows[-1][1], header):
        passed_over["closing line(s)"] += 1
        rows.pop()
    for number, cells in rows[-_LAST_ROWS:]:
        for total in (one for one in cells if _TOTAL.fullmatch(one) and one not in rows[0][1]):
            raise ValueError(
                f"{table.place(number)}: the row {total!r} is no reading. Remove it, or start it "
                "with #."
            )
    _fill_up(rows, table, header, layout)
    return rows, passed_over


def _count_above(table: Table, header: Header, layout: Layout) -> int:
    """Count the lines above the header, none of which may be a reading too."""
    last = header.number - any(header.cells)
    above = [row for row in table.top[header.delimiter] if row[0] <= last]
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
    return len(above)


def _drop_preamble(rows: list[Row], layout: Layout) -> int:
    """Remove and count the last rows, if they are a segment's own preamble, as LabVIEW writes."""
    first = len(rows)
    while first and not _is_reading(rows[first - 1][1], layout):
        first -= 1
    # A line of its own shows that these are no readings with a faulty cell.
    if not any(sum(map(bool, cells)) == 1 and is_text(cells) for _, cells in rows[first:]):
        return 0
    count = len(rows) - first
    del rows[first:]
    return count


def _require_no_other_table(place: str, cells: list[str], header: Header, layout: Layout) -> None:
    """A header that is written as a comment may start a second table among the rows."""
    titles = uncommented(cells, header.delimiter)
    known = {names.meaning(title).name for title in header.cells}
    if titles == header.cells:
        doubt = "the header comes again, and the rows below it are read as more of the same."
        if not any("comes again" in one for one in layout.doubts):
            layout.doubts.append(f"{place}: {doubt}")
    elif header.is_comment and sum(names.meaning(one).name in known for one in titles) > 1:
        raise ValueError(f"{place}: this is another table's header. Keep one table in a file.")


def _closes(cells: list[str], header: Header) -> bool:
    """Whether it is a line of text, and no row of readings in which all numbers are missing."""
    is_full = sum(map(bool, cells)) == len(header.cells)
    return is_text(cells) and not is_full and not re.match(r"\W*\d", " ".join(cells))


def _fill_up(rows: list[Row], table: Table, header: Header, layout: Layout) -> None:
    """Give the rows the header's width. Cells that have slipped would be read as numbers too."""
    # Rows may end early, as loggers' do that have no remark or event.
    optional = {one.index for one in layout.unused if one.kind == "remark" or not one.is_numeric}
    width, titled = len(header.cells), {index for index, title in enumerate(header.cells) if title}
    least = max(titled - optional, default=width - 1) + 1
    for number, cells in rows:
        if len(cells) < least or any(cells[width:]):
            raise ValueError(
                f"{table.place(number, min(len(cells), width))}: this row has {len(cells)} cells, "
                f"but the header has {width}. Is a cell missing, or is a decimal comma taken for "
                "a delimiter? Start a comment with #."
            )
        cells += [""] * (width - len(cells))

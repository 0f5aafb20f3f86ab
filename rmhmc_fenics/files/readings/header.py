"""A table is found in a file by its header, the rows of units below that, and its first rows.

Loggers write all sorts of lines above a table, so the rows that could head one are only proposed
here, and `long_table.py` takes the one whose columns make sense.
"""

import re
from dataclasses import dataclass, replace
from itertools import groupby, takewhile
from statistics import mode

from rmhmc_fenics.files.readings import names, numbers, stamps
from rmhmc_fenics.files.readings.request import Request
from rmhmc_fenics.files.readings.tables import COMMENT, Row, Table

TITLES = 3  # rows of numbers that may be a title; more are a table
_ANNOTATIONS = 4  # rows of text below a header; Campbell's two are the most that are known
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+)")
_COLUMN_WIDTH = re.compile(r"\d+[sdn]")  # as the USGS writes below its header
_ROLES = {"x", "y", "z", "value", "temperature", "t", "std", "time"}


@dataclass(frozen=True)
class Header:
    """A header is a row that may head a table. Its cells are empty if the table has none.

    Attributes:
        annotations: The rows of text between it and the readings, such as units.
        evidence: How many of the wanted columns it names. Those that the user names count most.
    """

    delimiter: str
    number: int
    cells: list[str]
    annotations: tuple[Row, ...] = ()
    evidence: int = 0
    is_comment: bool = False

    @property
    def last(self) -> int:
        """The number of the last row before the readings."""
        return self.annotations[-1][0] if self.annotations else self.number

    def unit(self, column: int) -> str:
        """From the column's own cell, or else from the row of units."""
        rows = (cells for _, cells in self.annotations)
        units = max(rows, key=lambda cells: sum(map(names.is_unit, cells)), default=[])
        below = units[column] if column < len(units) and any(map(names.is_unit, units)) else ""
        below = "" if below in ("TS", "RN") else below  # Campbell's timestamp and record number
        own, below = names.meaning(self.cells[column]).unit, below.strip("()[]- ").lower()
        return own if names.is_unit(own) else below or own  # brackets may hold an index too


def headers(table: Table, request: Request) -> list[Header]:
    """Propose the headers that name the most of the wanted columns, in the file's order."""
    if not any(table.top.values()):
        raise ValueError(f"{table.name} is empty")
    is_by_number = request.number_of("x", "time", "sensor") is not None
    found = [] if is_by_number else _by_names(table.top, request)
    most = max((one.evidence for one in found), default=0)
    return [one for one in found if one.evidence == most] or [_by_content(table.top, request)]


def is_datum(cell: str) -> bool:
    """Whether the cell is a number, a date or a time of day."""
    return numbers.is_number(cell) or stamps.stamp(cell) is not None


def is_comment(cells: list[str], width: int = 0) -> bool:
    """A spreadsheet may head a column with "#", and label rows of its full `width` as "#3"."""
    if not cells or cells[0][:1] not in "#%/" or not COMMENT.match(cells[0]):
        return False
    is_label = len(cells) == width and re.fullmatch(r"#\d\S*", cells[0])
    return not (is_label or _SPREADSHEET_ERROR.fullmatch(cells[0]))


def is_text(cells: list[str]) -> bool:
    """Whether no cell of the row is a number or a time, or is meant as one."""
    if len(cells) > 1 and all(map(_COLUMN_WIDTH.fullmatch, cells)):
        return True
    return not any(is_datum(c) or (numbers.looks_numeric(c) and "/" not in c) for c in cells)


def _by_names(top: dict[str, list[Row]], request: Request) -> list[Header]:
    """Of the rows that name a wanted column, take the best above each stretch of numbers."""
    found: dict[int, Header] = {}
    for delimiter, rows in top.items():
        for index, (number, cells) in enumerate(rows):
            if number not in found and _names_a_key(uncommented(cells, delimiter), request):
                found[number] = _header(delimiter, rows[index:], request)
    ordered = [_as_its_rows(found[number], top) for number in sorted(found)]
    ordered = [one for one in ordered if _fits(one, top) or not one.is_comment] or ordered
    by_stretch = groupby(ordered, lambda one: _next_numbers(top, one.number))
    return [max(group, key=lambda one: _rank(one, top)) for _, group in by_stretch]


def _by_content(top: dict[str, list[Row]], request: Request) -> Header:
    """Take what stands above the first stretch of rows that look like readings."""
    key, has_format = request.number_of("x", "time", "value"), request.date_format is not None

    def has_key(cells: list[str]) -> bool:
        is_key = (lambda cell: cell[:1].isdigit()) if has_format else is_datum
        is_there = _is_mostly_data(cells) if key is None else any(map(is_key, cells[key:][:1]))
        return len(cells) > 1 and is_there and not is_comment(cells)

    def is_reading(row: Row) -> bool:
        is_data = _is_mostly_data(row[1]) and not is_comment(row[1])
        is_wide = len(row[1]) >= width or sum(map(is_datum, row[1])) > 1
        return (has_key(row[1]) and is_wide) or (is_data and not _names_a_key(row[1], request))

    # Spaces part a date from its time, so they are the delimiter only if no other comes near.
    counts = {delimiter: sum(has_key(row[1]) for row in rows) for delimiter, rows in top.items()}
    delimiter = next(one for one in top if 2 * counts[one] >= max(counts.values()))
    if not counts[delimiter]:
        delimiter = next(
            (one for one in top if any(len(row[1]) > 1 for row in top[one])), delimiter
        )
    rows = top[delimiter]
    width = mode([len(cells) for _, cells in rows if has_key(cells)] or [len(rows[-1][1])])
    stretches = [list(group) for _, group in groupby(rows, is_reading)]
    start = 0
    for index, stretch in enumerate(stretches):
        below = [cells for later in stretches[index + 1 : -1][:1] for _, cells in later]
        is_title = len(stretch) <= TITLES and any(len(c) == width and is_text(c) for c in below)
        if any(has_key(cells) for _, cells in stretch) and is_reading(stretch[0]) and not is_title:
            break
        start += len(stretch)
    else:
        start = len(rows)

    def may_head(index: int) -> bool:
        cells = uncommented(rows[index][1], delimiter)
        return len(cells) >= min(width, 2) and (is_text(cells) or _names_a_key(cells, request))

    above = takewhile(may_head, range(start - 1, max(start - 2 - _ANNOTATIONS, -1), -1))
    written = (_header(delimiter, rows[index:], request) for index in above)
    titled = filter(None, (_as_titles(one, top) if one.is_comment else one for one in written))
    if options := [one for one in titled if len(one.cells) >= width or key is None]:
        return max(options, key=lambda one: _rank(one, top))
    return Header(delimiter, rows[min(start, len(rows) - 1)][0] - 1, [""] * width)


def _header(delimiter: str, rows: list[Row], request: Request) -> Header:
    """The first of these rows as a header."""
    number, written = rows[0]
    cells = uncommented(written, delimiter)
    below = [row for row in rows[1 : 20 * _ANNOTATIONS] if not is_comment(row[1], len(cells))]
    annotations = tuple(takewhile(lambda row: is_text(row[1]), below[:_ANNOTATIONS]))
    kinds = {(names.meaning(cell).kind or "").rstrip("?") for cell in cells} & _ROLES
    wanted = [*request.sensors, *(key for keys in request.named.values() for key in keys)]
    found = [names.matches(cells, key) for key in wanted if isinstance(key, str)]
    # A long table's rows hold the sensors' names too, but beside numbers.
    others = [cell for index, cell in enumerate(cells) if not any(index in own for own in found)]
    count = sum(map(bool, found)) * (is_text(others) or sum(map(bool, found)) > 1)
    return Header(
        delimiter, number, cells, annotations, len(kinds) + len(_ROLES) * count, cells != written
    )


def _names_a_key(cells: list[str], request: Request) -> bool:
    """Whether the row names the column of places, of sensors or of times, and has another."""
    if len(cells) < 2:
        return False
    given = [key for role in ("x", "time", "sensor") for key in request.named.get(role, ())]
    if any(isinstance(key, str) and names.matches(cells, key) for key in given):
        return True
    kinds = {"time", "time?", "t"} if request.sensors else {"x", "x?"}
    texts = [cell for cell in cells if not is_datum(cell)]
    if any(names.meaning(cell).kind in kinds for cell in texts):
        return not any(map(stamps.stamp, cells))
    # A long table's rows hold the sensors' names too, but beside numbers.
    sensors = {
        i for key in request.sensors if isinstance(key, str) for i in names.matches(cells, key)
    }
    return bool(sensors) and is_text([cell for i, cell in enumerate(cells) if i not in sensors])


def _as_its_rows(header: Header, top: dict[str, list[Row]]) -> Header:
    """A comment may list the columns with commas, above numbers between spaces."""
    if header.is_comment and _first_width(header, top) == 1:
        for delimiter in top:
            other = replace(header, delimiter=delimiter, annotations=())
            if _first_width(other, top) == len(header.cells):
                return other
    return header


def _as_titles(comment: Header, top: dict[str, list[Row]]) -> Header | None:
    """Split a comment into a title for each column, by whichever delimiter. A remark has none."""
    splits = (
        replace(comment, cells=uncommented(cells, delimiter))
        for delimiter, rows in top.items()
        for number, cells in rows
        if number == comment.number
    )
    return next((one for one in splits if _fits(one, top)), None)


def _fits(header: Header, top: dict[str, list[Row]]) -> bool:
    """Whether its first row is as wide, but for a last remark, which a comment never has."""
    return 0 <= len(header.cells) - _first_width(header, top) <= (not header.is_comment)


def _first_width(header: Header, top: dict[str, list[Row]]) -> int:
    below = (cells for number, cells in top[header.delimiter] if number > header.last)
    return next((len(cells) for cells in below if not is_comment(cells)), 0)


def _next_numbers(top: dict[str, list[Row]], after: int) -> int:
    """The first row below this one that has a number or a time in one of several cells."""
    numbers_below = (
        number
        for delimiter, rows in top.items()
        for number, cells in takewhile(lambda row: row[0] < after + 20 * _ANNOTATIONS, rows)
        if number > after and not is_comment(cells) and _has_numbers(cells, delimiter)
    )
    return min(numbers_below, default=after)


def _has_numbers(cells: list[str], delimiter: str) -> bool:
    return _is_mostly_data(cells) if delimiter == " " else len(cells) > 1 and not is_text(cells)


def _rank(header: Header, top: dict[str, list[Row]]) -> tuple:
    """A title may hold the same words as the header, and so may a row of units."""
    filled = list(filter(None, header.cells))
    is_units = all(map(names.is_unit, filled))
    fits = _fits(header, top)
    words = sum(not is_datum(cell) for cell in filled)
    is_likely = not is_units, header.delimiter != " "  # any title has spaces
    return not header.is_comment, fits, header.evidence, is_likely, words, header.number


def _is_mostly_data(cells: list[str]) -> bool:
    """Whether it is a row of numbers and times, perhaps with some labels, rather than a title."""
    count = sum(map(is_datum, cells))
    return count > 1 and (2 * count > sum(map(bool, cells)) or any(map(stamps.stamp, cells)))


def uncommented(cells: list[str], delimiter: str) -> list[str]:
    """The row's cells, without the mark that makes it a comment."""
    if not is_comment(cells) or (cells[0] == "#" and delimiter != " "):
        return cells
    first = COMMENT.sub("", cells[0], 1).strip()
    return [first, *cells[1:]] if first else cells[1:]

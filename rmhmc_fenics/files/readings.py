"""Reading point observations from a table, as people and spreadsheets save one."""

import csv
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.distribution import is_distribution
from rmhmc_fenics.files import numbers
from rmhmc_fenics.files.columns import Header, as_header, split
from rmhmc_fenics.files.text import read_text
from rmhmc_fenics.model.observations import PointObservations

_COMMENT = re.compile(r'\s*"?(#|%|//)')
_SPREADSHEET_ERROR = re.compile(r'\s*"?#(N/A|[A-Z/0]+[!?]|#+[,;\t])')
_EXPECTED = "a header row with the columns x[, y[, z]] and value (or T, or temperature)"


def read_observations(
    path: str | os.PathLike,
    noise_std: Any = None,
    *,
    decimal: str | None = None,
    degrees_of_freedom: float | None = None,
    relative: bool = False,
    component: ArrayLike | None = None,
    tolerance: float | None = None,
) -> PointObservations:
    """Read a table with the columns x[, y[, z]], value, and optionally std. Each rank reads it.

    Encoding, delimiter and decimal mark are found out. Units in the header are not converted.

    Args:
        path: A text file of at most 20 MiB.
        noise_std: For a file without a std column. With one, that column is used, unless this
            is a distribution: the level is then inferred.
        decimal: "." or ",", for a file that leaves it in doubt.
        degrees_of_freedom, relative, component, tolerance: As for `PointObservations`.

    Raises:
        ValueError: With file, line and column, for whatever is ambiguous, empty or no number.
    """
    file = Path(path)
    if decimal is not None:
        checks.one_of("decimal", decimal, (".", ","))
    lines = read_text(file).split("\n")
    try:
        header, first = _find_header(file, lines)
        cells = list(_cells(file, lines, first, header))
    except csv.Error as error:
        raise ValueError(f"{file} is not a table: {error}") from None
    if not cells:
        raise ValueError(f"{file} has no readings after its header in line {first}")
    table = np.reshape(numbers.parse(cells, header.delimiter, decimal), (-1, len(header.columns)))
    columns = dict(zip(header.columns, table.T, strict=True))

    if "std" in columns and not is_distribution(noise_std):
        noise_std = columns["std"]
        for row in np.flatnonzero(columns["std"] <= 0):
            cell = cells[row * len(columns) + list(columns).index("std")]
            raise ValueError(f"{cell.place}: the std must be positive, got {cell.text}")
    elif noise_std is None:
        raise ValueError(f"{file} has no std column, so noise_std must be given")
    points = np.column_stack([columns[axis] for axis in "xyz" if axis in columns])
    return PointObservations(
        points,
        columns["value"],
        noise_std,
        degrees_of_freedom=degrees_of_freedom,
        relative=relative,
        component=component,
        tolerance=tolerance,
    )


def _find_header(file: Path, lines: list[str]) -> tuple[Header, int]:
    """The last header before the first row of numbers, and its line's number.

    A title may hold the same words, and NumPy writes the header as a comment.
    """
    found: dict[bool, tuple[Header | ValueError, int]] = {}
    for number, line in enumerate(lines, 1):
        comment = _COMMENT.match(line)
        if not comment and _is_numeric(line, found.get(False, found.get(True, (None,)))[0]):
            break
        # A spreadsheet may head a column of row numbers with "#".
        text = line[comment.end() :] if comment and line[1:2] not in (",", ";") else line
        try:
            if header := as_header(text):
                found[text is not line] = header, number
        except ValueError as error:
            found[text is not line] = ValueError(f"{file}, line {number}, {error}"), number
    if not found:
        if not any(line.strip() for line in lines):
            raise ValueError(f"{file} is empty: it needs {_EXPECTED}")
        raise ValueError(
            f"{file}, line {number}: no header was found up to here. It needs {_EXPECTED}."
        )
    result, number = found.get(False) or found[True]
    if isinstance(result, ValueError):
        raise result
    return result, number


def _is_numeric(line: str, header: object) -> bool:
    """Whether the line is a row of data rather than a title."""
    if isinstance(header, Header):
        cells = split(line, header.delimiter)
        return any(numbers.is_number(cells[i]) for i in header.columns.values() if i < len(cells))
    words = [word for word in re.split(r'[\s,;|"]+', line) if word]
    return len(words) > 1 and all(map(numbers.is_number, words))


def _cells(file: Path, lines: list[str], first: int, header: Header) -> Iterator[numbers.Cell]:
    """The cells of the wanted columns, row by row."""
    width = len(header.cells)
    named = max(index for index, name in enumerate(header.cells) if name) + 1
    for number, line in _records(file, lines, first, header.delimiter):
        cells = split(line, header.delimiter)
        if not any(cells) or cells == header.cells or _is_comment(line, cells, header):
            continue
        if number == first + 1 and all(_is_unit(cells, i) for i in header.columns.values()):
            continue
        # Cells that have slipped into other columns would be read as numbers all the same.
        if any(cells[width:]) or len(cells) < named:
            raise ValueError(
                f"{file}, line {number}, column {min(len(cells), width) + 1}: this row has "
                f"{len(cells)} cells, but the header has {width}. Is a cell missing, or is a "
                "decimal comma taken for a delimiter? Start a comment with #."
            )
        for index in header.columns.values():
            place = f"{file}, line {number}, column {index + 1} ({header.cells[index]})"
            yield numbers.Cell(cells[index], place)


def _records(file: Path, lines: list[str], first: int, delimiter: str) -> Iterator[tuple[int, str]]:
    """The rows after the header, each with the number of its first line.

    A quoted cell may span lines, and a comment may follow a number.
    """
    start = f"(?:^|{re.escape(delimiter)}) *"
    closed, opened = re.compile(start + '"(?:[^"]|"")*+"'), re.compile(start + '"')
    numbered = enumerate(lines[first:], first + 1)
    for number, line in numbered:
        while not line.startswith("#") and opened.search(closed.sub(delimiter, line)):
            _, more = next(numbered, (0, None))
            if more is None:
                raise ValueError(f"{file}, line {number}: a quote is never closed")
            line += f" {more}"
        yield number, line if '"' in line else re.sub(r"(?<=\d) +# .*", "", line)


def _is_comment(line: str, cells: list[str], header: Header) -> bool:
    """A label such as "#3" in an extra first column does not make its row a comment."""
    if not _COMMENT.match(line) or _SPREADSHEET_ERROR.match(line):
        return False
    wanted = header.columns.values()
    is_full_row = len(cells) == len(header.cells) and 0 not in wanted
    return not (
        is_full_row
        and re.match(r"#\d", cells[0])
        and all(numbers.is_number(cells[i]) for i in wanted)
    )


def _is_unit(cells: list[str], index: int) -> bool:
    """Whether the cell belongs in a row of units under the header."""
    unit = r"[(\[].*[)\]]|-|[mcµ]?m|°?[CKF]|deg ?[CF]"
    return index < len(cells) and bool(re.fullmatch(unit, cells[index]))

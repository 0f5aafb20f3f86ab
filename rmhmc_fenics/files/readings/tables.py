"""A text file, a workbook, a NumPy file or a DataFrame is opened here as rows of text cells."""

import csv
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from rmhmc_fenics.files.readings.workbooks import read_sheet
from rmhmc_fenics.files.text import LARGEST_FILE, read_text, require_size

COMMENT = re.compile(r'\s*"?(#|%|//)')
DELIMITERS = (";", "\t", ",", "|", " ")

TOP = 1000  # rows in which the header must be, and that show what a column holds
# A word with the unit that follows it.
_SPACED_CELL = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?|\S+')

type Row = tuple[int, list[str]]
"""The number by which its user knows a row, and its trimmed cells."""


@dataclass(frozen=True)
class Table:
    """A table is the rows of a file, which can be read several times and with any delimiter.

    Attributes:
        name, row_word: How a message refers to it, and to one of its rows.
        top: The first rows that are not empty, for each delimiter that it may have. A table that
            is no text file has only the empty delimiter.
        rows: Takes a delimiter and a row's number, and gives the rows after that one.
        doubts: What the user must be warned of.
    """

    name: str
    row_word: str
    top: dict[str, list[Row]]
    rows: Callable[[str, int], Iterable[Row]]
    doubts: tuple[str, ...] = ()

    def place(self, row: int, column: int | None = None) -> str:
        """Say where a row or a cell is, for a message."""
        within = "" if column is None else f", column {column + 1}"
        return f"{self.name}, {f'{self.row_word} {row}' if row >= 0 else 'header'}{within}"


def open_table(source: Any, sheet: str | int | None = None) -> Table:
    """Open a path, a DataFrame, a dict of columns or an array as a table."""
    if not isinstance(source, str | os.PathLike):
        table = _of_columns("The table", source)
    else:
        require_size(path := Path(source).expanduser(), LARGEST_FILE)
        if path.is_file() and zipfile.is_zipfile(path):
            name, rows = read_sheet(path, sheet)
            return _of_cells(name, [list(map(_text, row)) for row in rows], 1)
        table = _of_array(path) if path.suffix.lower() == ".npy" else _of_text(path)
    idle = f"{table.name} is no workbook, so sheet={sheet!r} has no effect."
    return table if sheet is None else replace(table, doubts=(idle,))


def _of_array(path: Path) -> Table:
    try:
        return _of_columns(str(path), np.load(path, allow_pickle=False))
    except (ValueError, TypeError, EOFError) as error:
        raise ValueError(f"{path} cannot be read as NumPy's table of numbers: {error}") from None


def _of_text(path: Path) -> Table:
    lines = read_text(path).split("\n")
    top = {one: _filled([split(line, one) for line in lines[:TOP]], 1) for one in DELIMITERS}
    return Table(str(path), "line", top, partial(_records, path, lines))


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells, trimmed. A space stands for any run of white space."""
    line = line.replace("\u200b", "")
    if delimiter == " ":
        if "(" not in line and "[" not in line and '"' not in line:
            return line.split()
        cells = [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:  # a cell of over 128 KiB
            cells = [line]
    else:
        cells = line.split(delimiter)
    return list(map(str.strip, cells))


def _records(path: Path, lines: list[str], delimiter: str, after: int) -> Iterator[Row]:
    """A quoted cell may span lines, and a comment may follow a number."""
    start = f"(?:^|{re.escape(delimiter)}) *"
    closed, opened = re.compile(start + '"(?:[^"]|"")*+"'), re.compile(start + '"')
    numbered = enumerate(islice(lines, after, None), after + 1)
    for number, line in numbered:
        if '"' not in line:
            line = re.sub(r"(?<=\d) +# .*", "", line) if "#" in line else line
        while '"' in line and line[0] != "#" and opened.search(closed.sub(delimiter, line)):
            line = " ".join([line, *_up_to_a_quote(numbered, f"{path}, line {number}")])
        yield number, split(line, delimiter)


def _up_to_a_quote(numbered: Iterator[tuple[int, str]], place: str) -> Iterator[str]:
    for _, line in numbered:
        yield line
        if '"' in line.replace('""', ""):
            return
    raise ValueError(f"{place}: a quote is never closed")


def _of_columns(name: str, source: Any) -> Table:
    import pandas as pd  # slow to import

    try:
        frame = pd.DataFrame(source)
    except (TypeError, ValueError):
        raise TypeError(
            f"A table must be a path, a DataFrame or a dict of columns, got {type(source).__name__}"
        ) from None
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif frame.index.dtype.kind not in "iu" and not isinstance(frame.columns, pd.RangeIndex):
        frame = frame.copy()  # the index goes last, so that the columns keep their numbers
        frame.insert(frame.shape[1], "index", frame.index.to_list(), allow_duplicates=True)
    columns = [list(map(_text, frame.iloc[:, index].tolist())) for index in range(frame.shape[1])]
    rows = list(map(list, zip(*columns, strict=True)))
    if frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        return _of_cells(name, rows, 0)
    return _of_cells(name, [list(map(_text, frame.columns)), *rows], -1)


def _of_cells(name: str, rows: list[list[str]], first: int) -> Table:
    def below(_delimiter: str, after: int) -> Iterator[Row]:
        return islice(enumerate(rows, first), max(after - first + 1, 0), None)

    return Table(name, "row", {"": _filled(rows[:TOP], first)}, below)


def _filled(rows: list[list[str]], first: int) -> list[Row]:
    return [(number, cells) for number, cells in enumerate(rows, first) if any(cells)]


def _text(value: Any) -> str:
    """A float is marked by its exponent, so that 1.234 is not taken for a thousand."""
    if isinstance(value, float):
        return "" if value != value else repr(value) if "e" in repr(value) else f"{value!r}e0"
    return "" if value is None or str(value) in ("<NA>", "NaT") else str(value).strip()

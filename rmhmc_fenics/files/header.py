"""Finding a table's header, and the rows of data after it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from rmhmc_fenics.files import numbers
from rmhmc_fenics.files.columns import Named, is_header, is_unit, listed, may_hold_labels
from rmhmc_fenics.files.tables import COMMENT, Row, Table

_TITLES = 3  # rows; a header farther below some numbers is another table's
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+)")


@dataclass(frozen=True)
class Header:
    """A header row, with its number. Its cells are empty if the table has none."""

    delimiter: str
    number: int
    cells: list[str]


def find_header(table: Table, named: Named, key: str) -> Header:
    """The last row with the role `key` before the first row of numbers.

    A title may hold the same words, and NumPy writes the header as a comment.
    """
    found: dict[bool, Header] = {}
    before: Header | None = None
    first_numbers = 0
    for rows in zip(*map(table.top, table.delimiters), strict=True):
        number, splits = (
            rows[0][0],
            dict(zip(table.delimiters, (row for _, row in rows), strict=True)),
        )
        widest = max(splits, key=lambda d: (_is_data(splits[d]), d != " " and len(splits[d]) > 1))
        if not any(splits[widest]):
            continue
        is_comment = any(_is_comment(cells) for cells in splits.values())
        known = found.get(False) or found.get(True)
        is_data = not is_comment and _is_data(splits[widest])
        if is_data and True in found and False not in found:
            # A comment may list the columns with commas, above numbers between spaces.
            names = found[True]
            if len(splits[names.delimiter]) == 1 and len(splits[widest]) == len(names.cells):
                return replace(names, delimiter=widest)
        if (not is_comment and _follows(splits, known)) if known else is_data:
            if known:
                break
            if isinstance(named.get(key), int):
                is_named = before is not None and len(before.cells) == len(splits[widest])
                return (
                    before
                    if before and is_named
                    else Header(widest, number - 1, [""] * len(splits[widest]))
                )
            first_numbers = first_numbers or number  # which may be a title
        for delimiter, cells in splits.items():
            if is_header(cells := _uncommented(cells, delimiter), named, key):
                found[is_comment] = Header(delimiter, number, cells)
                if first_numbers and number > first_numbers + _TITLES:
                    found.clear()
                break
        if not first_numbers:
            before = Header(widest, number, _uncommented(splits[widest], widest))
    if header := found.get(False) or found.get(True):
        return header
    if before is None and not first_numbers:
        raise ValueError(f"{table.name} is empty")
    if before is None:
        raise ValueError(
            f"{table.place(first_numbers)}: no header comes before the numbers. Say what the "
            "columns are, as in columns=['x', 'y', 'value']."
        )
    raise ValueError(
        f"{table.place(before.number)}: no column is {named.get(key) or key!r}. The columns are "
        f"{listed(before.cells)}: name yours, as in columns={{{key!r}: ...}}."
    )


def data_rows(table: Table, header: Header) -> Iterator[Row]:
    """Without empty rows, comments, units and repeated headers, and as wide as the header."""
    width, is_first = len(header.cells), True
    labelled = width * may_hold_labels(header.cells[0])
    least = max((index + 1 for index, name in enumerate(header.cells) if name), default=width)
    for number, cells in table.rows(header.delimiter, header.number):
        if not any(cells) or cells == header.cells or _is_comment(cells, labelled):
            continue
        if is_first and sum(map(is_unit, cells)) > 1 and not any(map(numbers.is_number, cells)):
            continue
        # Cells that have slipped into other columns would be read as numbers all the same.
        if len(cells) < least or any(cells[width:]):
            raise ValueError(
                f"{table.place(number, min(len(cells), width))}: this row has {len(cells)} cells, "
                f"but the header has {width}. Is a cell missing, or is a decimal comma taken for "
                "a delimiter? Start a comment with #."
            )
        is_first = False
        yield number, cells


def _is_data(cells: list[str]) -> bool:
    """Whether it is a row of numbers, perhaps with some labels, rather than a title."""
    count = sum(map(numbers.is_number, cells))
    return count > 1 and 2 * count > sum(map(bool, cells))


def _follows(splits: dict[str, list[str]], header: Header) -> bool:
    return any(map(numbers.is_number, splits[header.delimiter]))


def _is_comment(cells: list[str], width: int = 0) -> bool:
    """A spreadsheet may head a column with "#", and label rows of its full `width` as "#3"."""
    if not cells or cells[0][:1] not in "#%/" or not COMMENT.match(cells[0]):
        return False
    is_label = len(cells) == width and re.fullmatch(r"#\d\S*", cells[0])
    return not (is_label or _SPREADSHEET_ERROR.fullmatch(cells[0]))


def _uncommented(cells: list[str], delimiter: str) -> list[str]:
    if not _is_comment(cells) or (cells[0] == "#" and delimiter != " "):
        return cells
    first = COMMENT.sub("", cells[0], 1).strip()
    return [first, *cells[1:]] if first else cells[1:]

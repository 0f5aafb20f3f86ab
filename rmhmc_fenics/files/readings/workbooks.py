"""The cells of one sheet of an .xlsx workbook."""

import re
import warnings
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any

from rmhmc_fenics.files.text import LARGEST_FILE

_LARGEST_UNPACKED = 4 * LARGEST_FILE  # a sheet's XML is wordier than the same table as text
_LOOKED_AT = 1000  # rows, in which a sheet that is filled has something


def read_sheet(path: Path, sheet: str | int | None) -> tuple[str, list[list[Any]]]:
    """How messages call the sheet, and its rows, all of one width.

    A formula gives its stored value, or its own text if no program has computed it.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl tells of each style that it does not know
            names, name, rows = _read(path, sheet)
    except Exception as error:
        raise ValueError(f"{path} cannot be read as an .xlsx workbook: {error}") from None
    if name not in names:
        raise ValueError(f"{path} has the filled sheets {names}: say which is meant, by `sheet`")
    width = max(map(len, rows))
    return f"{path}, sheet {name!r}", [row + [None] * (width - len(row)) for row in rows]


def _read(path: Path, sheet: str | int | None) -> tuple[list[str], Any, list[list[Any]]]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _LARGEST_UNPACKED:
            raise ValueError(f"unpacked, it is over the limit of {_LARGEST_UNPACKED >> 20} MiB")
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in sheets)
    with path.open("rb") as file:
        book = _opened(file, stored_values=False)
        names = [p.title for p in book.worksheets if any(map(any, islice(p.values, _LOOKED_AT)))]
        name = names[sheet] if isinstance(sheet, int) and sheet < len(names) else sheet
        name = names[0] if sheet is None and len(names) == 1 else name
        rows = list(map(list, book[name].values)) if name in names else []
        if rows and has_formulas:
            _fill_in(rows, _opened(file, stored_values=True)[name])
    return names, name, rows


def _opened(file: Any, stored_values: bool) -> Any:
    import openpyxl  # slow to import

    book = openpyxl.load_workbook(file, read_only=True, data_only=stored_values)
    for page in book.worksheets:
        page.reset_dimensions()  # some programs state them wrongly
    return book


def _fill_in(rows: list[list[Any]], stored: Any) -> None:
    """Replace the formulas by their values. A script stores none, or a zero for each."""
    computed = [
        (row, index, cell)
        for row, cells in zip(rows, stored.rows, strict=True)
        for index, cell in enumerate(cells)
        if cell.value != row[index]
    ]
    are_all_zero = all(cell.value == 0 for *_, cell in computed)
    for row, index, cell in computed:
        if are_all_zero or (cell.value is None and cell.data_type == "n"):
            row[index] = getattr(row[index], "text", row[index])  # an array's formula is an object
        else:
            row[index] = cell.value

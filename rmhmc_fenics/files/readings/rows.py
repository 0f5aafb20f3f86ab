"""Telling a table's rows of readings from the lines above, among and below them."""

import re
from collections import Counter

from rmhmc_fenics.files.readings import names
from rmhmc_fenics.files.readings.columns import Column
from rmhmc_fenics.files.readings.header import (
    TITLES,
    Header,
    is_comment,
    is_datum,
    is_text,
    uncommented,
)
from rmhmc_fenics.files.readings.layouts import Layout
from rmhmc_fenics.files.readings.tables import Row, Table

_TOTAL = re.compile(r"((grand )?total|sum|mean|average|median|min(imum)?|max(imum)?):?", re.I)
_LAST_ROWS = 10  # in which totals are looked for: room for several, below the data


def is_blank(cells: list[str], header: Header) -> bool:
    """Whether the row is empty, a comment, or the header again."""
    width = len(header.cells) * (names.meaning(header.cells[0]).kind in ("label", None))
    return not any(cells) or cells == header.cells or is_comment(cells, width)


def is_reading(cells: list[str], layout: Layout) -> bool:
    """Whether the row has numbers or times where the table has its places or its first times."""
    first = layout.channels[0]
    key = first.numbers.get("x") or (first.time.first if first.time else first.numbers["value"])
    keys = [key, *(one for one in layout.unused[:1] if one.title == key.title)]
    return len(cells) > max(key.index, 1) and all(
        is_datum(cells[one.index]) for one in keys if one.index < len(cells)
    )


def rows_of_readings(
    table: Table, header: Header, layout: Layout
) -> tuple[list[Row], Counter[str]]:
    """Those rows, as wide as the header, and how many lines of each other kind there are."""
    passed_over = Counter({"line(s) above the table": _count_above(table, header, layout)})
    passed_over["line(s) of text below the header"] = len(header.annotations)
    rows: list[Row] = []
    annotations = [cells for _, cells in header.annotations]
    for number, cells in table.rows(header.delimiter, header.last):
        if not (is_blank(cells, header) or cells in annotations):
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
    """The lines above the header, none of which may be a reading too."""
    last = header.number - any(header.cells)
    above = [row for row in table.top(header.delimiter) if row[0] <= last and any(row[1])]
    alike = [
        number
        for number, cells in above
        if is_reading(cells, layout) and not is_comment(cells) and sum(map(is_datum, cells)) > 1
    ]
    message = f"{len(alike)} row(s) above the header in {table.row_word} {header.number} look like"
    if len(alike) > TITLES:
        raise ValueError(f"{table.place(alike[0])}: {message} readings. Keep one table in a file.")
    if alike:
        layout.doubts.append(f"{table.place(alike[0])}: {message} readings, and are passed over.")
    return len(above)


def _drop_preamble(rows: list[Row], layout: Layout) -> int:
    """Remove and count the last rows, if they are a segment's own preamble, as LabVIEW writes."""
    count = 0
    while count < len(rows) and not is_reading(rows[-1 - count][1], layout):
        count += 1
    # A line of its own shows that these are no readings with a faulty cell.
    if not any(
        sum(map(bool, cells)) == 1 and is_text(cells) for _, cells in rows[len(rows) - count :]
    ):
        return 0
    del rows[len(rows) - count :]
    return count


def _require_no_other_table(place: str, cells: list[str], header: Header, layout: Layout) -> None:
    """A header that is written as a comment may start a second table among the rows."""
    titles = uncommented(cells, header.delimiter)
    known = {names.meaning(title).name for title in header.cells}
    if titles == header.cells:
        doubt = (
            f"{place}: the header comes again, and the rows below it are read as more of the same."
        )
        layout.doubts += [] if any("comes again" in one for one in layout.doubts) else [doubt]
    elif (
        len(titles) > 1
        and header.is_comment
        and sum(names.meaning(one).name in known for one in titles) > 1
    ):
        raise ValueError(f"{place}: this is another table's header. Keep one table in a file.")


def _closes(cells: list[str], header: Header) -> bool:
    """Whether it is a line of text, and no row of readings in which all numbers are missing."""
    is_full = sum(map(bool, cells)) == len(header.cells)
    return is_text(cells) and not is_full and not re.match(r"\W*\d", " ".join(cells))


def _fill_up(rows: list[Row], table: Table, header: Header, layout: Layout) -> None:
    """Give the rows the header's width. Cells that have slipped would be read as numbers too."""
    width, optional = len(header.cells), {one.index for one in layout.unused if _is_optional(one)}
    needed = (
        index + 1 for index, title in enumerate(header.cells) if title and index not in optional
    )
    least = max(needed, default=width)
    for number, cells in rows:
        if len(cells) < least or any(cells[width:]):
            raise ValueError(
                f"{table.place(number, min(len(cells), width))}: this row has {len(cells)} cells, "
                f"but the header has {width}. Is a cell missing, or is a decimal comma taken for "
                "a delimiter? Start a comment with #."
            )
        cells += [""] * (width - len(cells))


def _is_optional(column: Column) -> bool:
    """Whether rows may end before this column, as loggers' do that have no remark or event."""
    return column.kind == "remark" or not column.is_numeric

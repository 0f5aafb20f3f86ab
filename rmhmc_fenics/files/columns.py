"""Finding the header of a table of readings, and what its columns mean."""

import csv
import re
import unicodedata
from dataclasses import dataclass

_NAMES = {
    **{f"{axis}{suffix}": axis for axis in "xyz" for suffix in ("", "coord", "coordinate", "pos")},
    **dict.fromkeys(("value", "values", "reading", "temperature", "temp", "t"), "value"),
    **dict.fromkeys(("std", "noisestd", "stddev", "stdev", "sd", "sigma"), "std"),
}
_WITH_UNIT = re.compile(
    r"(.*?)\s*(?:[(\[](.*)[)\]]|(?:/|\sin\s)(.*)|[\s_](°?[ckf]|deg[cf]|[mc]?m))"
)
_TIME_UNITS = ("s", "ms", "sec", "min", "h")
# A word with the unit that follows it.
_SPACED_CELL = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?|\S+')
_DELIMITERS = (";", "\t", ",", "|", " ")


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells, trimmed. A space stands for any run of white space."""
    if delimiter == " ":
        cells = [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.replace("\u200b", "").strip() for cell in cells]


@dataclass(frozen=True)
class Header:
    """A header row.

    Attributes:
        cells: As written.
        columns: The index of each of x, y, z, value and std that is there.
    """

    delimiter: str
    cells: list[str]
    columns: dict[str, int]


def as_header(line: str) -> Header | None:
    """The header that this line is, if it names x and a value.

    Raises:
        ValueError: If it does, but leaves doubt about a column.
    """
    for delimiter in _DELIMITERS:
        cells = split(line, delimiter)
        meanings = [_meaning(cell) for cell in cells]
        roles = [role for role, _ in meanings]
        if "x" in roles and "value" in roles:
            columns = _columns(cells, roles)
            _require_one_unit({role: meanings[index][1] for role, index in columns.items()})
            return Header(delimiter, cells, columns)
    return None


def _meaning(cell: str) -> tuple[str | None, str]:
    """A header cell's role and unit."""
    text = unicodedata.normalize("NFKC", cell).lower().strip("' ")
    match = _WITH_UNIT.fullmatch(text)
    name, *units = match.groups() if match else (text,)
    unit = "".join(filter(None, units)).strip()
    role = _NAMES.get(re.sub(r"[\s_.:-]", "", name))
    return (None if role == "value" and name == "t" and unit in _TIME_UNITS else role), unit


def _columns(cells: list[str], roles: list[str | None]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for index, role in enumerate(roles):
        if role in columns:
            first = columns[role]
            raise ValueError(
                f"column {index + 1}: it is ambiguous whether {cells[first]!r} "
                f"(column {first + 1}) or {cells[index]!r} holds the {role}. Rename or remove one."
            )
        if role is not None:
            columns[role] = index
    if "z" in columns and "y" not in columns:
        raise ValueError(f"column {columns['z'] + 1}: there is a z but no y")
    return columns


def _require_one_unit(units: dict[str, str]) -> None:
    """Units are not converted, so those that must agree are at least compared."""
    kelvin = re.compile(r"\W*(deg\s*|o)?[ck]")  # a difference is the same in °C and K
    for group in (("x", "y", "z"), ("value", "std")):
        given = {role: units[role] for role in group if units.get(role)}
        if len({"k" if kelvin.fullmatch(unit) else unit for unit in given.values()}) > 1:
            listed = ", ".join(f"{role} in {unit}" for role, unit in given.items())
            raise ValueError(f"the columns' units differ ({listed}), and are not converted")

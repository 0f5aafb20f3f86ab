"""A table's columns are described here, and looked up by the names and numbers that users give."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from rmhmc_fenics.files.readings import names, numbers
from rmhmc_fenics.files.readings.header import Header
from rmhmc_fenics.files.readings.request import Key

_DATUM = re.compile(r"^m( .*|[ne]|a\.?m?\.?s\.?l\.?|a?od|ahd|nap|nh?n|et(re|er)s?)$")
_KELVIN = re.compile(r"\W*(deg\s*|o)?[ck]")  # a difference is the same in °C and K


@dataclass(frozen=True, eq=False)
class Column:
    """A column is known by its title, its unit and its first cells.

    Attributes:
        sample: The cells in the first rows that are not empty.
    """

    index: int
    title: str
    unit: str
    sample: list[str]

    @property
    def kind(self) -> str | None:
        """The kind of name that its title is."""
        return names.meaning(self.title).kind

    @property
    def name(self) -> str:
        """The letters of its title, without the unit."""
        return names.meaning(self.title).name

    @property
    def is_headed_as_dates(self) -> bool:
        """Whether its title speaks of dates."""
        return bool(re.search("dat|fecha|stamp", self.name))

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, or nothing at first."""
        return not self.sample or any(map(numbers.looks_numeric, self.sample))

    @property
    def states_units(self) -> bool:
        """Whether its cells are the units of another column's."""
        return self.name in ("unit", "units", "einheit", "uom")

    def __str__(self) -> str:
        return repr(self.title[:40]) if self.title else f"number {self.index} (counting from 0)"


class Columns(list[Column]):
    """These are all of a table's columns. Errors say nothing of the file, which the caller adds."""

    def __init__(self, header: Header, rows: list[list[str]]) -> None:
        self._titles = header.cells
        for index, title in enumerate(header.cells):
            sample = [row[index] for row in rows if index < len(row) and row[index]]
            self.append(Column(index, title, header.unit(index), sample))

    def called(self, key: Key) -> list[Column]:
        """Return the columns that the user may mean by a name or a number."""
        if not isinstance(key, str):
            return self[key : key + 1] if key >= 0 else []
        # The keys of a TOML table are always texts.
        is_number = re.fullmatch("[0-9]{1,9}", key) and not any(self._titles)
        found = [self[index] for index in names.matches(self._titles, key)]
        return self.called(int(key)) if is_number else found

    def named(self, role: str, key: Key) -> Column:
        """Return the column that the user means for a role."""
        if options := self.called(key):
            return self.only(role, options)
        if isinstance(key, str):
            raise ValueError(f"there is no column {key!r}. The columns are {self._listed()}.")
        raise ValueError(
            f"the {role} is in column {key}, but there are {len(self)}, counted from 0"
        )

    def only(self, role: str, options: Iterable[Column]) -> Column:
        """Return the column for a role, if there is just one that could have it."""
        first, *others = sorted(options, key=lambda column: column.index)
        if others:
            raise ValueError(
                f"column {others[0].index + 1}: it is ambiguous whether {first} or {others[0]} "
                f"holds the {role}. {self.advice(role)}"
                + f" Or count from 0: {first.index} is the first."
                * (first.title == others[0].title)
            )
        return first

    def advice(self, role: str) -> str:
        """Tell the user how to name a role's column."""
        if not any(self._titles):
            return f"With no header, count the columns from 0, as in columns={{{role!r}: 1}}."
        return f"The columns are {self._listed()}: name yours, as in columns={{{role!r}: ...}}."

    def _listed(self) -> str:
        """List the first titles, for a message."""
        return ", ".join(repr(title[:40]) for title in self._titles[:30]) + ", …" * (len(self) > 30)


def require_one_unit(roles: dict[str, Column]) -> None:
    """Units are not converted, so those that must agree are at least compared."""
    units = {role: column.unit for role, column in roles.items()}
    if units.get("std") == "%" != units["value"]:
        raise ValueError("the std is in %. Give it as a share, such as 0.05, with relative=True")
    for group in (("x", "y", "z"), ("value", "std")):
        given = {role: units[role] for role in group if units.get(role)}
        if len(set(map(plain_unit, given.values()))) > 1:
            found = ", ".join(f"{role} in {unit}" for role, unit in given.items())
            raise ValueError(f"the columns' units differ ({found}), and are not converted")


def plain_unit(unit: str) -> str:
    """One spelling for all that stand for the same size."""
    plain = _DATUM.sub("m", re.split(r" [(\[]", unit)[0].replace("μ", "u"))
    return "k" if _KELVIN.fullmatch(plain) else plain

"""The values in an equation: each is a number, an unknown's name, or a table in time."""

from collections.abc import Callable
from typing import Any

from dolfinx import fem, mesh

import rmhmc_fenics as rf
from rmhmc_fenics_cli.problem.priors import Unknown
from rmhmc_fenics_cli.problem.table import Table, nearest

type Coefficient = Callable[..., Any]
"""Takes the unknowns and, if there is one, the time; returns UFL."""

_POSITIVE = "conductivity", "capacity"
_NOT_NEGATIVE = *_POSITIVE, "transfer", "decay"


class Coefficients:
    """The reader of an equation's coefficients, which notes the unknowns and tables that they use.

    Attributes:
        used: The unknown's name, for each coefficient that is one.
        histories: The tables in time, each with where it stands.
    """

    def __init__(self, domain: mesh.Mesh, unknowns: dict[str, Unknown], has_time: bool) -> None:
        self._domain, self._unknowns, self._has_time = domain, unknowns, has_time
        self.used: dict[Coefficient, str] = {}
        self.histories: dict[rf.TimeTable, tuple[Table, str]] = {}

    def read(self, table: Table, key: str) -> Coefficient:
        """Read a coefficient, which must be in the table."""
        given = table.get(key, (float, str, dict))
        if isinstance(given, str):
            return self._unknown(table, key, given)
        if isinstance(given, dict):
            return self._history(table, key)
        _require_sign(table, key, given)
        constant = fem.Constant(self._domain, given)
        return lambda p, t=None: constant

    def check(self, table: Table, key: str) -> None:
        """Refuse a mistake in a coefficient, without noting it as used."""
        Coefficients(self._domain, self._unknowns, self._has_time).read(table, key)

    def require_span(self, start: float, end: float) -> None:
        """Refuse a table that does not cover these times."""
        for history, (table, key) in self.histories.items():
            with table.blamed(key):
                history.value_at(start), history.value_at(end)

    def _unknown(self, table: Table, key: str, given: str) -> Coefficient:
        name, sign = given.removeprefix("-"), -1 if given.startswith("-") else 1
        if (unknown := self._unknowns.get(name)) is None:
            raise table.error(
                key,
                f"is {given!r}, which is not in [unknowns]. {nearest(name, self._unknowns)} A "
                "number needs no quotes, and formulas are not evaluated.",
            )
        if key in _NOT_NEGATIVE and (sign < 0 or not unknown.is_positive):
            raise table.error(key, f"cannot be negative, so give {name} a lognormal prior.")

        def coefficient(p: Any, t: Any = None) -> Any:
            return sign * unknown.value(p)

        self.used[coefficient] = name
        return coefficient

    def _history(self, table: Table, key: str) -> Coefficient:
        if not self._has_time or key == "initial":
            raise table.error(key, "cannot follow a table" + " without [time]" * (key != "initial"))
        entries = table.table(key, ("times", "values", "between"))
        between = entries.choice("between", ("linear", "steps"))
        with table.blamed(key):
            history = rf.TimeTable(entries.numbers("times"), entries.numbers("values"), between)
        _require_sign(table, key, history.values.min())
        self.histories[history] = table, key
        return lambda p, t: history(t)


def _require_sign(table: Table, key: str, least: float) -> None:
    if (key in _NOT_NEGATIVE and least < 0) or (key in _POSITIVE and least == 0):
        raise table.error(key, f"must be positive, got {least:.12g}.")

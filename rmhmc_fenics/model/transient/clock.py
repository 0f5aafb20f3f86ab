"""The time as forms see it, and what follows it from a table."""

import weakref
from typing import Any

import numpy as np
from dolfinx import fem, mesh
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.model.weak_form.symbols import SymbolicConstant

_UNSEEN = 0.25  # of a table's range: a smaller share would also warn of harmless wiggles

type Spans = tuple[tuple[float, float, float], ...]
"""The weight, the start and the end of each stretch of time that a step averages, latest first."""


class Clock(SymbolicConstant):
    """The Constant t, with the Constants that follow it."""

    def __init__(self, domain: mesh.Mesh) -> None:
        super().__init__(domain, np.nan)  # so that a value that is copied from it shows
        self.domain = domain
        self.tables: dict[TimeTable, fem.Constant] = {}

    def values_at(self, time: float, spans: Spans = ()) -> list[tuple[fem.Constant, float]]:
        """Pair each Constant with its value. A table of steps gives its mean, so none is lost."""
        found: list[tuple[fem.Constant, float]] = [(self, time)]
        for table, constant in self.tables.items():
            value = table.value_at(time)
            if spans and len(table.jumps(spans[-1][1], spans[0][2])):
                value = sum(weight * table.mean(*span) for weight, *span in spans)
            found.append((constant, value))
        return found


class _Entry(SymbolicConstant):
    """A table's value at a clock's time."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(clock.domain, np.nan)
        self._clock = weakref.ref(clock)  # which holds this

    def require_untraced(self) -> None:
        if clock := self._clock():
            clock.require_untraced()


class TimeTable:
    """A quantity that is known at some times, such as a pumping rate. `table(t)` is UFL.

    It can also stand alone as a point source's strength or a Dirichlet value.

    Args:
        times: Increasing.
        values: One for each.
        between: "linear"; or "steps", in which each value holds from its time until the next.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, between: str = "linear") -> None:
        self.times = checks.finite_array("times", times)
        self.values = checks.finite_array("values", values)
        self.between = checks.one_of("between", between, ("linear", "steps"))
        if self.times.ndim != 1 or self.times.shape != self.values.shape or not len(self.times):
            raise ValueError("A table's times and values must be two lists of one length")
        checks.increasing("A table's times", self.times)
        changes = self.times[1:][np.diff(self.values) != 0]
        self._jumps = changes if self.between == "steps" else changes[:0]

    def __call__(self, t: Any) -> fem.Constant:
        if not isinstance(t, Clock):
            raise TypeError("A TimeTable takes the t that a TransientPDE gives to your function")
        if self not in t.tables:
            t.tables[self] = _Entry(t)
        return t.tables[self]

    def value_at(self, time: float) -> float:
        """Return the value at a time. At a jump it is that of the step that ends there."""
        slack, last = self._slack(time), np.inf if self.between == "steps" else self.times[-1]
        if not self.times[0] - slack <= time <= last + slack:
            raise ValueError(
                f"A table runs from t = {self.times[0]:.12g} to {self.times[-1]:.12g}, and has no "
                f"value at t = {time:.12g}"
            )
        if self.between == "linear":
            return float(np.interp(time, self.times, self.values))
        return float(self.values[max(int(np.searchsorted(self.times, time - slack)) - 1, 0)])

    def mean(self, start: float, end: float) -> float:
        """Return the mean of a table of steps between two times."""
        ends = np.r_[start, self.jumps(start, end), end]
        return float(np.average([self.value_at(one) for one in ends[1:]], weights=np.diff(ends)))

    def jumps(self, start: float, end: float) -> np.ndarray:
        """Return the times of the jumps that lie strictly between these two."""
        slack = self._slack(end)
        return self._jumps[slice(*np.searchsorted(self._jumps, [start + slack, end - slack]))]

    def unseen_time(self, grid: np.ndarray) -> float | None:
        """Find a time at which the table is far from the line between its step's ends."""
        allowed = _UNSEEN * np.ptp(self.values)
        for time, value in zip(self.times, self.values, strict=True):
            slack = self._slack(time)
            after = int(np.searchsorted(grid, time + slack))
            if not 0 < after < len(grid):
                continue
            start, end = grid[after - 1 : after + 1]
            ends = [self.value_at(start), self.value_at(end)]
            # At a time of the grid, only a value that the step's end has lost again is unseen.
            seen = (
                np.interp(time, [start, end], ends)
                if time > start + slack
                else np.clip(value, min(ends), max(ends))
            )
            if abs(value - seen) > allowed:
                return float(time)
        return None

    def _slack(self, time: float) -> float:
        return float(1e-12 * (self.times[-1] - self.times[0]) + 4 * np.spacing(abs(time)))

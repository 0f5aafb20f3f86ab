"""The time as forms see it, and what follows it from a table."""

from typing import Any

import numpy as np
from dolfinx import fem, mesh
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks


class Clock(fem.Constant):
    """The Constant t, with the Constants that follow it."""

    def __init__(self, domain: mesh.Mesh) -> None:
        super().__init__(domain, 0.0)
        self.domain = domain
        self.tables: dict[TimeTable, fem.Constant] = {}

    def set(self, time: float) -> None:
        """Move to this time."""
        self.value = time
        for table, constant in self.tables.items():
            constant.value = table.value_at(time)


class TimeTable:
    """A quantity that is known at some times, such as a pumping rate. `table(t)` is UFL.

    It can also stand alone as a point source's strength or a Dirichlet value.

    Args:
        times: Increasing.
        values: One for each.
        between: "linear"; or "steps", in which each value holds from its time until the next.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, between: str = "linear") -> None:
        self.times, self.values = (
            checks.finite_array("times", times),
            checks.finite_array("values", values),
        )
        self.between = checks.one_of("between", between, ("linear", "steps"))
        if self.times.ndim != 1 or self.times.shape != self.values.shape or not len(self.times):
            raise ValueError("A table's times and values must be two lists of one length")
        checks.increasing("A table's times", self.times)

    def __call__(self, t: Any) -> fem.Constant:
        if not isinstance(t, Clock):
            raise TypeError("A TimeTable takes the t that a TransientPDE gives to your function")
        if self not in t.tables:
            t.tables[self] = fem.Constant(t.domain, 0.0)
        return t.tables[self]

    def value_at(self, time: float) -> float:
        """At a jump it is the earlier value, which is that of the step that ends there."""
        slack = 1e-12 * max(abs(time), float(np.ptp(self.times)))
        last = np.inf if self.between == "steps" else self.times[-1]
        if not self.times[0] - slack <= time <= last + slack:
            raise ValueError(
                f"A table runs from t = {self.times[0]:.12g} to {self.times[-1]:.12g}, and has no "
                f"value at t = {time:.12g}"
            )
        if self.between == "linear":
            return float(np.interp(time, self.times, self.values))
        return float(self.values[max(int(np.searchsorted(self.times, time - slack)) - 1, 0)])

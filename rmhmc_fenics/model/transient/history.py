"""The state through time, as users get it."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.fem.locate import as_points
from rmhmc_fenics.fem.spaces import to_function
from rmhmc_fenics.fem.vtk import write_pvd
from rmhmc_fenics.model.readings.observations import PointObservations
from rmhmc_fenics.model.transient.marching import March
from rmhmc_fenics.model.weak_form.symbols import KnownValues


class History(Sequence):
    """`history[n]` is a Function at `times[n]`, and `history(t)` one at any time. Collective."""

    def __init__(self, march: March) -> None:
        equations, self._march = march.equations, march
        self._grid, self._space = equations.grid, equations.space
        self._comm, self.times = equations.unknowns.layout.comm, self._grid.times
        self._givens = KnownValues(self._comm, equations.givens)
        self._values(len(self) - 1)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(numbers := range(len(self))[index], range):
            return [self[number] for number in numbers]
        return to_function(self._space, self._values(numbers), "w")

    def __call__(self, time: float) -> fem.Function:
        weights = self._grid.interpolation(checks.one_or_each("time", time, 1), lambda _: "a state")
        states = np.array([self._values(number) for number in weights.indices.tolist()])
        return to_function(self._space, weights.data @ states, "w")

    def at(self, points: ArrayLike, *, component: ArrayLike | None = None) -> np.ndarray:
        """Return the state at points, with a row for each of `times`, on every rank."""
        zeros = np.zeros(len(as_points(points)))
        matrix = PointObservations(points, zeros, 1.0, component=component).matrix(self._space)
        return total(self._comm, np.array([matrix @ self._values(n) for n in range(len(self))]))

    def write(self, path: str | os.PathLike) -> None:
        """Write a .pvd file for ParaView. A mixed state's parts are w0, w1 and so on."""
        steps = zip(self.times.tolist(), map(_viewable, self), strict=True)
        write_pvd(self._comm, path, steps)

    def _values(self, number: int) -> np.ndarray:
        if number not in self._march.states:  # it would be computed again
            self._givens.require_unchanged("solve")
        return self._march.states[number][0][0]


def _viewable(state: fem.Function) -> list[fem.Function]:
    """Return the state's parts in Lagrange elements of one kind, as VTK takes them."""
    space = state.function_space
    if not space.ufl_element().is_mixed and space.element.interpolation_ident:
        return [state]
    is_mixed, found = space.ufl_element().is_mixed, []
    for index, part in enumerate(state.split() if is_mixed else [state]):
        degree = max(space.ufl_element().embedded_superdegree, 1)
        shown = fem.Function(fem.functionspace(space.mesh, ("DG", degree, part.ufl_shape)))
        shown.interpolate(part.collapse() if is_mixed else part)
        shown.name = f"w{index}" if is_mixed else "w"
        found.append(shown)
    return found

"""The cheaper PDEs that can be made of a user's own, with no setting."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from rmhmc_fenics.model.pde import AnyPDE
from rmhmc_fenics.model.transient.pde import TransientPDE

# How many times longer the steps become, and the ratio between the few sizes that they then have.
# Each grid is about half as dear as the last, and so about four times less accurate.
_GRIDS = (2.0, 4.0), (4.0, 6.0), (8.0, 8.0), (24.0, 8.0)
_FEWEST_STEPS = 4  # with fewer, a curve in time has lost its shape
_FEWEST_DOFS = (
    800  # below, a solve is mostly Python's, and new forms would not repay their compiling
)

type Named = tuple[str, Sequence[AnyPDE]]


def coarser_pdes(pdes: Sequence[AnyPDE], end: float) -> Iterator[list[Named]]:
    """Yield lists of ever cheaper versions of PDEs that are read until `end`. Collective."""
    yield list(_on_coarser_grids(pdes, end, ""))
    spaces = {id(one.state_space): one.state_space for one in pdes if one.restated}
    if lower := {key: found for key, one in spaces.items() if (found := _lower_space(one))}:
        try:
            with warnings.catch_warnings(action="ignore"):  # the exact PDEs have given them
                pdes = [_in_space(one, lower.get(id(one.state_space))) for one in pdes]
        except Exception:  # the user's functions may suit their own space only
            return
        name = f"elements of degree {max(one.ufl_element().degree for one in lower.values())}"
        yield [(name, pdes), *_on_coarser_grids(pdes, end, f"{name} and ")]


def _on_coarser_grids(pdes: Sequence[AnyPDE], end: float, prefix: str) -> Iterator[Named]:
    in_time = [one for one in pdes if isinstance(one, TransientPDE)]
    for factor, ratio in _GRIDS if in_time else ():
        grids = {one: coarser_times(one.times, end, factor, ratio) for one in in_time}
        if (steps := max(map(len, grids.values())) - 1) >= _FEWEST_STEPS:
            with warnings.catch_warnings(action="ignore"):  # a guide need not resolve its tables
                found: dict[AnyPDE, AnyPDE] = {one: one.with_times(t) for one, t in grids.items()}
            yield (
                f"{prefix}a coarser grid of {steps} steps in time",
                [found.get(x, x) for x in pdes],
            )


def _lower_space(space: fem.FunctionSpace) -> fem.FunctionSpace | None:
    """Return the space of half the degree, for a large scalar one of Lagrange elements."""
    element = space.ufl_element()
    is_plain = not (space.value_shape or element.is_mixed or element.discontinuous)
    if not is_plain or element.family_name not in ("P", "Lagrange") or element.degree == 1:
        return None
    if space.dofmap.index_map.size_global < _FEWEST_DOFS:
        return None
    return fem.functionspace(space.mesh, ("Lagrange", (element.degree + 1) // 2))


def _in_space(pde: AnyPDE, space: fem.FunctionSpace | None) -> AnyPDE:
    if space is None or pde.restated is None:
        return pde
    own, exact = dict(pde.restated.keywords), pde.state_space
    conditions = [own["bcs"]] if isinstance(own["bcs"], fem.DirichletBC) else own["bcs"] or ()
    own["bcs"] = [_condition_in(space, one, exact) for one in conditions]
    if (degree := own["quadrature_degree"]) is not None:
        fall = 2 * (exact.ufl_element().degree - space.ufl_element().degree)
        own["quadrature_degree"] = max(degree - fall, min(degree, 2))
    if isinstance(guess := own.get("initial_guess"), fem.Function):
        own["initial_guess"] = _interpolated(guess, space)
    return pde.restated(
        space, **own | ({"times": pde.times} if isinstance(pde, TransientPDE) else {})
    )


def _condition_in(space: fem.FunctionSpace, condition: Any, exact: fem.FunctionSpace) -> Any:
    """Return a condition, or its pair with a formula, that holds the same facets of `space`."""
    bc, *formula = condition if isinstance(condition, tuple | list) else [condition]
    values, marks = fem.Function(exact), fem.Function(exact)
    bc.set(values.x.array)
    marks.x.array[bc.dof_indices()[0]] = 1.0
    dofs = np.flatnonzero(np.isclose(_interpolated(marks, space).x.array, 1.0)).astype(np.int32)
    found = fem.dirichletbc(_interpolated(values, space), dofs)
    return (found, *formula) if formula else found


def _interpolated(function: fem.Function, space: fem.FunctionSpace) -> fem.Function:
    function.x.scatter_forward()
    found = fem.Function(space)
    found.interpolate(function)
    found.x.scatter_forward()
    return found


def coarser_times(times: np.ndarray, end: float, factor: float, ratio: float) -> np.ndarray:
    """Return a grid that goes no farther than `end`, with longer steps and few factorisations.

    The sizes are powers of `ratio`. The first step of each is a little shorter, by just so much
    that BDF2 gives it the matrix of the others.
    """
    offsets, steps = times - times[0], list[float]()
    longer, time = factor * np.diff(times), 0.0
    end = float(np.clip(end, times[1], times[-1]))
    while time < end - times[0] - (steps[-1] / 2 if steps else 0.0):
        # No step may pass over a stretch that the user's grid resolves far more finely.
        here = np.searchsorted(offsets, time, side="right") - 1
        ahead = np.maximum(longer[here:], offsets[here:-1] - time)
        size = longer[0] * ratio ** round(math.log(ahead.min() / longer[0], ratio))
        steps.append(_step_like(size, steps[-1] if steps else 0.0))
        time += steps[-1]
    return np.append(times[0] + np.cumsum([0, *steps[:-1]]) * ((end - times[0]) / time), end)


def _step_like(size: float, last: float) -> float:
    """Return the step h after `last` whose leading weight, 1/h + 1/(h + last), is 3/(2·size)."""
    if not last:  # the first step is Euler's, whose weight is 1/h
        return size / 1.5
    middle = size / 1.5 - last / 2
    return middle + math.sqrt(middle**2 + last * size / 1.5)

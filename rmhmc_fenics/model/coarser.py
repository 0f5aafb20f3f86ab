"""The cheaper PDEs that can be made of a user's own, with no setting."""

import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from rmhmc_fenics.model.pde import AnyPDE
from rmhmc_fenics.model.transient.pde import TransientPDE

# How many times longer the steps become, and the ratio between the few sizes that they then have.
# Each grid is about half as dear as the last, and so about four times less accurate.
_GRIDS = (2.0, 4.0), (4.0, 6.0), (8.0, 8.0), (24.0, 8.0)
_FEWEST_STEPS = 4  # with fewer, a curve in time has lost its shape


def coarser_pdes(pdes: Sequence[AnyPDE], end: float) -> Iterator[tuple[str, list[AnyPDE]]]:
    """Yield ever cheaper versions of PDEs that are read until `end`, with names. Collective."""
    in_time = [one for one in pdes if isinstance(one, TransientPDE)]
    for factor, ratio in _GRIDS if in_time else ():
        grids = {one: coarser_times(one.times, end, factor, ratio) for one in in_time}
        if (steps := max(map(len, grids.values())) - 1) >= _FEWEST_STEPS:
            with warnings.catch_warnings(action="ignore"):  # a guide need not resolve its tables
                found: dict[AnyPDE, AnyPDE] = {one: one.with_times(t) for one, t in grids.items()}
            yield f"a grid of {steps} steps in time", [found.get(one, one) for one in pdes]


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

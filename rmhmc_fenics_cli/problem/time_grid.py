"""The grid of a problem in time."""

import itertools

import numpy as np

import rmhmc_fenics as rf
from rmhmc_fenics_cli.problem.table import Table

_STEPS = 40  # a cheap first grid, which the check of the steps halves if it must
_MOST_STEPS = 10**5  # which leaves room to halve them four times
_OF_ONE_SIZE = 4  # so that there are few sizes to factor


def first_grid(time: Table, readings: np.ndarray, histories: list[rf.TimeTable]) -> np.ndarray:
    """Return times to the last reading, through the tables' unless they outnumber the given steps.

    Steps are short after the start and after each of a few jumps, and then double.
    """
    start, end = time.number("start", 0.0), float(readings.max())
    if readings.min() < start or end == start:
        raise time.error("start", f"is {start:.12g}, but a reading is at {readings.min():.12g}.")
    steps, slack = time.count("steps", _STEPS, most=_MOST_STEPS), 1e-9 * (end - start)
    knots = np.unique([knot for one in histories for knot in one.times])
    knots = knots[(knots > start + slack) & (knots < end - slack)]
    knots = knots[np.diff(knots, prepend=start) > slack]
    jumps = {jump for one in histories for jump in one.jumps(start, end)}
    restarts = {start} | (jumps if len(jumps) <= steps else set())
    breaks = np.r_[start, [] if "steps" in time and len(knots) > steps else knots, end]
    if len(breaks) > _MOST_STEPS:
        raise time.error("steps", f"is missing, and the tables have over {_MOST_STEPS:,} times.")
    longest, grid = (end - start) / steps, [start]
    for first, last in itertools.pairwise(breaks):
        soonest = readings[readings > first].min() - first
        halvings = int(np.clip(np.ceil(np.log2(_OF_ONE_SIZE * longest / soonest)), 0, 20))
        halvings *= first in restarts
        sizes = np.repeat(longest * 2.0 ** np.arange(-halvings, 0), _OF_ONE_SIZE)
        times = first + np.cumsum(np.r_[sizes, np.full(int((last - first) / longest) + 1, longest)])
        is_inside = times + np.diff(times, prepend=first) / 2 < last
        grid += [*times[is_inside], last]
    return np.array(grid)

"""A time grid, and the weights of its steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rmhmc_fenics.core import checks, limits
from rmhmc_fenics.model.transient.clock import Spans, TimeTable

SCHEMES = ("bdf2", "euler", "midpoint")
_LARGEST_GROWTH = 20.0  # of a step over the last; beyond, BDF2 would magnify the last one's error
_SMOOTH = 0.5  # of a table's mean; BDF2 goes on by under such a change, and so keeps the sign
_NOISE_AT_ZERO = 0.01  # of a table's largest mean, which a logger's noise stays below
_ROUNDING = 1e-9  # of a step's weight, which changes the state far less than its error does
_REMEMBERED = 8  # kinds of step that a new one is compared with; a grid with more gains little
_FEW = 10  # of Euler's steps, which a short grid may have without harm

type Weights = tuple[float, ...]


@dataclass(frozen=True)
class Step:
    """R(Σ state[j]·wₙ₋ⱼ, Σ rate[j]·wₙ₋ⱼ, u, time) = 0, with the Dirichlet values of `end`.

    Attributes:
        kind: Steps whose first weights are equal share it.
        spans: A table of steps gives the sum of its means over these, which is the scheme's time
            derivative of its integral.
    """

    state: Weights
    rate: Weights
    start: float
    time: float
    end: float
    kind: int
    spans: Spans

    @property
    def weights(self) -> tuple[Weights, Weights]:
        """Those of w, and those of ẇ."""
        return self.state, self.rate


class Grid:
    """Step n leads from times[n - 1] to times[n].

    Euler's step takes the scheme's place where that would be misled by the past. A few such keep
    its order.

    Args:
        tables: Those that a source or a value follows.
        has_constraints: Whether some equation lacks the time derivative. The midpoint rule would
            never mend a state that breaks it.

    Attributes:
        by_weights: A step's number for each pair of first weights, which decide its matrix.
        is_first_order: Whether the tables make most steps Euler's all the same.
    """

    def __init__(
        self,
        times: ArrayLike,
        scheme: str,
        tables: Sequence[TimeTable],
        has_constraints: bool,
    ) -> None:
        self.times = times = checks.finite_array("times", times)
        checks.one_of("scheme", scheme, SCHEMES)
        if times.ndim != 1 or len(times) < 2:
            raise ValueError(f"times must be a list of at least two, got shape {times.shape}")
        checks.increasing("times", times)
        checks.count("The number of steps in times", len(times) - 1, most=limits.TIME_STEPS)
        restarts = _restarts(times, tables)
        needs_past = scheme == "bdf2" or (scheme == "midpoint" and has_constraints)
        self.is_first_order = needs_past and _are_most(restarts)
        sizes, kinds = _sizes(times), dict[tuple[float, float], int]()
        self.steps: dict[int, Step] = {}
        for number, size in enumerate(sizes, 1):
            start, end = times[number - 1 : number + 1].tolist()
            is_smooth = number > 1 and not restarts[number - 2]
            ratio = size / sizes[max(number - 2, 0)]
            spans: Spans = ((1.0, start, end),)
            state: Weights = (1.0,)
            rate: Weights = (1 / size, -1 / size)
            time = end
            if scheme == "bdf2" and is_smooth and ratio < _LARGEST_GROWTH:
                rate = tuple(
                    x / size for x in (1 + ratio / (1 + ratio), -1 - ratio, ratio**2 / (1 + ratio))
                )
                past = ratio / (1 + ratio)
                spans = (1 + past, start, end), (-past, float(times[number - 2]), start)
            if scheme == "midpoint" and (is_smooth or not has_constraints):
                state, time = (0.5, 0.5), (start + end) / 2
            rate = _like_a_known(rate, [known for _, known in islice(reversed(kinds), _REMEMBERED)])
            kind = kinds.setdefault((state[0], rate[0]), len(kinds))
            self.steps[number] = Step(state, rate, start, time, end, kind, spans)
        self.by_weights = {(one.state[0], one.rate[0]): n for n, one in self.steps.items()}

    def interpolation(self, times: np.ndarray, label: Callable[[int], str]) -> sparse.csr_array:
        """Return the weights of the grid's times in each of these: linear, and so of second order.

        `label` says in a message whose time a row is.
        """
        first, last = self.times[[0, -1]]
        slack = 1e-12 * (last - first) + 4 * np.spacing(max(abs(first), abs(last)))
        for row in np.flatnonzero((times < first - slack) | (times > last + slack)).tolist():
            raise ValueError(
                f"The time t = {times[row]:.12g} of {label(row)} is outside the time grid, which "
                f"runs from {first:.12g} to {last:.12g}. Check the units."
            )
        left = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        shares = np.clip((times - self.times[left]) / np.diff(self.times)[left], 0.0, 1.0)
        places = np.tile(np.arange(len(times)), 2), np.concatenate([left, left + 1])
        weights = sparse.csr_array(
            (np.r_[1 - shares, shares], places), (len(times), len(self.times))
        )
        weights.eliminate_zeros()
        return weights


def _restarts(times: np.ndarray, tables: Sequence[TimeTable]) -> np.ndarray:
    """Say whether a table jumps within each two successive steps.

    One that does so in most is a logger's record. Then only a large change of its mean counts.
    """
    found = np.zeros(len(times) - 2, dtype=bool)
    for table in tables:
        own = (
            np.array([len(table.jumps(*pair)) for pair in zip(times, times[2:], strict=False)]) > 0
        )
        if _are_most(own):
            means = np.array([table.mean(*step) for step in pairwise(times)])
            allowed = _SMOOTH * np.minimum(np.abs(means[1:]), np.abs(means[:-1]))
            if table.values.min() <= 0 <= table.values.max():  # its sign need not be kept
                allowed = np.maximum(allowed, _NOISE_AT_ZERO * np.abs(means).max())
            own = np.abs(np.diff(means)) > allowed
        found |= own
    return found


def _like_a_known(rate: Weights, known: list[float]) -> Weights:
    """Give a step the leading weight of an earlier one that differs by rounding alone."""
    for first in known:
        if first != rate[0] and abs(first - rate[0]) < _ROUNDING * first:
            return tuple(first if not j else x * first / rate[0] for j, x in enumerate(rate))
    return rate


def _are_most(flags: np.ndarray) -> bool:
    return bool(flags.sum() > max(len(flags) / 2, _FEW))


def _sizes(times: np.ndarray) -> list[float]:
    """Steps that differ by the rounding of the times get one size, and so one factorisation."""
    sizes, slack = np.diff(times), 4 * np.spacing(np.maximum(np.abs(times[1:]), np.abs(times[:-1])))
    size = allowed = 0.0
    for index in np.argsort(sizes, kind="stable"):
        if sizes[index] - size > min(allowed + slack[index], 1e-4 * size):
            size, allowed = sizes[index], slack[index]
        sizes[index] = size
    return sizes.tolist()

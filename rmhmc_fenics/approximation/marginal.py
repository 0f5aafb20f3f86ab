"""The hyperparameters' marginal in a linearised problem, with its peak and a Gaussian there."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import optimize

from rmhmc_fenics.approximation.conditional import Conditionals
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.target import Target

type Potential = Callable[[np.ndarray], float]
"""Minus the log density of the scores, up to a constant. It is infinite where it has no value."""

FARTHEST_SCORE = 36.0  # just within the scores whose tail's probability does not underflow
_SCANNED = np.arange(-4.0, 4.5)  # the prior's bulk, for a start on the right one of several peaks
_STRIDE = 1.5  # a prior's score in one round; the linearised problem need not hold farther off
_NUDGE = 1e-3  # for slopes and curvatures: far below a deviation, and far above rounding
_TOLERANCES = {"gtol": 2e-3, "ftol": 0.0, "maxiter": 200}  # near the peak even on a long ridge
_CLIMBS = 5  # each with the scales of its start, until one moves by less than a deviation
_STEEP = 10.0  # a rise in the potential, beyond which only its order of magnitude matters
_WALL = 1e30  # stands for an infinite potential, which SciPy's line search cannot take
_SHARE_OF_DEVIATION = 0.3  # the step for curvatures, over which a skewed marginal is still smooth
_LEAST_CURVATURE = 0.5  # the prior's is 1, and a likelihood's shoulder can cancel some of it
_REMEMBERED = 128  # values of the potential: a walk asks again for those at its start and its end
_MOST_HEADROOM = 1e8  # beyond which eigenvalues that are rounding errors would be kept


@dataclass(frozen=True)
class Marginal:
    """A Gaussian for the scores, whose covariance has the symmetric square root `spread`."""

    centre: np.ndarray = field(metadata={"key": "score_centre"})
    spread: np.ndarray = field(metadata={"key": "score_spread"})

    @classmethod
    def prior(cls, count: int) -> "Marginal":
        """Return the prior of this many scores."""
        return cls(np.zeros(count), np.eye(count))

    @classmethod
    def at(cls, potential: Potential, peak: np.ndarray) -> "Marginal":
        """Return the Laplace approximation at a peak, by central differences."""
        least, units = potential(peak), np.eye(len(peak))

        def bend(step: np.ndarray) -> float:
            return min(potential(peak + step) + potential(peak - step) - 2 * least, _WALL)

        sizes = _SHARE_OF_DEVIATION * _conditional_deviations(potential, peak)
        steps = sizes * units
        bends = np.diag([bend(step) for step in steps])
        for i, j in itertools.combinations(range(len(peak)), 2):
            bends[i, j] = bends[j, i] = (bend(steps[i] + steps[j]) - bend(steps[i] - steps[j])) / 4
        values, vectors = np.linalg.eigh(np.nan_to_num(bends / np.outer(sizes, sizes)))
        return cls(peak, vectors / np.sqrt(np.maximum(values, _LEAST_CURVATURE)) @ vectors.T)

    @cached_property
    def deviations(self) -> np.ndarray:
        """The deviation of each score."""
        return np.linalg.norm(self.spread, axis=1)

    @cached_property
    def log_volume(self) -> float:
        """The log determinant of `placed`."""
        return float(np.linalg.slogdet(self.spread)[1])

    def placed(self, normals: np.ndarray) -> np.ndarray:
        """Return the scores that standard normal numbers stand for."""
        return self.centre + self.spread @ normals

    def standardised(self, scores: np.ndarray) -> np.ndarray:
        """Undo `placed`."""
        return self._inverse @ (scores - self.centre)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.spread)


def marginal_potential(conditionals: Conditionals | None, target: Target) -> Potential:
    """Return the scores' potential with z integrated out; with no linearised problem, the prior's.

    It takes no PDE solve. It is collective, as a prior may have to be solved with.
    """

    @lru_cache(_REMEMBERED)
    def of_bytes(key: bytes) -> float:
        scores = np.frombuffer(key)
        if conditionals is None:
            return float(scores @ scores) / 2
        try:
            with np.errstate(all="ignore"):
                given = target.given(scores)
                found = given.hyperparameter_potential + conditionals.potential(given)
        except StepError:
            return math.inf
        return found if math.isfinite(found) else math.inf

    return lambda scores: of_bytes(np.asarray(scores, float).tobytes())


def marginal_peak(potential: Potential, target: Target) -> np.ndarray:
    """Climb from the target's scores to the marginal's peak, but a prior's by one stride only."""
    start = target.scores
    reach = np.where(target.hyperparameters.of_noise, np.inf, _STRIDE)
    low, high = np.clip([start - reach, start + reach], -FARTHEST_SCORE, FARTHEST_SCORE)
    for place in () if start.any() else np.flatnonzero(target.hyperparameters.of_noise):
        is_moved = np.arange(len(start)) == place
        start = min((np.where(is_moved, score, start) for score in _SCANNED), key=potential)

    for _ in range(_CLIMBS):
        sizes = _conditional_deviations(potential, start)
        bounds = optimize.Bounds((low - start) / sizes, (high - start) / sizes)
        height = partial(_height, potential, potential(start), start, sizes)
        found = optimize.minimize(height, 0 * start, jac=True, bounds=bounds, options=_TOLERANCES)
        start = start + sizes * found.x
        if np.abs(found.x).max() < 1:
            break
    return start


def headroom(conditionals: Conditionals, marginal: Marginal, target: Target) -> float:
    """Return how many times larger the weakest eigenvalues are, at plausible other scores."""
    usual, growth = conditionals.information(target), 1.0
    weakest = np.flatnonzero(usual > usual.max(initial=0.0) / _MOST_HEADROOM**2)[-1:]
    for step in 2 * marginal.spread @ marginal.spread / marginal.deviations[:, None]:
        for scores in (marginal.centre + step, marginal.centre - step):
            try:
                ratios = conditionals.information(target.given(scores))[weakest] / usual[weakest]
            except StepError:
                continue
            growth = max([growth, *ratios])
    return float(min(growth, _MOST_HEADROOM))


def _conditional_deviations(potential: Potential, scores: np.ndarray) -> np.ndarray:
    """Return how far each score alone may move, by the curvature here, and at most 1."""
    middle, steps = potential(scores), _NUDGE * np.eye(len(scores))
    bends = [potential(scores + step) + potential(scores - step) - 2 * middle for step in steps]
    return _NUDGE / np.sqrt(np.clip(np.nan_to_num(bends), _NUDGE**2, _WALL))


def _height(
    potential: Potential, base: float, start: np.ndarray, sizes: np.ndarray, moves: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the potential's rise and its slopes, flattened where a line search would be lost."""

    def at(moves: np.ndarray) -> float:
        rise = min(_WALL, potential(start + sizes * moves) - base)
        return _STEEP * math.asinh(rise / _STEEP) if rise > 0 else rise

    rises = [at(moves + step) - at(moves - step) for step in _NUDGE * np.eye(len(moves))]
    return at(moves), np.array(rises) / (2 * _NUDGE)

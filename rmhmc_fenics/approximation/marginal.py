"""The problem linearised at a MAP point: the hyperparameters' marginal, and what they do to z."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.core.distribution import Distribution
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.fidelity import EXACT
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.core.target import Point, SetFit, Target

_FARTHEST_SCORE = 36.0  # just within the scores whose tail's probability does not underflow
_GRID = 73  # points, which at first lie at the whole scores
_RESOLVED = 32  # points in the bulk, at which the grid's moments are good to many digits
_ZOOMS = 8  # each narrows the grid up to 36 times
_NEGLIGIBLE = 25.0  # above the least potential, which is seven deviations of a Gaussian
_MOST_HEADROOM = 1e8  # beyond which eigenvalues that are rounding errors would be kept


class Factors(NamedTuple):
    """U, h and W of a `LinearisedSet`."""

    readings: np.ndarray
    leverages: np.ndarray
    directions: np.ndarray


@dataclass(frozen=True)
class LinearisedSet:
    """One set's residual as f + Uᵀ√h W ξ, where ξ is standard normal under the Laplace Gaussian.

    At another noise level its misfit is multiplied by a weight w. Methods take a column of these.

    Attributes:
        jacobian: Row j is the set's part of J, applied to the metric's vector j.
        width, gain: The noise's width here, and the factor that takes a level to its width.
        prior: The prior of its level, if that is inferred.
    """

    fit: SetFit
    residual: np.ndarray
    metric: Metric
    jacobian: np.ndarray
    width: float
    gain: float
    prior: Distribution | None

    @cached_property
    def factors(self) -> Factors:
        """The singular value decomposition of the scaled Jacobian. Collective."""
        scaled = self.jacobian / np.sqrt(1 + self.metric.values)[:, None]
        left, singular, right = on_root(
            self.metric.layout.comm, lambda: np.linalg.svd(scaled, full_matrices=False)
        )
        return Factors(right, np.minimum(singular**2, 1.0), left.T)

    @cached_property
    def explained(self) -> np.ndarray:
        """Uf, the part of the residual that the unknowns can change."""
        return self.factors.readings @ self.residual

    def within(self, metric: Metric) -> "LinearisedSet":
        """Return the set for a metric that has only the last of this one's eigenpairs."""
        skipped = len(self.jacobian) - len(metric.values)
        return replace(self, metric=metric, jacobian=self.jacobian[skipped:])

    def weights(self, widths: np.ndarray) -> np.ndarray:
        """Return w at these widths."""
        return (self.width / widths) ** self.fit.power

    def precisions(self, weights: np.ndarray) -> np.ndarray:
        """Return the precisions of Wξ."""
        return (1 - self.factors.leverages) + weights * self.factors.leverages

    def potential(self, weights: np.ndarray) -> np.ndarray:
        """Return minus the log evidence, up to a constant."""
        precisions = self.precisions(weights)
        rest = self.residual - self.explained @ self.factors.readings
        squares = rest @ rest + np.sum(self.explained**2 / precisions, axis=1)
        volume = np.log(precisions).sum(axis=1) / 2
        normalisation = -self.fit.count / self.fit.power * np.log(weights[:, 0])
        return volume + normalisation + (weights[:, 0] - 1) * squares / 2

    def marginal(
        self, potential: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the level's posterior on a grid that closes in on it: scores, w and chances."""
        if self.prior is None:
            return np.zeros(1), np.ones((1, 1)), np.ones(1)
        low, high = -_FARTHEST_SCORE, _FARTHEST_SCORE
        for _ in range(_ZOOMS):
            scores = np.linspace(low, high, _GRID)
            with np.errstate(all="ignore"):
                weights = self.weights(self.gain * self.prior.quantiles(scores))[:, None]
                values = (potential or self.potential)(weights) + scores**2 / 2
            values = np.where(np.isfinite(values), values, np.finfo(float).max)
            first, last = np.flatnonzero(values <= values.min() + _NEGLIGIBLE)[[0, -1]]
            if last - first >= _RESOLVED:
                break
            low, high = scores[max(first - 1, 0)], scores[min(last + 1, _GRID - 1)]
        kept = values <= values.min() + _NEGLIGIBLE
        chances = np.exp(values.min() - values[kept])
        return scores[kept], weights[kept], chances / chances.sum()


def linearised_sets(
    point: Point, metric: Metric, jacobian: np.ndarray, residual: np.ndarray
) -> list[LinearisedSet]:
    """Split the residual at a point, and J applied to the metric's vectors, into the sets'."""
    target, found = point.target, []
    for index, fit in enumerate(point.fits()):
        width, rows = target.widths[index], fit.rows
        noise = width, width / target.levels[index], _level_prior(target, index)
        found.append(LinearisedSet(fit, residual[rows], metric, jacobian[:, rows], *noise))
    return found


def score_moments(point: Point, sets: Sequence[LinearisedSet]) -> np.ndarray:
    """Return the means of the hyperparameters' scores, and their deviations. Collective."""
    moments = []
    for place, one in enumerate(point.target.hyperparameters):
        scores, *_, chances = (
            sets[int(one.owner)].marginal() if one.is_level else _given_unknowns(point, place)
        )
        mean = chances @ scores
        moments.append([mean, max(np.sqrt(chances @ (scores - mean) ** 2), 1e-12)])
    return np.reshape(moments, (-1, 2)).T


def headroom(target: Target, means: np.ndarray, spreads: np.ndarray) -> float:
    """Return how many times larger the metric's eigenvalues are at a plausible lower noise."""
    low = target.with_fidelity(EXACT).given(means - 2 * spreads).levels
    return float(np.clip(np.max(target.levels / low) ** 2, 1.0, _MOST_HEADROOM))


def _level_prior(target: Target, index: int) -> Distribution | None:
    place = target.hyperparameters.level_of(index)
    return None if place is None else target.hyperparameters[place].prior


def _given_unknowns(point: Point, place: int) -> tuple[np.ndarray, np.ndarray]:
    """Return one score's posterior on a grid, given z, with the noise levels summed over grids."""
    target, grid = point.target, np.linspace(-5, 5, 401)
    priors = (_level_prior(target, index) for index in range(len(target.levels)))
    grids = [(grid, one.quantiles(grid)) if one else (np.zeros(1), np.ones(1)) for one in priors]

    def potential(score: float) -> float:
        given = target.given(np.where(np.arange(len(target.scores)) == place, score, target.scores))
        try:
            there, found = point.on(given), score**2 / 2
        except StepError:
            return np.inf
        for index, (fit, (scores, levels)) in enumerate(zip(there.fits(), grids, strict=True)):
            f, ratios = there.residual[fit.rows], levels / given.levels[index]
            terms = f @ f / 2 / ratios**fit.power + fit.count * np.log(ratios * given.widths[index])
            found -= np.logaddexp.reduce(-terms - scores**2 / 2)
        return found

    scores = np.linspace(-5, 5, 41)
    for _ in range(2):
        values = np.array([potential(score) for score in scores])
        found = scores, np.exp(values.min() - values) / np.exp(values.min() - values).sum()
        near, gap = scores[values < values.min() + _NEGLIGIBLE / 2], scores[1] - scores[0]
        scores = np.linspace(near[0] - gap, near[-1] + gap, 41)
    return found


@dataclass(frozen=True)
class Rescaling:
    """The affine map T from a Laplace Gaussian to that at other noise widths. Collective.

    It is exact for a linear problem with one inferred level, and otherwise only shapes proposals.

    Attributes:
        centre, metric: Those of the Laplace Gaussian.
        sets: The sets of readings whose noise has hyperparameters, by their numbers.
        stages: For each set, the directions that T scales, and the factors. At first T is I.
        shift: The centre's move, along the metric's vectors.
    """

    centre: np.ndarray
    metric: Metric
    sets: Mapping[int, LinearisedSet] = field(default_factory=dict)
    stages: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    shift: np.ndarray | None = None
    log_determinant: float = 0.0

    def to(self, widths: np.ndarray) -> "Rescaling":
        """Return the map to these widths of all sets."""
        scale = np.sqrt(1 + self.metric.values)
        stages, shift, log_determinant = [], np.zeros_like(scale), 0.0
        for index, one in self.sets.items():
            weight, (_, leverages, directions) = one.weights(widths[index]), one.factors
            precisions = one.precisions(weight)
            stages.append((directions, precisions**-0.5))
            pull = (weight - 1) * np.sqrt(leverages) * one.explained
            shift -= pull / precisions @ directions / scale
            log_determinant -= float(np.log(precisions).sum()) / 2
        return replace(self, stages=tuple(stages), shift=shift, log_determinant=log_determinant)

    def apply(self, point: np.ndarray) -> np.ndarray:
        """Apply T."""
        return self.linear(point - self.centre) + self._moved_centre() if self.stages else point

    def undo(self, point: np.ndarray) -> np.ndarray:
        """Apply T⁻¹."""
        if not self.stages:
            return point
        return self.linear(point - self._moved_centre(), inverse=True) + self.centre

    def linear(self, rows: np.ndarray, *, inverse: bool = False, transpose: bool = False) -> Block:
        """Apply T's linear part to a vector, or to rows."""
        if not self.stages:
            return rows
        before = self.metric.components(rows)
        scale = np.sqrt(1 + self.metric.values) ** (-1 if transpose else 1)
        along = before * scale
        for directions, factors in self.stages[:: -1 if inverse != transpose else 1]:
            gains = (1 / factors if inverse else factors) - 1
            along = along + (along @ directions.T * gains) @ directions
        return rows + (along / scale - before) @ self.metric.vectors

    def _moved_centre(self) -> np.ndarray:
        return self.centre + self.shift @ self.metric.vectors

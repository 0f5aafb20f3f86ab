"""The problem linearised at a MAP point, in which the unknowns can be integrated out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmhmc_fenics.core.distribution import Distribution
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.model.readings.data import Data, Levels, Residual
from rmhmc_fenics.model.readings.noise import NOISE_STD
from rmhmc_fenics.posterior.metric import Metric
from rmhmc_fenics.posterior.protocol import Point
from rmhmc_fenics.posterior.spectrum import Spectrum

_FARTHEST_SCORE = 36.0
_GRID = 73
_RESOLVED = 32
_ZOOMS = 8
_NEGLIGIBLE = 25.0  # above the least potential
_MOST_HEADROOM = 1e8


@dataclass(frozen=True)
class LinearisedSet:
    """One set's residual as f + Uᵀ√h W ξ, where ξ is standard normal under the Laplace Gaussian.

    At another noise level its misfit is multiplied by a weight w. Methods take a column of these.

    Attributes:
        readings, leverages, directions: U, h and W.
        level: The width at which it was linearised: see `Levels`.
        power: w is the ratio of the levels to this power: 2, or less for Student's t.
        prior: Of the level, if that is inferred.
        gain: Takes a level to its width.
        count: What the readings count for.
    """

    residual: np.ndarray
    readings: np.ndarray
    leverages: np.ndarray
    directions: np.ndarray
    level: float
    power: float
    prior: Distribution | None
    gain: float
    count: float

    @cached_property
    def explained(self) -> np.ndarray:
        """Uf."""
        return self.readings @ self.residual

    def weights(self, levels: np.ndarray) -> np.ndarray:
        """w at these widths."""
        return (self.level / levels) ** self.power

    def precisions(self, weights: np.ndarray) -> np.ndarray:
        """Of Wξ."""
        return (1 - self.leverages) + weights * self.leverages

    def potential(self, weights: np.ndarray) -> np.ndarray:
        """Minus the log evidence, up to a constant."""
        precisions, rest = self.precisions(weights), self.residual - self.explained @ self.readings
        squares = rest @ rest + np.sum(self.explained**2 / precisions, axis=1)
        volume = np.log(precisions).sum(axis=1) / 2
        normalisation = -self.count / self.power * np.log(weights[:, 0])
        return volume + normalisation + (weights[:, 0] - 1) * squares / 2

    def marginal(
        self, potential: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The level's posterior on a grid that closes in on it: scores, w and probabilities."""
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


@dataclass(frozen=True)
class Linearised:
    """All sets, about the MAP point for given levels.

    Attributes:
        jacobian: Row j is J applied to the metric's vector j.
        remainder: What a last Gauss-Newton step would add to f, if the search stopped short.
    """

    data: Data
    levels: Levels
    metric: Metric
    prediction: np.ndarray
    jacobian: np.ndarray
    remainder: np.ndarray | float = 0.0

    @classmethod
    def at(cls, data: Data, point: Point, spectrum: Spectrum) -> "Linearised":
        """Solves only for a spectrum that is not the Fisher matrix's. Collective."""
        metric = spectrum.metric
        if len(spectrum.readings) == len(metric.values):
            jacobian = np.sqrt(metric.values)[:, None] * spectrum.readings
        else:
            jacobian = point.push(metric.vectors)
        # Along a precise direction, a hundredth of a deviation would pass for a vast prior term.
        slopes = metric.layout.inner(point.gradient().array_r, metric.vectors)
        remainder = -slopes / (1 + metric.values) @ jacobian
        return cls(data, point.levels, metric, point.prediction, jacobian, remainder)

    @cached_property
    def sets(self) -> list[LinearisedSet]:
        """Collective."""
        residual, sets = Residual(self.data, self.prediction, self.levels), []
        scaled = self.jacobian / np.sqrt(1 + self.metric.values)[:, None]
        factors = on_root(
            self.metric.layout.comm,
            lambda: [np.linalg.svd(scaled[:, p], full_matrices=False) for p in self.data.parts],
        )
        halves = residual.values * residual.slopes * residual.errors  # of -d(f²)/d(log level)
        for part, noise, level, (left, singular, right) in zip(
            self.data.parts, self.levels.noises, self.levels.widths, factors, strict=True
        ):
            f, leverages = residual.values[part], np.minimum(singular**2, 1.0)
            power = 2 * halves[part].sum() / (f @ f) if noise.degrees_of_freedom and f @ f else 2.0
            f = (residual.values + self.remainder)[part]
            sets.append(
                LinearisedSet(
                    f, right, leverages, left.T, level, power, noise.prior, noise.gain, noise.count
                )
            )
        return sets

    @cached_property
    def score_moments(self) -> np.ndarray:
        """The marginal means of the noise's scores, and their deviations. Collective."""
        moments = []
        for place, (name, index) in enumerate(self.data.roles):
            if name == NOISE_STD:
                scores, _, chances = self.sets[index].marginal()
            else:
                scores, chances = self._time_marginal(place, index)
            mean = chances @ scores
            moments.append([mean, max(np.sqrt(chances @ (scores - mean) ** 2), 1e-12)])
        return np.reshape(moments, (-1, 2)).T

    def headroom(self) -> float:
        """How many times larger the eigenvalues are at a plausible lower noise. Collective."""
        means, spreads = self.score_moments
        is_level = [name == NOISE_STD for name, _ in self.data.roles]
        low = self.data.levels(np.where(is_level, means - 2 * spreads, self.levels.scores)).values
        return float(np.clip(np.max(self.levels.values / low) ** 2, 1.0, _MOST_HEADROOM))

    def _time_marginal(self, place: int, index: int) -> tuple[np.ndarray, np.ndarray]:
        """A correlation time's, given the unknowns, with the level summed over a grid."""
        data, prior, trial = self.data, self.data.noises[index].prior, self.levels.scores.copy()
        grid = np.linspace(-5, 5, 401) if prior else np.zeros(1)
        levels = prior.quantiles(grid) if prior else np.ones(1)

        def potential(score: float) -> float:
            trial[place] = score
            at = data.levels(trial)
            errors = data.errors(index, self.prediction, at)
            terms = errors @ errors / levels**2 / 2 + len(errors) * np.log(
                levels * at.noises[index].gain
            )
            return score**2 / 2 - np.logaddexp.reduce(
                -at.noises[index].weight * terms - grid**2 / 2
            )

        scores = np.linspace(-5, 5, 41)
        for _ in range(2):
            values = np.array([potential(score) for score in scores])
            found = scores, np.exp(values.min() - values) / np.exp(values.min() - values).sum()
            near, gap = scores[values < values.min() + _NEGLIGIBLE / 2], scores[1] - scores[0]
            scores = np.linspace(near[0] - gap, near[-1] + gap, 41)
        return found

"""The law of the errors of one set of readings."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.linalg import solve_triangular

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.distribution import Distribution, is_distribution
from rmhmc_fenics.model.readings.correlation import Series

INFERRED = NOISE_STD, CORRELATION_TIME = "noise_std", "correlation_time"
"""The names under which what is inferred of the noise is reported."""

_SERIES_BELOW = 1e-3


class Noise:
    """A reading less its prediction, or their logarithms' difference, is level · Sε.

    The entries of ε are independent, and standard normal or Student's t. The level is 1 unless it
    is inferred. Methods take one vector of the set's readings, or rows of them. The arguments are
    those of `PointObservations`.

    Attributes:
        prior, time_prior: Of an inferred level, and of an inferred correlation time.
        series: Of readings that have times.
        std: The length of each row of S.
        is_plain: Whether f is ε itself, and not `signed_roots` of it.
    """

    def __init__(
        self,
        count: int,
        noise_std: Any,
        noise_covariance: ArrayLike | None = None,
        degrees_of_freedom: float | None = None,
        relative: bool = False,
        correlation_time: Any = None,
        series: Series | None = None,
        weight: float = 1.0,
    ) -> None:
        if (noise_std is None) == (noise_covariance is None):
            raise ValueError("Give the noise as one of noise_std and noise_covariance")
        self.prior, self._root, self._inverse = None, None, None
        if noise_covariance is not None:
            self._root = checks.covariance_root("noise_covariance", noise_covariance, count)
            self._inverse = solve_triangular(self._root, np.eye(count), lower=True)
            noise_std = np.linalg.norm(self._root, axis=1)
        elif is_distribution(noise_std):
            self.prior, noise_std = _of_positive_numbers(NOISE_STD, noise_std), 1.0
        self.std = checks.one_or_each(NOISE_STD, noise_std, count, above_zero=True)
        self.degrees_of_freedom = None
        if degrees_of_freedom is not None and degrees_of_freedom != np.inf:
            self.degrees_of_freedom = checks.positive("degrees_of_freedom", degrees_of_freedom)
            if noise_covariance is not None:
                raise ValueError("degrees_of_freedom needs noise_std, not noise_covariance")
        if not isinstance(relative, bool | np.bool_):
            raise TypeError(f"relative must be True or False, got {relative!r}")
        self.relative, self.weight = bool(relative), checks.positive("weight", weight)
        if self.weight > 1:
            raise ValueError(f"weight must be at most 1, got {weight}")
        self.is_plain = self.degrees_of_freedom is None and self.weight == 1
        self.series, self.is_correlated = series, correlation_time is not None
        self.time_prior: Distribution | None = None
        if self.is_correlated:
            self._correlate(correlation_time)

    @property
    def gain(self) -> float:
        """The geometric mean of the factors by which correlation in time narrows each error."""
        return 1.0 if self.series is None else math.exp(self.series.log_gain)

    @property
    def count(self) -> float:
        """What all its readings count for."""
        return self.weight * len(self.std)

    def covariance(self) -> np.ndarray | None:
        """If one was given."""
        return None if self._root is None else self._root @ self._root.T

    def at(self, correlation_time: float) -> "Noise":
        """The same with this correlation time."""
        assert self.series is not None
        other = copy.copy(self)
        other.series = self.series.at(correlation_time)
        return other

    def describe(self) -> dict[str, Any]:
        """Its kind, as JSON holds it."""
        return {
            "readings": len(self.std),
            "inferred": self.prior is not None,
            "degrees_of_freedom": self.degrees_of_freedom,
            "relative": self.relative,
            "weight": self.weight,
            "inferred_time": self.time_prior is not None,
        }

    def linked(self, values: np.ndarray) -> np.ndarray:
        """Readings on the scale on which the errors add."""
        return np.log(values) if self.relative else values

    def unlinked(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `linked`."""
        return np.exp(values) if self.relative else values

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """S⁻¹ applied to each row."""
        if self.series and self.is_correlated:
            return self.series.whiten(rows / self.std)
        return rows / self.std if self._inverse is None else rows @ self._inverse.T

    def whiten_transpose(self, rows: np.ndarray) -> np.ndarray:
        """S⁻ᵀ applied to each row."""
        if self.series and self.is_correlated:
            return self.series.whiten_transpose(rows) / self.std
        return rows / self.std if self._inverse is None else rows @ self._inverse

    def precisions(self) -> np.ndarray:
        """The diagonal of (SSᵀ)⁻¹."""
        if self.series and self.is_correlated:
            return self.series.precisions() / self.std**2
        return self.std**-2.0 if self._inverse is None else np.square(self._inverse).sum(axis=0)

    def squares(self, errors: np.ndarray) -> np.ndarray:
        """Minus twice the log density of each entry of ε, less its value at zero."""
        nu = self.degrees_of_freedom
        return errors**2 if nu is None else (nu + 1) * np.log1p(errors**2 / nu)

    def signed_roots(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The f with f² = weight · `squares`, and its first two derivatives."""
        if (nu := self.degrees_of_freedom) is None:
            return self.weight**0.5 * errors, np.full_like(errors, self.weight**0.5), 0 * errors
        x = errors**2 / nu
        small, safe = x < _SERIES_BELOW, np.maximum(x, _SERIES_BELOW)
        # With q = log(1 + x)/x, these are q and (1 - (1 + x)q)/x, which cancel near zero.
        q = np.where(
            small, 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))), np.log1p(safe) / safe
        )
        gap = np.where(
            small, -1 / 2 + x * (1 / 6 - x * (1 / 12 - x / 20)), (1 - (1 + x) * q) / safe
        )
        gain = np.sqrt(self.weight * (nu + 1) / nu * q)
        slope = gain / (q * (1 + x))
        return gain * errors, slope, -slope * errors / (nu * (1 + x)) * (2 + gap / q)

    def errors(self, normals: np.ndarray) -> np.ndarray:
        """Sε, from standard normal numbers."""
        if (nu := self.degrees_of_freedom) is not None:
            normals = -np.sign(normals) * special.stdtrit(nu, special.ndtr(-np.abs(normals)))
        if self.series and self.is_correlated:
            normals = self.series.colour(normals)
        return normals * self.std if self._root is None else normals @ self._root.T

    def simulate(self, prediction: np.ndarray, level: float, normals: np.ndarray) -> np.ndarray:
        """Readings, from standard normal numbers."""
        return self.unlinked(self.linked(prediction) + level * self.errors(normals))

    def log_normaliser(self, values: np.ndarray) -> float:
        """The readings' joint log density where they have no error, at the level and gain 1."""
        scales = self.std if self._root is None else self._root.diagonal()
        return -self.weight * float(
            np.sum(np.log(scales) + self._constant / 2 + self.relative * self.linked(values))
        )

    def log_likelihood(
        self, values: np.ndarray, prediction: np.ndarray, level: float
    ) -> np.ndarray:
        """The log density of each reading given all others, which is what leave-one-out needs."""
        precisions = self.precisions() / level**2
        misses = self.linked(values) - self.linked(prediction)
        errors = self.whiten_transpose(self.whiten(misses)) / level**2 / np.sqrt(precisions)
        density = (np.log(precisions) - self._constant - self.squares(errors)) / 2
        return density - np.log(values) if self.relative else density

    @property
    def _constant(self) -> float:
        nu = self.degrees_of_freedom
        return np.log(2 * np.pi) if nu is None else np.log(nu) + 2 * special.betaln(0.5, nu / 2)

    def _correlate(self, time: Any) -> None:
        if self.series is None:
            raise ValueError("correlation_time needs the readings' `times`")
        if self.degrees_of_freedom or self._root is not None:
            raise ValueError(
                "correlation_time goes with neither degrees_of_freedom nor noise_covariance"
            )
        if not len(self.series.gaps):
            raise ValueError(
                "correlation_time needs a sensor that is read more than once. Its readings must "
                "have the very same point, or the same function: [f] * n, not a new lambda each."
            )
        if is_distribution(time):
            self.time_prior = _of_positive_numbers(CORRELATION_TIME, time)
            time = self.time_prior.at(0.0)[0]
        self.series = self.series.at(checks.positive(CORRELATION_TIME, time))


def _of_positive_numbers(name: str, given: Any) -> Distribution:
    if (distribution := Distribution(name, given)).low < 0:
        raise ValueError(
            f"{name}'s distribution must be of positive numbers, such as "
            f"scipy.stats.loguniform(0.01, 10), but it reaches down to {distribution.low:g}"
        )
    return distribution

"""The law of the errors of one set of readings."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.linalg import solve_triangular

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.distribution import Distribution, is_distribution
from rmhmc_fenics.core.hyperparameters import NOISE_STD
from rmhmc_fenics.model.readings.correlation import Series

CORRELATION_TIME = "correlation_time"
INFERRED = NOISE_STD, CORRELATION_TIME
"""The names under which what is inferred of the noise is reported."""

_SERIES_BELOW = 1e-3  # where five terms of a series are exact to rounding, and the formula is not


class Noise:
    """A reading less its prediction, or their logarithms' difference, is level · Sε.

    The entries of ε are independent, and standard normal or Student's t. Methods take one vector
    of the set's readings, or rows of them. The arguments are those of `PointObservations`.

    Attributes:
        hyperparameters: The priors of what is inferred, by key. `given` applies their values.
        level: It is 1, unless it is inferred. What is inferred starts at its prior's median.
        series: Of readings that have times.
        std: The length of each row of S. `stated_std` is that before any `given`.
        is_plain: Whether f is ε itself, and not `signed_roots` of it.
    """

    def __init__(
        self,
        readings: int,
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
        self.hyperparameters: dict[str, Distribution] = {}
        self.level, self._root, self._inverse = 1.0, None, None
        if noise_covariance is not None:
            self._root = checks.covariance_root("noise_covariance", noise_covariance, readings)
            self._inverse = solve_triangular(self._root, np.eye(readings), lower=True)
            noise_std = np.linalg.norm(self._root, axis=1)
        elif is_distribution(noise_std):
            self.level, noise_std = self._infer(NOISE_STD, noise_std), 1.0
        self.stated_std = checks.one_or_each(NOISE_STD, noise_std, readings, above_zero=True)
        self.std = self.stated_std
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
        if self.is_correlated:
            self._correlate(correlation_time)

    @property
    def level_prior(self) -> Distribution | None:
        """The prior of the level, if that is inferred."""
        return self.hyperparameters.get(NOISE_STD)

    @property
    def gain(self) -> float:
        """The factor by which `std` and `series` change (det S)^(1/K), and so the likelihood."""
        own = 0.0 if self.std is self.stated_std else np.log(self.std / self.stated_std).mean()
        return math.exp(own + (self.series.log_gain if self.series else 0.0))

    @property
    def count(self) -> float:
        """The number of readings that the set counts for, given its weight."""
        return self.weight * len(self.std)

    def covariance(self) -> np.ndarray | None:
        """Return the covariance matrix, if one was given."""
        return None if self._root is None else self._root @ self._root.T

    def given(self, values: Mapping[str, float]) -> Self:
        """Return the same law at these values of its hyperparameters."""
        other = copy.copy(self)
        other.level = values.get(NOISE_STD, self.level)
        if self.series and CORRELATION_TIME in values:
            other.series = self.series.at(values[CORRELATION_TIME])
        return other

    def describe(self) -> dict[str, Any]:
        """Describe the kind of noise, as JSON holds it."""
        return {
            "readings": len(self.std),
            "inferred": self.level_prior is not None,
            "degrees_of_freedom": self.degrees_of_freedom,
            "relative": self.relative,
            "weight": self.weight,
            "inferred_time": CORRELATION_TIME in self.hyperparameters,
        }

    def linked(self, values: np.ndarray) -> np.ndarray:
        """Put readings on the scale on which their errors add."""
        return np.log(values) if self.relative else values

    def unlinked(self, values: np.ndarray) -> np.ndarray:
        """Take values from that scale back to the readings' own."""
        return np.exp(values) if self.relative else values

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Apply S⁻¹ to each row."""
        if self.series and self.is_correlated:
            return self.series.whiten(rows / self.std)
        return rows / self.std if self._inverse is None else rows @ self._inverse.T

    def whiten_transpose(self, rows: np.ndarray) -> np.ndarray:
        """Apply S⁻ᵀ to each row."""
        if self.series and self.is_correlated:
            return self.series.whiten_transpose(rows) / self.std
        return rows / self.std if self._inverse is None else rows @ self._inverse

    def precisions(self) -> np.ndarray:
        """Return the diagonal of (SSᵀ)⁻¹."""
        if self.series and self.is_correlated:
            return self.series.precisions() / self.std**2
        return self.std**-2.0 if self._inverse is None else np.square(self._inverse).sum(axis=0)

    def squares(self, errors: np.ndarray) -> np.ndarray:
        """Return minus twice the log density of each entry of ε, less its value at zero."""
        nu = self.degrees_of_freedom
        return errors**2 if nu is None else (nu + 1) * np.log1p(errors**2 / nu)

    def signed_roots(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the f with f² = weight · `squares`, and its first two derivatives."""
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
        """Make the errors Sε from standard normal numbers."""
        if (nu := self.degrees_of_freedom) is not None:
            normals = -np.sign(normals) * special.stdtrit(nu, special.ndtr(-np.abs(normals)))
        if self.series and self.is_correlated:
            normals = self.series.colour(normals)
        return normals * self.std if self._root is None else normals @ self._root.T

    def simulate(self, prediction: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Make noisy readings from a prediction and standard normal numbers."""
        return self.unlinked(self.linked(prediction) + self.level * self.errors(normals))

    def log_normaliser(self, values: np.ndarray) -> float:
        """Return the readings' log density where they have no error, at the level and gain 1."""
        scales = self.stated_std if self._root is None else self._root.diagonal()
        return -self.weight * float(
            np.sum(np.log(scales) + self._constant / 2 + self.relative * self.linked(values))
        )

    def log_likelihood(self, values: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        """Return the log density of each reading given all others, as leave-one-out needs it."""
        precisions = self.precisions() / self.level**2
        misses = self.linked(values) - self.linked(prediction)
        errors = self.whiten_transpose(self.whiten(misses)) / self.level**2 / np.sqrt(precisions)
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
        time = self._infer(CORRELATION_TIME, time) if is_distribution(time) else time
        self.series = self.series.at(checks.positive(CORRELATION_TIME, time))

    def _infer(self, key: str, prior: Any) -> float:
        """Declare a positive hyperparameter, and return its prior's median."""
        self.hyperparameters[key] = distribution = Distribution(key, prior)
        if distribution.low < 0:
            raise ValueError(
                f"{key}'s distribution must be of positive numbers, such as "
                f"scipy.stats.loguniform(0.01, 10), but it reaches down to {distribution.low:g}"
            )
        return distribution.at(0.0)[0]

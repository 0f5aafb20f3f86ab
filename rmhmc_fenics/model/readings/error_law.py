"""The law of the errors of one set of readings."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.distribution import Distribution
from rmhmc_fenics.model.readings import gains
from rmhmc_fenics.model.readings.covariance import (
    Dense,
    Drifting,
    Grouping,
    Independent,
    Root,
    WithSensorTerm,
)
from rmhmc_fenics.model.readings.noise import CORRELATION_TIME, NOISE_STD, TERMS, Noise

_SERIES_BELOW = 1e-3  # where five terms of a series are exact to rounding, and the formula is not


class ErrorLaw:
    """A reading less its prediction, or their logarithms' difference, is level · Sε plus a gain's.

    The entries of ε are independent, and standard normal or Student's t. Methods take one vector
    of the set's readings, or rows of them. The arguments are those of `PointObservations`.

    Attributes:
        stated: The user's `Noise`, with a number for each reading where it has any.
        terms: The value of each term that it has. What is inferred starts at its prior's median.
        hyperparameters: The priors of what is inferred, by name. `given` applies their values.
        level_name: The hyperparameter that only scales the errors, if there is one. It is then
            `level`, and its term is 1. Otherwise `level` is 1, unless a search has widened it.
        root: S.
        is_plain: Whether f is ε itself, and not `signed_roots` of it.
    """

    def __init__(
        self,
        sensors: Grouping,
        stated: Noise,
        noise_covariance: ArrayLike | None = None,
        degrees_of_freedom: float | None = None,
        relative: bool = False,
        weight: float = 1.0,
    ) -> None:
        self.sensors, self.stated, self.size = sensors, stated, len(sensors.numbers)
        self.degrees_of_freedom = None
        if degrees_of_freedom is not None and degrees_of_freedom != np.inf:
            self.degrees_of_freedom = checks.positive("degrees_of_freedom", degrees_of_freedom)
        if not isinstance(relative, bool | np.bool_):
            raise TypeError(f"relative must be True or False, got {relative!r}")
        self.relative, self.weight = bool(relative), checks.positive("weight", weight)
        if self.weight > 1:
            raise ValueError(f"weight must be at most 1, got {weight}")
        self.is_plain = self.degrees_of_freedom is None and self.weight == 1
        self._require_consistent(noise_covariance is not None)

        self.hyperparameters = {stated.names[term]: one for term, one in stated.priors.items()}
        self.terms = {term: self._first_value(term) for term in TERMS if stated.has(term)}
        self.level, self.level_name, self._dense, self._holds_gains = 1.0, "", None, False
        sizes = [term for term in self.terms if term != "drift_time"]
        if len(sizes) == 1 and sizes[0] in stated.priors:
            self.level, self.terms[sizes[0]] = self.terms[sizes[0]], 1.0
            self.level_name = stated.names[sizes[0]]
        if noise_covariance is not None:
            factor = checks.covariance_root("noise_covariance", noise_covariance, self.size)
            self._dense = Dense(factor)
        self.root = self._root()
        # The part of log det S that no hyperparameter changes is kept out of the potential.
        is_fixed = bool(sizes) and sizes[0] not in stated.priors and np.all(self.terms[sizes[0]])
        self._fixed = float(np.log(self.terms[sizes[0]]).sum()) if is_fixed else 0.0
        self._fixed += self._dense.log_determinant if self._dense else 0.0

    @property
    def level_prior(self) -> Distribution | None:
        """The prior of the level, if that is inferred."""
        return self.hyperparameters.get(self.level_name)

    @property
    def is_reshaped(self) -> bool:
        """Whether a hyperparameter does more than to scale the errors."""
        return len(self.hyperparameters) > bool(self.level_name)

    @property
    def gain(self) -> float:
        """The deviation of the gains that S leaves out. Those of logarithms are offsets in S."""
        return 0.0 if self.relative or self._holds_gains else self.terms.get("gain", 0.0)

    @property
    def width(self) -> float:
        """det(level · S)^(1/K), up to a constant factor: the likelihood falls as its -Kth power."""
        return self.level * np.exp((self.root.log_determinant - self._fixed) / self.size)

    @property
    def count(self) -> float:
        """The number of readings that the set counts for, given its weight."""
        return self.weight * self.size

    def covariance(self) -> np.ndarray | None:
        """Return the covariance matrix, if one was given."""
        return None if self._dense is None else self._dense.factor @ self._dense.factor.T

    def std(self, prediction: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the scale of each reading's whole error, at these predictions."""
        if self._dense:
            return self.level * np.linalg.norm(self._dense.factor, axis=1)
        squares = sum(np.square(self.terms.get(term, 0.0)) for term in ("std", "drift"))
        own = self.level * np.sqrt(squares + self._offset**2 + np.zeros(self.size))
        return own if self.relative else np.hypot(own, self.terms.get("gain", 0.0) * prediction)

    def given(self, values: Mapping[str, float], widening: float = 1.0) -> Self:
        """Return the law at these values of its hyperparameters, and with errors so much wider."""
        other, names = copy.copy(self), self.stated.names
        other.level = values.get(self.level_name, self.level) * widening
        inferred = (term for term in self.stated.priors if names[term] != self.level_name)
        if changes := {term: values[names[term]] for term in inferred if names[term] in values}:
            other.terms = self.terms | changes
            other.root = other._root()  # noqa: SLF001
        return other

    def about(self, prediction: np.ndarray) -> Self:
        """Return the law whose S takes in the gains' errors at these predictions."""
        if not self.gain:
            return self
        other = copy.copy(self)
        other.root = WithSensorTerm(self.root, self.sensors, self.gain / self.level * prediction)
        other._holds_gains = True  # noqa: SLF001
        return other

    def describe(self) -> dict[str, Any]:
        """Describe the kind of noise, as JSON holds it."""
        return {
            "readings": self.size,
            "inferred": NOISE_STD in self.hyperparameters,
            "degrees_of_freedom": self.degrees_of_freedom,
            "relative": self.relative,
            "weight": self.weight,
            "inferred_time": CORRELATION_TIME in self.hyperparameters,
            "terms": list(self.terms),
        }

    def linked(self, values: np.ndarray) -> np.ndarray:
        """Put readings on the scale on which their errors add."""
        return np.log(values) if self.relative else values

    def unlinked(self, values: np.ndarray) -> np.ndarray:
        """Take values from that scale back to the readings' own."""
        return np.exp(values) if self.relative else values

    def signed_roots(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return f and two derivatives, where exp(-½f²) is ε's density to the power `weight`."""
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
        return self.root.colour(normals)

    def simulate(self, prediction: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Make noisy readings from a prediction and standard normal numbers."""
        errors = self.about(prediction).errors(normals)
        return self.unlinked(self.linked(prediction) + self.level * errors)

    def sensor_errors(
        self, values: np.ndarray, prediction: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """Draw each sensor's offset and gain given its readings, from two rows of normals."""
        offset, gain = (self.terms.get(term, 0.0) for term in ("offset", "gain"))
        if not (offset or gain):
            return np.zeros_like(normals)
        ones, misses = np.ones(self.size), self.linked(values) - self.linked(prediction)
        signal, others = ones if self.relative else prediction, self._root(with_offsets=False)
        with_offsets = WithSensorTerm(others, self.sensors, offset * ones)
        with_gains = WithSensorTerm(with_offsets, self.sensors, gain * signal)
        drawn = gain * with_gains.multiples(misses, normals[1])
        misses = misses - self.sensors.spread(drawn) * signal
        return np.array([offset * with_offsets.multiples(misses, normals[0]), drawn])

    def log_normaliser(self, values: np.ndarray) -> float:
        """Return the part of the readings' log density that the potential leaves out."""
        each = self.log_density(values, np.zeros(self.size), np.ones(self.size))
        floors = bool(self.gain) * self.sensors.count * gains.FLOOR / 2
        return floors + self.weight * (float(each.sum()) - self._fixed)

    def log_likelihood(self, values: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        """Return the log density of each reading given all others, as leave-one-out needs it."""
        root, misses = self.about(prediction).root, self.linked(values) - self.linked(prediction)
        deviations = self.level / np.sqrt(root.precisions())
        errors = root.whiten_transpose(root.whiten(misses)) * (deviations / self.level) ** 2
        return self.log_density(values, errors, deviations)

    def log_density(
        self, values: np.ndarray, errors: np.ndarray, scales: np.ndarray, nu: Any = None
    ) -> np.ndarray:
        """Return the log density of each reading, whose error has this size and this scale.

        For Student's t, `nu` may take the place of its degrees of freedom.
        """
        squares = np.square(errors / scales)
        if self.degrees_of_freedom is None:
            density = -(np.log(2 * np.pi) + squares) / 2
        else:
            nu = self.degrees_of_freedom if nu is None else nu
            density = -(np.log(nu) + (nu + 1) * np.log1p(squares / nu)) / 2
            density -= special.betaln(0.5, nu / 2)
        return density - np.log(scales * values if self.relative else scales)

    @property
    def _offset(self) -> float:
        return math.hypot(
            self.terms.get("offset", 0.0), self.terms.get("gain", 0.0) * self.relative
        )

    def _root(self, with_offsets: bool = True) -> Root:
        if self._dense:
            return self._dense
        terms, ones = self.terms, np.ones(self.size)
        std = terms.get("std", 0.0) * ones
        root: Root
        if "drift" in terms:
            root = Drifting(self.sensors, std, terms["drift"] * ones, terms["drift_time"])
        else:
            root = Independent(std)
        if with_offsets and self._offset:
            return WithSensorTerm(root, self.sensors, self._offset * ones)
        return root

    def _first_value(self, term: str) -> Any:
        stated = self.stated
        if term in stated.priors:
            return stated.priors[term].at(0.0)[0]
        if term not in ("std", "drift"):
            return float(getattr(stated, term))
        may_be_zero = term == "std" and stated.has("drift")
        level, name = getattr(stated, term), stated.names[term]
        return checks.one_or_each(name, level, self.size, above_zero=not may_be_zero)

    def _require_consistent(self, has_matrix: bool) -> None:
        stated, sensors = self.stated, self.sensors
        is_spelled = stated.names.get("drift_time") == CORRELATION_TIME
        if is_spelled and (self.degrees_of_freedom or has_matrix):
            raise ValueError(
                "correlation_time goes with neither degrees_of_freedom nor noise_covariance"
            )
        if has_matrix != all(getattr(stated, term) is None for term in TERMS[:4]):
            raise ValueError("Give the noise as one of noise_std and noise_covariance")
        if not (has_matrix or is_spelled) and stated.std is None:
            raise ValueError("This Noise has no std: only a table's std column can stand for it")
        if not (has_matrix or stated.has("std") or stated.has("drift")):
            raise ValueError("noise_std must be positive, got 0.0")
        if self.degrees_of_freedom and has_matrix:
            raise ValueError("degrees_of_freedom needs noise_std, not noise_covariance")
        for term in filter(stated.has, TERMS[1:4]) if self.degrees_of_freedom else ():
            raise ValueError(
                f"degrees_of_freedom needs independent noise, but this has the term {term}"
            )
        if stated.has("drift") and sensors.times is None:
            subject = CORRELATION_TIME if is_spelled else "A drift"
            raise ValueError(f"{subject} needs the readings' `times`")

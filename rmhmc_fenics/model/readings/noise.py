"""The errors of real sensors, as a user states them."""

import copy
from typing import Any, Self

import numpy as np

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.distribution import Distribution, is_distribution, positive_distribution

TERMS = "std", "offset", "gain", "drift", "drift_time"
NAMES = {term: f"noise_{term}" for term in TERMS}
"""The name under which each term is reported, if it is inferred."""

NOISE_STD, CORRELATION_TIME = NAMES["std"], "correlation_time"


class Noise:
    """Independent noise, and for each sensor an offset, a gain and a drift.

    It goes where `noise_std` does. Two readings of one sensor, whose predictions are p and q, have
    the covariance `std²δ + offset² + gain²pq + drift² exp(-|Δt|/drift_time)`. Each term is a
    number, a SciPy distribution of positive numbers, or None. A distribution is the prior of a
    level that is inferred, and is reported as "noise_std", "noise_offset" and so on.

    Sets of readings that are given the same object share its levels. Each sensor of each set has
    its own offset, gain and drift. With `relative=True` all terms are those of the logarithms.

    Args:
        std: The deviation of the independent part: also one number for each reading. It may be 0
            if there is a drift, and None for `read_observations` to take a table's std column.
        offset: The deviation of an amount by which all of a sensor's readings are off.
        gain: The deviation of a share by which all of them are off, so that 0.05 means 5%.
        drift: The deviation of an error that wanders. It needs the readings' `times`.
        drift_time: The time in which the drift's correlation falls to 1/e.
    """

    def __init__(
        self,
        std: Any,
        offset: Any = None,
        gain: Any = None,
        drift: Any = None,
        drift_time: Any = None,
    ) -> None:
        self.std, self.offset, self.gain = std, offset, gain
        self.drift, self.drift_time = drift, drift_time
        if drift is None and drift_time is not None:
            raise ValueError("drift_time is given without a drift: give `drift`, its deviation")
        if drift is not None and drift_time is None:
            raise ValueError("drift needs a drift_time: a number, or a distribution to infer it")
        # These are for the package. Copies keep `original`, by which sets are known to share.
        self.names, self.original, self.priors = NAMES, self, dict[str, Distribution]()
        for term in TERMS:
            if is_distribution(level := getattr(self, term)):
                self.priors[term] = positive_distribution(term, level)
            elif term != "std" and level is not None:
                if callable(level) or np.ndim(level):
                    raise TypeError(f"{term} must be one number or a distribution, got {level!r}")
                checks.positive(term, level, or_zero=term != "drift_time")
        if std is not None and "std" not in self.priors:
            least = checks.finite_array("std", std).min(initial=1.0)
            if least < 0 or (least == 0 and not self.has("drift")):
                raise ValueError(f"std must be positive, or 0 beside a drift, got {least}")

    def __repr__(self) -> str:
        given = {term: getattr(self, term) for term in TERMS if self.has(term)}
        shown = ("inferred" if term in self.priors else level for term, level in given.items())
        return f"Noise({', '.join(map('{}={}'.format, given, shown))})"

    @classmethod
    def spelled(cls, noise_std: Any, correlation_time: Any = None) -> "Noise":
        """Return what a set's two arguments state: not part of the public interface.

        With a `correlation_time` the errors are all drift, under those arguments' names.
        """
        if isinstance(noise_std, Noise):
            if correlation_time is not None:
                raise ValueError("With a Noise, give its drift_time, and no correlation_time")
            return noise_std
        noise, stated = cls(None), {"std": (NOISE_STD, noise_std)}
        if correlation_time is not None:
            stated = {"drift": stated["std"], "drift_time": (CORRELATION_TIME, correlation_time)}
            if not is_distribution(correlation_time):
                checks.positive(CORRELATION_TIME, correlation_time)
        noise.names = {term: name for term, (name, _) in stated.items()}
        for term, (name, level) in stated.items():
            setattr(noise, term, level)
            if is_distribution(level):
                noise.priors[term] = positive_distribution(name, level)
        return noise

    def has(self, term: str) -> bool:
        """Say whether a term is there and is not just 0: not part of the public interface."""
        level = getattr(self, term)
        return level is not None and not (isinstance(level, int | float) and level == 0)

    def with_levels(self, **levels: Any) -> Self:
        """Return a copy with some given levels replaced: not part of the public interface."""
        other = copy.copy(self)
        vars(other).update(levels)
        return other

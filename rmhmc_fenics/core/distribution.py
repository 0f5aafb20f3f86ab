"""A SciPy distribution as a smooth function of a standard normal number, its score."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from numpy.typing import ArrayLike
from scipy.special import ndtr

_FARTHEST = 37  # beyond this score, a tail's probability underflows
_WIDTH = 0.5  # of a piece at first, in scores: fewer pieces to fit against more halvings
_DEGREE = 10  # of a piece: the cost of each value against the number of pieces
_HALVINGS = 16  # the most, since a piece with a kink never becomes accurate
_NODES = chebyshev.chebpts2(2 * _DEGREE + 1)  # twice what a fit needs, to show its error
_ACCURACY = 1e-10  # in scores: far below any sampling error, yet above rounding

type Piece = list[float] | None
"""A polynomial's coefficients on [-1, 1], the highest first; None for one that must be halved."""


def is_distribution(value: object) -> bool:
    """Say whether a value has a quantile function, as SciPy's old and new classes do."""
    return hasattr(value, "ppf") or hasattr(value, "icdf")


class Distribution:
    """x = F⁻¹(Φ(z)), which has the distribution F if z is standard normal.

    One call of SciPy takes longer than a small PDE's solve. So `at` uses polynomial pieces, each
    fitted when it is first needed, and halved until it is accurate.
    """

    def __init__(self, name: str, source: Any) -> None:
        if not is_distribution(source):
            raise TypeError(
                f"{name} must be a continuous SciPy distribution, such as "
                f"scipy.stats.lognorm(0.5, scale=25), got {source!r}"
            )
        family = type(getattr(source, "dist", source))
        if any("discrete" in base.__name__.lower() for base in family.__mro__):
            raise ValueError(f"{name} is a discrete distribution, but must be a continuous one")
        old = hasattr(source, "ppf")
        self._lower, self._upper = (source.ppf, source.isf) if old else (source.icdf, source.iccdf)
        try:
            quartiles = np.array([self._lower(level) for level in (0.25, 0.5, 0.75)], dtype=float)
        except TypeError as error:
            raise TypeError(f"{name} lacks its parameters: {error}") from None
        if quartiles.ndim > 1:
            raise ValueError(f"{name} must be the distribution of one number, not of an array")
        if not (np.isfinite(quartiles).all() and (np.diff(quartiles) > 0).all()):
            raise ValueError(f"{name} has invalid parameters: its quartiles are {quartiles}")
        self.low, self.high = map(float, source.support())
        self._pieces: dict[tuple[int, int], Piece] = {}
        self._reaches: dict[float, float] = {}

    def quantiles(self, scores: ArrayLike) -> np.ndarray:
        """x at many scores."""
        return np.array([self.at(score)[0] for score in np.ravel(scores).tolist()])

    def at(self, score: float) -> tuple[float, float, float]:
        """x and its first two derivatives."""
        if not math.isfinite(score):
            return math.nan, math.nan, math.nan
        if abs(score) >= 4 and abs(score) >= (reach := self._reach(math.copysign(1.0, score))):
            return self._extrapolated(score, math.copysign(reach, score))
        for depth in range(_HALVINGS + 1):
            index, part = divmod(score * 2**depth / _WIDTH, 1.0)
            key = depth, int(index)
            if key not in self._pieces:
                self._pieces[key] = self._fitted(*key)
            if (piece := self._pieces[key]) is not None:
                break
        assert piece is not None
        t, rate, value, slope, half = 2 * part - 1, 2 ** (depth + 1) / _WIDTH, 0.0, 0.0, 0.0
        for coefficient in piece:
            value, slope, half = value * t + coefficient, slope * t + value, half * t + slope
        return min(max(value, self.low), self.high), slope * rate, 2 * half * rate**2

    def _exact(self, scores: np.ndarray) -> np.ndarray:
        """Ask SciPy for scores of one sign, since the upper tail's probabilities round to 1."""
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return self._upper(ndtr(-scores)) if scores.sum() > 0 else self._lower(ndtr(scores))

    def _fitted(self, depth: int, index: int) -> Piece:
        width = _WIDTH / 2**depth
        scores = (index + (_NODES + 1) / 2) * width
        values = self._exact(scores)
        middle, rise = values[_DEGREE], values[-1] - values[0]
        # Some quantile functions are accurate in the probability only, and so not in far tails.
        allowed = min(_ACCURACY + 1e-14 * math.exp(scores[_DEGREE] ** 2 / 2), 1e-4)
        rounding = 16 * np.spacing(np.abs(values).max())
        if depth == _HALVINGS or not rise > 1e3 * rounding:  # a kink, a gap or the support's end
            return [float(rise) / 2, float(values[0] + rise / 2)]
        fit = Chebyshev.fit(_NODES, values - middle, _DEGREE, domain=[-1, 1])
        if np.abs(fit(_NODES) + middle - values).max() > allowed * rise / width + rounding:
            return None
        return (fit.convert(kind=Polynomial) + middle).coef[::-1].tolist()

    def _reach(self, side: float) -> float:
        """Return the last whole score on this side up to which SciPy's quantiles are usable."""
        if side not in self._reaches:
            reach, last = 3, self._exact(np.array([3 * side]))[0]
            while reach < _FARTHEST:
                try:
                    (value,) = self._exact(np.array([(reach + 1) * side]))
                except (ArithmeticError, RuntimeError, ValueError):
                    break
                if not (self.low < value < self.high and side * (value - last) > 0):
                    break
                reach, last = reach + 1, value
            self._reaches[side] = max(reach, 4.0)
        return self._reaches[side]

    def _extrapolated(self, score: float, end: float) -> tuple[float, float, float]:
        """Linear in x, or in the log of its distance from a bound: exact for (log-)normals."""
        inner = end - math.copysign(1.0, end)
        last, before = self.at(math.nextafter(end, 0.0))[0], self.at(inner)[0]
        bounds = (self.high, self.low) if end > 0 else (self.low, self.high)
        bound = next((one for one in bounds if math.isfinite(one)), None)
        if bound is None:
            slope = (last - before) / (end - inner)
            return last + slope * (score - end), slope, 0.0
        if last == bound:
            return bound, 0.0, 0.0
        rate = math.log((last - bound) / (before - bound)) / (end - inner)
        distance = (last - bound) * math.exp(min(rate * (score - end), 700.0))
        return bound + distance, rate * distance, rate**2 * distance


def positive_distribution(name: str, source: Any) -> Distribution:
    """Return the prior of a deviation, a length or a time, which cannot be negative."""
    if (distribution := Distribution(name, source)).low < 0:
        raise ValueError(
            f"{name}'s distribution must be of positive numbers, such as "
            f"scipy.stats.loguniform(0.01, 10), but it reaches down to {distribution.low:g}"
        )
    return distribution

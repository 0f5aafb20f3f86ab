"""Square roots of the errors' covariance, each at a cost that is linear in the readings.

A root S has SSᵀ as its covariance. Methods take one vector of a set's readings, or rows of them.
"""

from typing import Protocol

import numpy as np
from scipy.linalg import lapack, solve_triangular


class Grouping:
    """Which sensor each reading is of, and which reading follows which.

    Attributes:
        numbers: Each reading's sensor, counted from 0 with none left out.
        order: The readings, sorted by sensor and then by time.
        later, earlier: Pairs of successive readings of one sensor.
        gaps: The time between each pair, which is NaN if the readings have no times.
        is_linked: For each reading in `order` but the first, whether it is a pair's later one.
    """

    def __init__(self, numbers: np.ndarray, times: np.ndarray | None = None) -> None:
        self.numbers, self.times = numbers, times
        times = np.full(len(numbers), np.nan) if times is None else times
        self.order = np.lexsort((times, numbers))
        self.is_linked = np.diff(numbers[self.order]) == 0
        self.later, self.earlier = self.order[1:][self.is_linked], self.order[:-1][self.is_linked]
        self.gaps = times[self.later] - times[self.earlier]
        self._starts = np.flatnonzero(np.append(True, ~self.is_linked))
        self.count = len(self._starts)

    def sums(self, rows: np.ndarray) -> np.ndarray:
        """Add up each sensor's entries."""
        return np.add.reduceat(rows.take(self.order, axis=-1), self._starts, axis=-1)

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Give each reading its sensor's entry."""
        return rows.take(self.numbers, axis=-1)

    def members(self) -> list[np.ndarray]:
        """Return each sensor's readings."""
        return np.split(self.order, self._starts[1:])


class Root(Protocol):
    """A square matrix S, with the logarithm of its determinant."""

    log_determinant: float

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Apply S⁻¹ to each row."""

    def whiten_transpose(self, rows: np.ndarray) -> np.ndarray:
        """Apply S⁻ᵀ to each row."""

    def colour(self, rows: np.ndarray) -> np.ndarray:
        """Apply S to each row."""

    def precisions(self) -> np.ndarray:
        """Return the diagonal of (SSᵀ)⁻¹."""


class Independent:
    """Errors with these deviations."""

    def __init__(self, std: np.ndarray) -> None:
        self._std, self.log_determinant = std, float(np.log(std).sum())

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        return rows / self._std

    whiten_transpose = whiten

    def colour(self, rows: np.ndarray) -> np.ndarray:
        return rows * self._std

    def precisions(self) -> np.ndarray:
        return self._std**-2.0


class Dense:
    """Errors whose covariance has this lower Cholesky factor."""

    def __init__(self, factor: np.ndarray) -> None:
        self.factor, self.log_determinant = factor, float(np.log(factor.diagonal()).sum())
        self._inverse = solve_triangular(factor, np.eye(len(factor)), lower=True)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self._inverse.T

    def whiten_transpose(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self._inverse

    def colour(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.factor.T

    def precisions(self) -> np.ndarray:
        return np.square(self._inverse).sum(axis=0)


class Drifting:
    """Independent errors, plus an Ornstein-Uhlenbeck process for each sensor.

    Let Φ take from each error the share of the one before that a drift would keep. The results have
    a tridiagonal covariance CCᵀ, so S = Φ⁻¹C with two bidiagonal matrices. S⁻¹ gives the Kalman
    filter's innovations, and LAPACK makes its recursion.
    """

    def __init__(self, sensors: Grouping, std: np.ndarray, drift: np.ndarray, time: float) -> None:
        self._order, self._drift = sensors.order, drift
        lags = np.full(len(drift), np.inf)
        lags[1:][sensors.is_linked] = sensors.gaps / time
        self._kept, white = np.exp(-lags[1:]), np.square(std / drift)[self._order]
        bands = np.zeros((2, len(drift)), order="F")
        bands[0], bands[1, :-1] = white - np.expm1(-2 * lags), -self._kept * white[:-1]
        bands[0, 1:] += self._kept**2 * white[:-1]
        self._bands, failed = lapack.dpbtrf(bands, lower=1)
        if failed:  # by an overflow at an absurd level, which is then rejected
            self._bands[:] = np.nan
        self.log_determinant = float(np.log(self._bands[0]).sum() + np.log(drift).sum())

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        changes = (rows / self._drift).take(self._order, axis=-1)
        changes[..., 1:] -= self._kept * changes[..., :-1]
        return self._unsorted(_solve_bidiagonal(self._bands, changes))

    def whiten_transpose(self, rows: np.ndarray) -> np.ndarray:
        changes = _solve_bidiagonal(self._bands, rows.take(self._order, axis=-1), "T")
        changes[..., :-1] -= self._kept * changes[..., 1:]
        return self._unsorted(changes) / self._drift

    def colour(self, rows: np.ndarray) -> np.ndarray:
        normals = rows.take(self._order, axis=-1)
        changes = self._bands[0] * normals
        changes[..., 1:] += self._bands[1, :-1] * normals[..., :-1]
        return self._unsorted(_solve_bidiagonal(_unit_bands(-self._kept), changes)) * self._drift

    def precisions(self) -> np.ndarray:
        own, links = self._bands[0] ** -2.0, self._bands[1, :-1] / self._bands[0, :-1]
        of_changes = _solve_bidiagonal(_unit_bands(-(links**2)), own, "T")  # (CCᵀ)⁻¹'s diagonal
        own[:-1] += (links + self._kept) ** 2 * of_changes[1:]
        return self._unsorted(own) / self._drift**2

    def _unsorted(self, rows: np.ndarray) -> np.ndarray:
        result = np.empty(rows.shape)
        result[..., self._order] = rows
        return result


def _unit_bands(below: np.ndarray) -> np.ndarray:
    return np.array([np.ones(len(below) + 1), np.append(below, 0.0)])


def _solve_bidiagonal(bands: np.ndarray, rows: np.ndarray, transpose: str = "N") -> np.ndarray:
    if not rows.size:
        return rows
    columns = rows.reshape(-1, rows.shape[-1]).T
    return lapack.dtbtrs(bands, columns, uplo="L", trans=transpose)[0].T.reshape(rows.shape)


class WithSensorTerm:
    """Other errors, plus for each sensor a standard normal multiple of its part of `shape`.

    With a = S⁻¹·shape, the new root is S(I + aaᵀ)^½ for each sensor, which is Woodbury's formula.
    The other errors must not tie one sensor to another.
    """

    def __init__(self, others: Root, sensors: Grouping, shape: np.ndarray) -> None:
        self._others, self._sensors, self._along = others, sensors, others.whiten(shape)
        squares = sensors.sums(self._along**2)
        self._stretch = np.sqrt(1 + squares)
        self.log_determinant = others.log_determinant + float(np.log1p(squares).sum()) / 2

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        return self._stretched(self._others.whiten(rows), inverse=True)

    def whiten_transpose(self, rows: np.ndarray) -> np.ndarray:
        return self._others.whiten_transpose(self._stretched(rows, inverse=True))

    def colour(self, rows: np.ndarray) -> np.ndarray:
        return self._others.colour(self._stretched(rows, inverse=False))

    def precisions(self) -> np.ndarray:
        lost = self._others.whiten_transpose(self._along) / self._sensors.spread(self._stretch)
        return self._others.precisions() - lost**2

    def multiples(self, errors: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Draw each sensor's multiple given the errors, from a standard normal number for each."""
        pulls = self._sensors.sums(self._along * self._others.whiten(errors))
        return (pulls / self._stretch + normals) / self._stretch

    def _stretched(self, rows: np.ndarray, inverse: bool) -> np.ndarray:
        factors = (-1 / self._stretch if inverse else 1.0) / (1 + self._stretch)
        amounts = factors * self._sensors.sums(self._along * rows)
        return rows + self._sensors.spread(amounts) * self._along

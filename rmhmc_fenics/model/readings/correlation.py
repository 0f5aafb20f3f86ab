"""Errors that one sensor carries from a reading to the next: exp(-|Δt|/τ) is their correlation."""

import copy

import numpy as np
from scipy.linalg import solve_banded


class Series:
    """Which reading follows which. Methods take one vector of the readings, or rows of them.

    Attributes:
        later, earlier: Pairs of successive readings of one sensor.
        gaps, kept: The time between them, and the share of the error that the later one keeps.
        fresh, log_gain: The deviation of each error given the last, and its mean logarithm.
    """

    def __init__(self, sensors: np.ndarray, times: np.ndarray) -> None:
        self._order = np.lexsort((times, sensors))
        self._is_linked = np.diff(sensors[self._order]) == 0
        self.later = self._order[1:][self._is_linked]
        self.earlier = self._order[:-1][self._is_linked]
        self.gaps = times[self.later] - times[self.earlier]
        self.kept, self.fresh = np.zeros(len(self.gaps)), np.ones(len(times))
        self.log_gain = 0.0

    def at(self, correlation_time: float) -> "Series":
        """Return the series with this τ."""
        other, lags = copy.copy(self), self.gaps / correlation_time
        other.kept, other.fresh = np.exp(-lags), np.ones(len(self.fresh))
        other.fresh[self.later] = np.sqrt(-np.expm1(-2 * lags))
        with np.errstate(divide="ignore"):  # two readings at one time are refused by their names
            other.log_gain = float(np.log(other.fresh).mean())
        return other

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Turn correlated errors of unit variance into independent ones."""
        changes = rows.copy()
        changes[..., self.later] -= self.kept * rows[..., self.earlier]
        return changes / self.fresh

    def whiten_transpose(self, rows: np.ndarray) -> np.ndarray:
        """Apply the transpose of `whiten`."""
        changes = rows / self.fresh
        changes[..., self.earlier] -= self.kept * changes[..., self.later]
        return changes

    def precisions(self) -> np.ndarray:
        """Return the diagonal of the inverse correlation matrix."""
        precisions = self.fresh**-2.0
        precisions[self.earlier] += self.kept**2 * precisions[self.later]
        return precisions

    def colour(self, normals: np.ndarray) -> np.ndarray:
        """Apply the inverse of `whiten`."""
        bands, errors = np.zeros((2, len(self._order))), np.empty(normals.shape)
        bands[0], bands[1, :-1][self._is_linked] = 1.0, -self.kept
        errors[..., self._order] = solve_banded(
            (1, 0), bands, (normals * self.fresh)[..., self._order].T
        ).T
        return errors

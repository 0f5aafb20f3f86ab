"""Errors that one sensor carries from a reading to the next: exp(-|Δt|/τ) is their correlation."""

import copy

import numpy as np
from scipy.linalg import solve_banded


class Series:
    """Which reading follows which. Methods take one vector of the readings, or rows of them.

    Attributes:
        later, earlier: Pairs of successive readings of one sensor.
        gaps: The time between them.
    """

    def __init__(self, sensors: np.ndarray, times: np.ndarray) -> None:
        self._order = np.lexsort((times, sensors))
        self._is_linked = np.diff(sensors[self._order]) == 0
        self.later, self.earlier = (
            self._order[1:][self._is_linked],
            self._order[:-1][self._is_linked],
        )
        self.gaps = times[self.later] - times[self.earlier]
        self._kept, self._fresh = np.zeros(len(self.gaps)), np.ones(len(times))
        self.log_gain = 0.0

    def at(self, correlation_time: float) -> "Series":
        """With this τ. `log_gain` is then the mean log deviation of an error given the last."""
        other = copy.copy(self)
        other.set(correlation_time)
        return other

    def set(self, correlation_time: float) -> None:
        """Change τ."""
        self._kept, self._fresh = np.exp(-self.gaps / correlation_time), np.ones(len(self._fresh))
        self._fresh[self.later] = np.sqrt(-np.expm1(-2 * self.gaps / correlation_time))
        with np.errstate(divide="ignore"):  # two readings at one time are refused by their names
            self.log_gain = float(np.log(self._fresh).mean())

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """From errors of unit variance to independent ones."""
        changes = rows.copy()
        changes[..., self.later] -= self._kept * rows[..., self.earlier]
        return changes / self._fresh

    def whiten_transpose(self, rows: np.ndarray) -> np.ndarray:
        """Its transpose."""
        changes = rows / self._fresh
        changes[..., self.earlier] -= self._kept * changes[..., self.later]
        return changes

    def precisions(self) -> np.ndarray:
        """The diagonal of the inverse correlation matrix."""
        precisions = self._fresh**-2.0
        precisions[self.earlier] += self._kept**2 * precisions[self.later]
        return precisions

    def colour(self, normals: np.ndarray) -> np.ndarray:
        """The inverse of `whiten`."""
        bands, errors = np.zeros((2, len(self._order))), np.empty(normals.shape)
        bands[0], bands[1, :-1][self._is_linked] = 1.0, -self._kept
        errors[..., self._order] = solve_banded(
            (1, 0), bands, (normals * self._fresh)[..., self._order].T
        ).T
        return errors

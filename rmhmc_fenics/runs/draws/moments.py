"""Means and variances that are updated as draws come."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Moments:
    """The number of draws, their mean, and their summed squares about that mean."""

    count: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, size: int) -> "Moments":
        """Return the moments of no draws."""
        return cls(0, np.zeros(size), np.zeros(size))

    @classmethod
    def of(cls, rows: np.ndarray) -> "Moments":
        """Return the moments of these draws, which are a row each."""
        mean = rows.mean(axis=0)
        return cls(len(rows), mean, np.square(rows - mean).sum(axis=0))

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        squares = self.squares + other.squares + self.count * share * gap**2
        return Moments(count, self.mean + share * gap, squares)

    def std(self) -> np.ndarray:
        """Return the sample standard deviation."""
        return np.sqrt(self.squares / max(self.count - 1, 1))

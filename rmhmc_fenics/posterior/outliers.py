"""The search for outliers in the linearised problem, which allows for an unknown noise level."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from rmhmc_fenics.approximation.marginal import FARTHEST_SCORE
from rmhmc_fenics.model.readings.error_law import ErrorLaw

_FALSE_OUTLIERS = 0.005  # per run, which is a tenth of what all warnings together may have
_MOST_OUTLIERS = 5  # that are named; more call for Student's t rather than a list
_FITTED_EXACTLY = 1e-13  # a share of a reading's precision that is only rounding
_GRID = 73  # points, which at first lie at the whole scores
_RESOLVED = 32  # points in the bulk, at which the grid's moments are good to many digits
_ZOOMS = 8  # each narrows the grid up to 36 times
_NEGLIGIBLE = 25.0  # above the least potential, which is seven deviations of a Gaussian


class LinearisedSet:
    """One set's residual as f + Uᵀ√h ξ, where ξ is standard normal under the Laplace Gaussian.

    At another noise level its misfit is multiplied by a weight w. Methods take a column of these.

    Args:
        responses: Each row is the change of f that one standard normal number makes.

    Attributes:
        readings, leverages: U and h.
        explained: Uf, the part of the residual that the unknowns can change.
    """

    def __init__(self, noise: ErrorLaw, residual: np.ndarray, responses: np.ndarray) -> None:
        _, singular, self.readings = np.linalg.svd(responses, full_matrices=False)
        self.noise, self.residual, self.leverages = noise, residual, np.minimum(singular**2, 1.0)
        self.explained = self.readings @ residual

    def precisions(self, weights: np.ndarray) -> np.ndarray:
        """Return the precisions of ξ."""
        return (1 - self.leverages) + weights * self.leverages

    def potential(self, weights: np.ndarray) -> np.ndarray:
        """Return minus the log evidence, up to a constant."""
        precisions = self.precisions(weights)
        rest = self.residual - self.explained @ self.readings
        squares = rest @ rest + np.sum(self.explained**2 / precisions, axis=1)
        volume = np.log(precisions).sum(axis=1) / 2
        normalisation = -len(self.residual) / 2 * np.log(weights[:, 0])
        return volume + normalisation + (weights[:, 0] - 1) * squares / 2

    def marginal(
        self, potential: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the level's posterior on a grid that closes in on it: scores, w and chances."""
        if self.noise.level_prior is None:
            return np.zeros(1), np.ones((1, 1)), np.ones(1)
        low, high = -FARTHEST_SCORE, FARTHEST_SCORE
        for _ in range(_ZOOMS):
            scores = np.linspace(low, high, _GRID)
            with np.errstate(all="ignore"):
                levels = self.noise.level_prior.quantiles(scores)
                weights = np.square(self.noise.level / levels)[:, None]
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
class Suspect:
    """A reading, by how much it exceeds what the others predict, and the chance of as much."""

    row: int
    excess: float
    deviations: float
    chance: float


def suspects(one: LinearisedSet, total: int) -> list[Suspect]:
    """Leave out the worst reading, then the next: outliers can hide each other (Rosner 1983)."""
    deletion, count = _Deletion(one), 0
    for step in range(min(_MOST_OUTLIERS, (len(one.residual) + 3) // 4)):
        if not deletion.add_worst():
            break
        if deletion.judged(deletion.rows).chance * total < _FALSE_OUTLIERS / 2 ** (step + 1):
            count = step + 1
    rows = deletion.rows[:count]
    # A good reading is suspected first if bad ones pull its prediction. It is cleared here.
    judged = [deletion.judged([*(r for r in rows if r != row), row]) for row in rows]
    return [suspect for suspect in judged if suspect.chance * total < _FALSE_OUTLIERS]


class _Deletion:
    """Leaving a reading out is giving it an unknown offset with a flat prior."""

    def __init__(self, one: LinearisedSet) -> None:
        self._set, self._root = one, one.noise.root
        self._loads = self._root.whiten_transpose(one.readings)
        self._pulls = self._root.whiten_transpose(one.residual)
        self._precisions = self._root.precisions()
        self.rows: list[int] = []

    def add_worst(self) -> bool:
        """Add the reading that those not left out predict worst, if they predict any."""
        fitted = self._set.leverages[:, None] * self._loads
        pulls, precisions = self._pulls, self._precisions - np.sum(fitted * self._loads, axis=0)
        if self.rows:
            coupling = self._inverse_covariance(self.rows) - fitted[:, self.rows].T @ self._loads
            solved = np.linalg.solve(coupling[:, self.rows], coupling)
            pulls = pulls - pulls[self.rows] @ solved
            precisions = precisions - np.sum(coupling * solved, axis=0)
        usable = precisions > _FITTED_EXACTLY * self._precisions
        usable[self.rows] = False
        if usable.any():
            squares = pulls[usable] ** 2 / precisions[usable]
            self.rows.append(int(np.flatnonzero(usable)[squares.argmax()]))
        return bool(usable.any())

    def judged(self, rows: list[int]) -> Suspect:
        """Judge the last of these readings by all that are not among them, at any noise level."""

        def potential(weights: np.ndarray) -> np.ndarray:
            errors, precisions = self._offsets(rows, weights)
            return self._set.potential(weights) + np.sum(np.log(precisions) - errors**2, axis=1) / 2

        _, weights, chances = self._set.marginal(potential)
        errors, precisions = (values[:, -1] for values in self._offsets(rows, weights))
        excess = -self._set.noise.level * chances @ (errors / np.sqrt(precisions))
        chance = chances @ special.chdtrc(1, errors**2)
        return Suspect(rows[-1], float(excess), float(chances @ np.abs(errors)), float(chance))

    def _offsets(self, rows: list[int], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each reading's standardised error and precision, for each weight."""
        one, loads = self._set, self._loads[:, rows]
        shares = one.leverages / one.precisions(weights)
        pulls = weights * (self._pulls[rows] - ((weights - 1) * shares * one.explained) @ loads)
        fitted = (weights * shares)[:, None] * loads.T @ loads
        matrix = weights[:, None] * (self._inverse_covariance(rows)[:, rows] - fitted)
        for index in range(len(rows) - 1):
            factors = matrix[:, index + 1 :, index] / matrix[:, index, index, None]
            pulls[:, index + 1 :] -= factors * pulls[:, index, None]
            matrix[:, index + 1 :] -= factors[..., None] * matrix[:, index, None]
        precisions = np.diagonal(matrix, axis1=1, axis2=2)
        return pulls / np.sqrt(precisions), precisions

    def _inverse_covariance(self, rows: list[int]) -> np.ndarray:
        units = np.equal.outer(rows, np.arange(len(self._pulls))).astype(float)
        return self._root.whiten_transpose(self._root.whiten(units))

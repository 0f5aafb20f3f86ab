"""Whether the readings agree with each other and with the prior, in the linearised problem.

Each test allows for the number of things that it looks at. Its results are plain facts, which a
run stores and `reports` puts into words.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.marginal import LinearisedSet
from rmhmc_fenics.model.readings.noise import CORRELATION_TIME, Noise
from rmhmc_fenics.posterior.joint_prior import JointPrior
from rmhmc_fenics.posterior.whitened import WhitenedTarget

# False alarms per run. Together they leave about 99 of 100 well-specified runs quiet.
_FALSE_OUTLIERS = 0.005
_FALSE_CONFLICTS = 0.001  # of each of two tests
_MATTERS = 0.2  # a correlation at which error bars are a fifth too small
_MOST_OUTLIERS = 5  # that are named; more call for Student's t rather than a list
_FITTED_EXACTLY = 1e-13  # a share of a reading's precision that is only rounding


@dataclass(frozen=True)
class Outlier:
    """A reading that lies `deviations` from what the others predict. Its `point` may be empty."""

    label: str
    point: list[float]
    value: float
    expected: float
    deviations: float


@dataclass(frozen=True)
class Conflict:
    """The unknown whose prior the data contradict most, and by how many prior deviations."""

    name: str
    deviations: float


@dataclass(frozen=True, kw_only=True)
class Criticism:
    """The results of the tests. The fields are keys of the stored format.

    Attributes:
        outweighed: Whether a `weight` is so low that it inflates an inferred noise level.
        correlated: The correlation of successive residuals that the noise lacks, or zero.
        score_covariance: The covariance of the scalars' scores in the Laplace approximation.
    """

    outliers: list[Outlier]
    outweighed: bool = False
    correlated: float = 0.0
    conflict: Conflict | None
    score_covariance: list[list[float]]


def criticise(gaussian: LocalGaussian, target: WhitenedTarget) -> Criticism:
    """Run the tests, given the target at the Gaussian's hyperparameters. Collective."""
    metric, data, prior, points = gaussian.metric, target.data, target.prior, target.model.points
    sets, outliers = list(zip(data.noises, gaussian.sets, strict=True)), []
    for noise, one in sets:
        # Student's t is there to take outliers in, and a weight admits that the model is off.
        for found in _outliers(one, noise, len(data.values)) if noise.is_plain else ():
            row = one.fit.rows.start + found.row
            expected = noise.unlinked(data.linked[row] - found.excess)
            point = [] if np.isnan(points[row]).any() else points[row].tolist()
            value = float(data.values[row])
            outliers.append(
                Outlier(data.label(row), point, value, float(expected), found.deviations)
            )
    loads = prior.scores(metric.vectors)
    gain = loads.T * (metric.values / (1 + metric.values)) @ loads
    return Criticism(
        outliers=sorted(outliers, key=lambda one: -one.deviations),
        outweighed=any(
            noise.level_prior and noise.weight < 1 and noise.count < 2 * one.factors.leverages.sum()
            for noise, one in sets
        ),
        correlated=_correlated(sets),
        conflict=_conflict(gaussian, prior),
        score_covariance=(np.eye(len(gain)) - gain).tolist(),
    )


def _correlated(sets: list[tuple[Noise, LinearisedSet]]) -> float:
    """Return the largest correlation of successive residuals that the noise surely lacks."""
    found = 0.0
    for noise, one in sets:
        is_inferred = CORRELATION_TIME in noise.hyperparameters
        if noise.series is not None and not is_inferred and len(noise.series.later) > 2:
            later, earlier = one.residual[noise.series.later], one.residual[noise.series.earlier]
            correlation = (
                later @ earlier / max(np.sqrt((later @ later) * (earlier @ earlier)), 1e-300)
            )
            is_sure = special.ndtr(-correlation * np.sqrt(len(later))) < _FALSE_CONFLICTS
            # Readings that are far better than their stated noise leave nothing to correlate.
            if is_sure and correlation > _MATTERS and np.mean(one.residual**2) > 0.01:
                found = max(found, float(correlation))
    return found


def _conflict(gaussian: LocalGaussian, prior: JointPrior) -> Conflict | None:
    """Test vᵀz at the MAP point, whose variance is λ/(1 + λ) over the prior's data."""
    metric, centre = gaussian.metric, gaussian.centre.array_r
    informed = metric.values > 1
    along = metric.layout.inner(centre, metric.vectors[informed])
    squares, parts = along**2 * (1 + 1 / metric.values[informed]), prior.squares(centre)
    if not len(squares):
        return None
    chances = (
        special.chdtrc(len(squares), squares.sum()),
        len(squares) * special.chdtrc(1, squares.max()),
    )
    if min(chances) > _FALSE_CONFLICTS:
        return None
    name = max(parts, key=parts.__getitem__)
    return Conflict(name, float(np.sqrt(squares.max())))


@dataclass(frozen=True)
class _Suspect:
    """A reading, by how much it exceeds what the others predict, and the chance of as much."""

    row: int
    excess: float
    deviations: float
    chance: float


def _outliers(one: LinearisedSet, noise: Noise, total: int) -> list[_Suspect]:
    """Leave out the worst reading, then the next: outliers can hide each other (Rosner 1983)."""
    deletion, count = _Deletion(one, noise), 0
    for step in range(min(_MOST_OUTLIERS, (len(one.residual) + 3) // 4)):
        if not deletion.add_worst():
            break
        if deletion.judged(deletion.rows).chance * total < _FALSE_OUTLIERS / 2 ** (step + 1):
            count = step + 1
    rows = deletion.rows[:count]
    # A good reading is suspected first if bad ones pull its prediction. It is cleared here.
    suspects = [deletion.judged([*(r for r in rows if r != row), row]) for row in rows]
    return [suspect for suspect in suspects if suspect.chance * total < _FALSE_OUTLIERS]


class _Deletion:
    """Leaving a reading out is giving it an unknown offset with a flat prior."""

    def __init__(self, one: LinearisedSet, noise: Noise) -> None:
        self._set, self._noise = one, noise
        self._loads = noise.whiten_transpose(one.factors.readings)
        self._pulls = noise.whiten_transpose(one.residual)
        self._precisions = noise.precisions()
        self.rows: list[int] = []

    def add_worst(self) -> bool:
        """Add the reading that those not left out predict worst, if they predict any."""
        fitted = self._set.factors.leverages[:, None] * self._loads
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

    def judged(self, rows: list[int]) -> _Suspect:
        """Judge the last of these readings by all that are not among them, at any noise level."""

        def potential(weights: np.ndarray) -> np.ndarray:
            errors, precisions = self._offsets(rows, weights)
            return self._set.potential(weights) + np.sum(np.log(precisions) - errors**2, axis=1) / 2

        _, weights, chances = self._set.marginal(potential)
        errors, precisions = (values[:, -1] for values in self._offsets(rows, weights))
        excess = -self._set.width / self._set.gain * chances @ (errors / np.sqrt(precisions))
        chance = chances @ special.chdtrc(1, errors**2)
        return _Suspect(rows[-1], float(excess), float(chances @ np.abs(errors)), float(chance))

    def _offsets(self, rows: list[int], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each reading's standardised error and precision, for each weight."""
        one, loads = self._set, self._loads[:, rows]
        shares = one.factors.leverages / one.precisions(weights)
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
        return self._noise.whiten_transpose(self._noise.whiten(units))

"""Forecasts of readings that are left out of the linearised problem, and whether their bands hold.

The model stays linearised at the MAP point of all readings, and the hyperparameters stay at their
peak. Nothing here solves a PDE or is collective, but for `LinearFit.of`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from rmhmc_fenics.approximation.conditional import Whitened
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.model.readings.data import Data
from rmhmc_fenics.model.readings.error_law import ErrorLaw
from rmhmc_fenics.posterior.linear_problem import LinearisedPosterior
from rmhmc_fenics.posterior.whitened import WhitenedTarget

KINDS = "sensor", "experiment"
TAIL = 0.025  # on each side of a band, which then holds 95%

_TOO_FEW = 0.88  # a share that a band has if it is a fifth too narrow
_SIMULATIONS = 600  # of which fewer than three must be as bad, so that 1 run in 200 warns falsely
_AS_BAD = 3  # see above
_NUMBERS_AT_ONCE = 2**21  # 16 MB of simulated readings
_HALVINGS = 24  # of the draws' range, which finds a band's end far within its sampling error
_LEAST_UNFITTED = 1e-13  # 1 - h for a leverage h; a smaller one is rounding


@dataclass(frozen=True)
class Bands:
    """For each reading, its forecast's 95% band and median, and the log density of its value."""

    low: np.ndarray
    median: np.ndarray
    high: np.ndarray
    log_densities: np.ndarray

    @classmethod
    def of_draws(
        cls, law: ErrorLaw, values: np.ndarray, predictions: np.ndarray, scales: np.ndarray
    ) -> "Bands":
        """Mix the errors' laws about each draw's predictions, which is smoother than simulating."""
        centres, nu = law.linked(predictions), law.degrees_of_freedom or np.inf
        reach, ends = -special.stdtrit(nu, TAIL) * scales, []
        for share in (TAIL, 0.5, 1 - TAIL):
            low, high = (centres - reach).min(axis=0), (centres + reach).max(axis=0)
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                is_low = special.stdtr(nu, (middle - centres) / scales).mean(axis=0) < share
                low, high = np.where(is_low, [middle, high], [low, middle])
            ends.append(law.unlinked((low + high) / 2))
        densities = law.log_density(values, law.linked(values) - centres, scales)
        return cls(ends[0], ends[1], ends[2], special.logsumexp(densities, 0, 1 / len(centres)))

    def hold(self, values: np.ndarray) -> np.ndarray:
        """Say of each value whether it lies in its band."""
        return (self.low <= values) & (values <= self.high)

    def scores(self, values: np.ndarray, rows: np.ndarray | slice) -> tuple[float, float, float]:
        """Return some readings' share in their bands, the mean width, and the mean log density."""
        own = Bands(*(entries[rows] for entries in vars(self).values()))
        share, width = own.hold(values[rows]).mean(), np.mean(own.high - own.low)
        return float(share), float(width), float(own.log_densities.mean())


def folds_of(data: Data, kind: str) -> list[np.ndarray]:
    """Return the rows of each sensor or of each set. A covariance matrix ties a set together."""
    found: list[np.ndarray] = []
    for noise, part in zip(data.noises, data.parts, strict=True):
        is_whole = kind == "experiment" or not noise.terms
        found += [
            part.start + r for r in ([np.r_[: noise.size]] if is_whole else noise.sensors.members())
        ]
    return found


@dataclass(frozen=True)
class LinearFit:
    """The linearised posterior, in variables ξ that are standard normal under it.

    Attributes:
        data: The readings, with their gains' errors taken at the MAP point's predictions.
        residual, responses: f at ξ = 0, and its derivative by each entry of ξ.
        misses, changes: The same for the predictions less the readings, on the errors' scale.
    """

    problem: LinearisedPosterior
    prior_moments: tuple[np.ndarray, np.ndarray | None]
    data: Data
    residual: np.ndarray
    responses: np.ndarray
    misses: np.ndarray
    changes: np.ndarray

    @classmethod
    def of(cls, problem: LinearisedPosterior, target: WhitenedTarget) -> "LinearFit":
        """Solve the problem at this target's hyperparameters. Collective."""
        prediction, moments = problem.prediction, problem.prior_moments(target)
        data = target.data.about(prediction)
        images = problem.images_of(data)
        own = Whitened.of(images @ images.T, *moments)
        # A QR factorisation, since the Gram matrix has lost the weak directions of precise data.
        basis = np.eye(len(own.slope)) if own.root is None else own.root.T
        orthogonal, root = np.linalg.qr(np.vstack([(basis @ images[:-1]).T, np.eye(len(basis))]))
        responses, basis = orthogonal[: len(prediction)].T, solve_triangular(root, basis, trans="T")
        step = np.append(-images[-1], own.prior_mean) @ orthogonal
        is_relative = data.by_set(lambda noise, _: np.full(noise.size, noise.relative))
        changes = basis @ problem.changes / np.where(is_relative, prediction, 1.0)
        misses = data.linked_values(prediction) - data.linked + step @ changes
        return cls(
            problem, moments, data, images[-1] + step @ responses, responses, misses, changes
        )

    def bands(self, folds: list[np.ndarray]) -> Bands:
        """Forecast each fold's readings from all others."""
        data, (misses, variances) = self.data, self._left_out(folds)
        noise = data.noise_std(self.problem.prediction)
        scales, parts = np.sqrt(variances + noise**2), []
        for law, part in zip(data.noises, data.parts, strict=True):
            # The model's part is Gaussian, which thins Student's tails (Welch and Satterthwaite).
            nu = (law.degrees_of_freedom or np.inf) * (scales[part] / noise[part]) ** 4
            reach, middle = (
                -special.stdtrit(nu, TAIL) * scales[part],
                data.linked[part] + misses[part],
            )
            density = law.log_density(data.values[part], misses[part], scales[part], nu)
            parts.append([*law.unlinked(middle + np.outer([-1, 0, 1], reach)), density])
        return Bands(*np.hstack(parts))

    def are_too_few(self, share: float, folds: list[np.ndarray]) -> bool:
        """Say whether this share of readings in their bands is surely less than it should be.

        One sensor's readings tend to be all in or all out, so chance is judged by simulation.
        """
        if share >= _TOO_FEW or any(noise.weight < 1 for noise in self.data.noises):
            return False
        data, stream, as_bad = self.data, RandomStream(0, Purpose.LEFT_OUT), 0
        _, singular, readings = np.linalg.svd(self.responses, full_matrices=False)
        fitted = 1 - np.sqrt(np.maximum(1 - singular**2, 0.0))
        size = int(np.clip(_NUMBERS_AT_ONCE // len(data.values), 1, _SIMULATIONS // 10))
        gaussian = replace(self, changes=data.colour(self.responses))
        for _ in range(-(-_SIMULATIONS // size)):
            residuals = stream.normal(size, len(data.values))
            residuals -= residuals @ readings.T * fitted @ readings
            simulated = replace(gaussian, residual=residuals, misses=data.colour(residuals))
            misses, variances = simulated._left_out(folds)  # noqa: SLF001
            scales = np.sqrt(variances + data.noise_std(self.problem.prediction) ** 2)
            shares = np.mean(np.abs(misses) <= -special.ndtri(TAIL) * scales, axis=1)
            if (as_bad := as_bad + int(np.sum(shares <= share))) >= _AS_BAD:
                return False
        return True

    def _left_out(self, folds: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the misses when each one's fold is left out, and the predictions' variances.

        A fold's responses are A√h·B. Without it, ξ has the covariance I + A·h/(1 - h)·Aᵀ.
        """
        misses, variances = self.misses.copy(), np.square(self.changes).sum(axis=0)
        for size in {len(fold) for fold in folds}:
            rows = np.array([fold for fold in folds if len(fold) == size])
            responses, changes = (
                np.moveaxis(x[:, rows], 0, 1) for x in (self.responses, self.changes)
            )
            left, singular, right = np.linalg.svd(responses, full_matrices=False)
            gains, loads = (
                singular / np.maximum(1 - singular**2, _LEAST_UNFITTED),
                left.mT @ changes,
            )
            variances[rows] += np.einsum("fj,fjk->fk", gains * singular, loads**2)
            pulls = np.einsum("fjk,...fk->...fj", right, self.residual[..., rows])
            misses[..., rows] += np.einsum("...fj,fjk->...fk", gains * pulls, loads)
        return misses, variances

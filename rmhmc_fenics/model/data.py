"""All readings of a problem in one vector, and the residual f of predictions against them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import Failure, SolveError
from rmhmc_fenics.core.layout import side_by_side
from rmhmc_fenics.model.noise import NOISE_STD, Noise


@dataclass(frozen=True)
class Levels:
    """The noise levels at one moment.

    Attributes:
        scores: The standard normal numbers that stand for the inferred ones.
        values: One for each set of readings, which is 1 where the noise is given.
    """

    scores: np.ndarray
    values: np.ndarray


class Data:
    """Sets of readings, each with its noise.

    Attributes:
        parts: Where each set is among the K readings.
        inferred: The sets whose levels are inferred.
        median: The levels at their priors' medians.
    """

    def __init__(self, sets: Sequence[tuple[np.ndarray, Noise]]) -> None:
        self.values = np.concatenate([values for values, _ in sets])
        self.noises = [noise for _, noise in sets]
        bounds = np.cumsum([0, *(len(values) for values, _ in sets)]).tolist()
        self.parts = list(map(slice, bounds[:-1], bounds[1:]))
        self.linked = self.by_set(Noise.linked, self.values)
        self.inferred = [index for index, noise in enumerate(self.noises) if noise.prior]
        self.priors = [noise.prior for noise in self.noises if noise.prior]
        self.is_gaussian = not any(n.relative or n.degrees_of_freedom for n in self.noises)
        self.median = self.levels(np.zeros(len(self.inferred)))

    def levels(self, scores: np.ndarray) -> Levels:
        """The levels that these scores stand for."""
        values = np.ones(len(self.noises))
        pairs = zip(self.priors, scores.tolist(), strict=True)
        values[self.inferred] = [prior.at(score)[0] for prior, score in pairs]
        return Levels(scores, values)

    def named(self, values: np.ndarray) -> dict[str, Any]:
        """The inferred ones among the sets' levels, as users see them: a number, or an array."""
        inferred = values[self.inferred]
        return (
            {NOISE_STD: inferred if len(inferred) > 1 else inferred.item()} if self.inferred else {}
        )

    def level_values(self, given: ArrayLike | None) -> np.ndarray:
        """The inverse of `named`. By default the priors' medians."""
        values, count = self.median.values.copy(), len(self.inferred)
        if given is not None and count:
            values[self.inferred] = checks.one_or_each(NOISE_STD, given, count, above_zero=True)
        return values

    def level_potential(self, levels: Levels) -> float:
        """What inferred levels add to ½|z|² + ½|f|²: their prior, and the noise's normalisation."""
        counts = [len(self.noises[index].std) for index in self.inferred]
        return float(
            levels.scores @ levels.scores / 2 + counts @ np.log(levels.values[self.inferred])
        )

    def errors(self, index: int, prediction: np.ndarray) -> np.ndarray:
        """One set's whitened errors at the level 1."""
        noise, part = self.noises[index], self.parts[index]
        return noise.whiten(noise.linked(prediction[part]) - self.linked[part])

    def noise_std(self, levels: np.ndarray) -> np.ndarray:
        """The scale of each reading's error."""
        return np.concatenate([level * n.std for level, n in zip(levels, self.noises, strict=True)])

    def simulate(
        self, prediction: np.ndarray, levels: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """Readings with noise, from K standard normal numbers."""
        sets = zip(self.noises, self.parts, levels, strict=True)
        return side_by_side([n.simulate(prediction[p], level, normals[p]) for n, p, level in sets])

    def log_likelihood(self, prediction: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Of each reading, given all others."""
        sets = zip(self.noises, self.parts, levels, strict=True)
        return side_by_side(
            [n.log_likelihood(self.values[p], prediction[p], s) for n, p, s in sets]
        )

    def by_set(
        self, action: Callable[[Noise, np.ndarray], np.ndarray], rows: np.ndarray
    ) -> np.ndarray:
        """Apply a method of each set's noise to that set's columns."""
        pairs = zip(self.noises, self.parts, strict=True)
        return side_by_side([action(noise, rows[..., part]) for noise, part in pairs])

    def label(self, row: int) -> str:
        """How a message refers to a reading."""
        index = next(index for index, part in enumerate(self.parts) if row < part.stop)
        which = f" of set {index}" if len(self.parts) > 1 else ""
        return f"reading {row - self.parts[index].start}{which} (counting from 0)"


class Residual:
    """f as a function of the predictions p, at one p, so that ½|f|² is the misfit.

    f = t(S⁻¹(g(p) - g(readings)) / level), where g is the logarithm for relative noise, t is
    `Noise.signed_roots` for Student's, and otherwise each is the identity. Methods take one vector
    of K entries, or rows of them.

    Attributes:
        errors: The argument of t.
        slopes: The derivative of t.
    """

    def __init__(self, data: Data, prediction: np.ndarray, levels: np.ndarray) -> None:
        self._data, self.is_linear = data, data.is_gaussian
        self._levels = np.repeat(levels, [len(noise.std) for noise in data.noises])
        if not self.is_linear:
            self._require_positive(prediction)
        self.errors = self._whiten(data.by_set(Noise.linked, prediction) - data.linked)
        self.values = self.errors
        self.slopes = self._gains = np.ones(1)
        if not self.is_linear:
            self._transform(prediction)
        self.misfit = float(self.values @ self.values) / 2
        if not math.isfinite(self.misfit):
            raise SolveError("The misfit is not finite.", Failure.OVERFLOW)

    def push(self, changes: np.ndarray) -> np.ndarray:
        """The change of f for changes of p."""
        return self.slopes * self._whiten(self._gains * changes)

    def pull(self, weights: np.ndarray) -> np.ndarray:
        """The gradient of weights·f."""
        return self._gains * self._whiten_transpose(self.slopes * weights)

    def second(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """f's second derivative along two changes of p, unless `is_linear`."""
        one, other = (self._whiten(self._gains * changes) for changes in (first, second))
        of_logarithm = self._whiten(self._gain_slopes * first * second)
        return self._curvatures * one * other + self.slopes * of_logarithm

    def curvature(self, weights: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The action of the Hessian of weights·f, unless `is_linear`."""
        bent = weights * self._curvatures * self._whiten(self._gains * changes)
        of_logarithm = self._whiten_transpose(self.slopes * weights) * self._gain_slopes * changes
        return self._gains * self._whiten_transpose(bent) + of_logarithm

    def _whiten(self, rows: np.ndarray) -> np.ndarray:
        return self._data.by_set(Noise.whiten, rows) / self._levels

    def _whiten_transpose(self, rows: np.ndarray) -> np.ndarray:
        return self._data.by_set(Noise.whiten_transpose, rows / self._levels)

    def _transform(self, prediction: np.ndarray) -> None:
        self.values = self.errors.copy()
        self.slopes, self._gains = np.ones((2, len(prediction)))
        self._curvatures, self._gain_slopes = np.zeros((2, len(prediction)))
        for noise, part in zip(self._data.noises, self._data.parts, strict=True):
            if noise.relative:
                self._gains[part] = 1 / prediction[part]
                self._gain_slopes[part] = -(self._gains[part] ** 2)
            if noise.degrees_of_freedom:
                roots = noise.signed_roots(self.errors[part])
                self.values[part], self.slopes[part], self._curvatures[part] = roots

    def _require_positive(self, prediction: np.ndarray) -> None:
        for noise, part in zip(self._data.noises, self._data.parts, strict=True):
            if noise.relative and (prediction[part] <= 0).any():
                row = part.start + int(np.argmax(prediction[part] <= 0))
                raise SolveError(
                    f"The noise is relative, so predictions must be positive, but that of "
                    f"{self._data.label(row)} is {prediction[row]:.3g}."
                )

"""All readings of a problem in one vector, and the residual f of predictions against them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import Failure, SolveError
from rmhmc_fenics.core.layout import side_by_side
from rmhmc_fenics.model.readings.noise import CORRELATION_TIME, NOISE_STD, Noise


@dataclass(frozen=True)
class Levels:
    """The noise at one moment.

    Attributes:
        scores: The standard normal numbers that stand for what is inferred of it.
        inferred: What they stand for.
        values: A level for each set of readings, which is 1 where the noise is given.
        noises: Each set's, at its correlation time.
    """

    scores: np.ndarray
    inferred: np.ndarray
    values: np.ndarray
    noises: list[Noise]

    @cached_property
    def widths(self) -> np.ndarray:
        """The levels of independent errors that would have the same density."""
        return self.values * [noise.gain for noise in self.noises]

    @cached_property
    def by_reading(self) -> np.ndarray:
        """The level of each."""
        return np.repeat(self.values, [len(noise.std) for noise in self.noises])


class Data:
    """Sets of readings, each with its noise, and with its way to refer to a reading by its row.

    Attributes:
        parts: Where each set is among the K readings.
        priors: Of all that is inferred of the noise: the levels, and then the correlation times.
        roles: For each of those, its name and its set.
        inferred: The sets that have any.
        median: The noise at the priors' medians.
    """

    def __init__(
        self, sets: Sequence[tuple[np.ndarray, Noise]], labels: Sequence[Callable[[int], str]] = ()
    ) -> None:
        self._labels = labels or ["reading {} (counting from 0)".format] * len(sets)
        self.values = np.concatenate([values for values, _ in sets])
        self.noises = [noise for _, noise in sets]
        bounds = np.cumsum([0, *(len(values) for values, _ in sets)]).tolist()
        self.parts = list(map(slice, bounds[:-1], bounds[1:]))
        self.linked = self.linked_values(self.values)
        priors = {(NOISE_STD, index): noise.prior for index, noise in enumerate(self.noises)}
        priors |= {(CORRELATION_TIME, index): n.time_prior for index, n in enumerate(self.noises)}
        self.roles = [role for role, prior in priors.items() if prior]
        self.priors = [prior for prior in priors.values() if prior]
        self.inferred = sorted({index for _, index in self.roles})
        self.is_gaussian = all(noise.is_plain and not noise.relative for noise in self.noises)
        self.median = self.levels(np.zeros(len(self.priors)))

    def levels(self, scores: np.ndarray, inferred: np.ndarray | None = None) -> Levels:
        """The noise that these scores stand for, unless `inferred` says otherwise."""
        if inferred is None:
            pairs = zip(self.priors, scores.tolist(), strict=True)
            inferred = np.array([prior.at(score)[0] for prior, score in pairs])
        values, noises = np.ones(len(self.noises)), list(self.noises)
        for (name, index), value in zip(self.roles, inferred.tolist(), strict=True):
            if name == NOISE_STD:
                values[index] = value
            else:
                noises[index] = noises[index].at(value)
        return Levels(scores, inferred, values, noises)

    def named(self, inferred: np.ndarray) -> dict[str, Any]:
        """Entries in the order of `priors`, by name as users see them: one entry, or an array."""
        places = {name: self._places(name) for name, _ in self.roles}
        return {name: inferred[own if len(own) > 1 else own[0]] for name, own in places.items()}

    def stated(self, given: object) -> Levels:
        """The noise in a user's dict, which is the inverse of `named`. By default the medians."""
        inferred = self.median.inferred.copy()
        for name in self.named(inferred).keys() & (given if isinstance(given, Mapping) else ()):
            own = self._places(name)
            inferred[own] = checks.one_or_each(name, given[name], len(own), above_zero=True)  # type: ignore[index]
        return self.levels(self.median.scores, inferred)

    def level_potential(self, levels: Levels) -> float:
        """What the noise adds to ½|z|² + ½|f|²: the scores' prior, and its normalisation."""
        counts = [noise.count for noise in self.noises]
        return float(levels.scores @ levels.scores / 2 + counts @ np.log(levels.widths))

    def set_potential(self, index: int, prediction: np.ndarray, levels: Levels) -> float:
        """The terms of the potential that one set's noise enters, without its prior."""
        errors = self.errors(index, prediction, levels) / levels.values[index]
        noise, width = self.noises[index], np.log(levels.widths[index])
        return noise.weight * float(noise.squares(errors).sum() / 2 + len(errors) * width)

    def errors(self, index: int, prediction: np.ndarray, levels: Levels) -> np.ndarray:
        """One set's whitened errors at the level 1."""
        noise, part = levels.noises[index], self.parts[index]
        return noise.whiten(noise.linked(prediction[part]) - self.linked[part])

    def linked_values(self, values: np.ndarray) -> np.ndarray:
        """Readings on the scale on which their errors add."""
        return self.by_set(Noise.linked, values, self.noises)

    def noise_std(self, levels: np.ndarray) -> np.ndarray:
        """The scale of each reading's error."""
        return np.concatenate([level * n.std for level, n in zip(levels, self.noises, strict=True)])

    def simulate(self, prediction: np.ndarray, levels: Levels, normals: np.ndarray) -> np.ndarray:
        """Readings with noise, from K standard normal numbers."""
        sets = zip(levels.noises, self.parts, levels.values, strict=True)
        return side_by_side([n.simulate(prediction[p], level, normals[p]) for n, p, level in sets])

    def log_likelihood(self, prediction: np.ndarray, levels: Levels) -> np.ndarray:
        """Of each reading, given all others."""
        sets = zip(levels.noises, self.parts, levels.values, strict=True)
        return side_by_side(
            [n.log_likelihood(self.values[p], prediction[p], s) for n, p, s in sets]
        )

    def by_set(
        self,
        action: Callable[[Noise, np.ndarray], np.ndarray],
        rows: np.ndarray,
        noises: list[Noise],
    ) -> np.ndarray:
        """Apply a method of each set's noise to that set's columns."""
        pairs = zip(noises, self.parts, strict=True)
        return side_by_side([action(noise, rows[..., part]) for noise, part in pairs])

    def _places(self, name: str) -> list[int]:
        return [place for place, (own, _) in enumerate(self.roles) if own == name]

    def label(self, row: int) -> str:
        """How a message refers to a reading."""
        index = next(index for index, part in enumerate(self.parts) if row < part.stop)
        which = f" of set {index}" if len(self.parts) > 1 else ""
        return self._labels[index](row - self.parts[index].start) + which


class Residual:
    """f as a function of the predictions p, at one p, so that ½|f|² is the misfit.

    f = t(S⁻¹(g(p) - g(readings)) / level), where g is the logarithm for relative noise, t is
    `Noise.signed_roots`, and otherwise each is the identity. Methods take one vector
    of K entries, or rows of them.

    Attributes:
        errors: The argument of t.
        slopes: The derivative of t.
    """

    def __init__(self, data: Data, prediction: np.ndarray, levels: Levels) -> None:
        self._data, self.is_linear = data, data.is_gaussian
        self._levels, self._noises = levels.by_reading, levels.noises
        if not self.is_linear:
            self._require_positive(prediction)
        self.errors = self._whiten(data.linked_values(prediction) - data.linked)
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
        return self._data.by_set(Noise.whiten, rows, self._noises) / self._levels

    def _whiten_transpose(self, rows: np.ndarray) -> np.ndarray:
        return self._data.by_set(Noise.whiten_transpose, rows / self._levels, self._noises)

    def _transform(self, prediction: np.ndarray) -> None:
        self.values = self.errors.copy()
        self.slopes, self._gains = np.ones((2, len(prediction)))
        self._curvatures, self._gain_slopes = np.zeros((2, len(prediction)))
        for noise, part in zip(self._data.noises, self._data.parts, strict=True):
            if noise.relative:
                self._gains[part] = 1 / prediction[part]
                self._gain_slopes[part] = -(self._gains[part] ** 2)
            if not noise.is_plain:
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

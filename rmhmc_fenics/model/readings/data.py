"""All readings of a problem in one vector, and the map from their predictions to the residual."""

import copy
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.hyperparameters import Hyperparameters, Owner
from rmhmc_fenics.core.layout import side_by_side
from rmhmc_fenics.core.maps import Affine, Entrywise, LocalMap
from rmhmc_fenics.core.target import SetFit
from rmhmc_fenics.model.readings.noise import Noise


class Data:
    """Sets of readings, each with its noise, at given values of the noise's hyperparameters.

    Args:
        labels: For each set, the function that names a reading in a message, given its row.

    Attributes:
        parts: Where each set is among the K readings.
        linked: The readings on the scale on which their errors add.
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
        self.hyperparameters = Hyperparameters(
            {index: noise.hyperparameters for index, noise in enumerate(self.noises)}
        )
        self._has_logarithms = any(noise.relative for noise in self.noises)
        self._has_roots = not all(noise.is_plain for noise in self.noises)

    def given(self, values: Mapping[Owner, Mapping[str, float]]) -> "Data":
        """Return the same readings, with each set's noise at these hyperparameters."""
        other, pairs = copy.copy(self), enumerate(self.noises)
        other.noises = [noise.given(values[i]) if i in values else noise for i, noise in pairs]
        return other

    def residual_maps(self, prediction: np.ndarray) -> list[LocalMap]:
        """Return the maps that take these predictions p to the residual f, in their order.

        f = t(S⁻¹(g(p) - g(readings)) / level), where g is the logarithm for relative noise, and t
        is `Noise.signed_roots`. Each of the two is left out where it would be the identity.
        """
        maps: list[LocalMap] = [self._logarithms(prediction)] if self._has_logarithms else []
        errors = self._whiten((maps[0].value if maps else prediction) - self.linked)
        maps.append(Affine(errors, self._whiten, self._whiten_transpose))
        return [*maps, self._roots(errors)] if self._has_roots else maps

    def errors(self, prediction: np.ndarray) -> np.ndarray:
        """Return the whitened errors, which are the argument of t."""
        return self._whiten(self.linked_values(prediction) - self.linked)

    def fits(self, prediction: np.ndarray) -> list[SetFit]:
        """Describe how these predictions fit each set."""
        errors, found = self.errors(prediction), []
        for noise, part in zip(self.noises, self.parts, strict=True):
            own, is_heavy = errors[part], noise.degrees_of_freedom is not None
            f, slopes, _ = noise.signed_roots(own)
            power = 2 * (f * slopes * own).sum() / (f @ f) if is_heavy and f @ f else 2.0
            size = noise.level * np.sqrt(np.mean(own**2))
            found.append(SetFit(part, noise.count, size, power, is_heavy))
        return found

    def noise_std(self) -> np.ndarray:
        """Return the scale of each reading's error."""
        return self.by_set(lambda noise, _: noise.level * noise.std)

    def simulate(self, prediction: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Make noisy readings from the predictions and K standard normal numbers."""
        return self.by_set(lambda noise, part: noise.simulate(prediction[part], normals[part]))

    def log_likelihood(self, prediction: np.ndarray) -> np.ndarray:
        """Return the log density of each reading, given all others."""
        return self.by_set(lambda n, part: n.log_likelihood(self.values[part], prediction[part]))

    def linked_values(self, values: np.ndarray) -> np.ndarray:
        """Put readings on the scale on which their errors add."""
        return self.by_set(lambda noise, part: noise.linked(values[part]))

    def by_set(self, action: Callable[[Noise, slice], np.ndarray]) -> np.ndarray:
        """Join what a function makes of each set's noise and columns."""
        return side_by_side(list(map(action, self.noises, self.parts)))

    def label(self, row: int) -> str:
        """Return the words by which a message refers to a reading."""
        index = next(index for index, part in enumerate(self.parts) if row < part.stop)
        which = f" of set {index}" if len(self.parts) > 1 else ""
        return self._labels[index](row - self.parts[index].start) + which

    def _whiten(self, rows: np.ndarray, _: float = 0.0) -> np.ndarray:
        return self.by_set(lambda noise, part: noise.whiten(rows[..., part]) / noise.level)

    def _whiten_transpose(self, rows: np.ndarray, _: float) -> np.ndarray:
        return self.by_set(lambda n, part: n.whiten_transpose(rows[..., part] / n.level))

    def _logarithms(self, prediction: np.ndarray) -> Entrywise:
        is_relative = self.by_set(lambda noise, _: np.full(len(noise.std), noise.relative))
        for row in np.flatnonzero(is_relative & (prediction <= 0)).tolist():
            raise SolveError(
                f"The noise is relative, so predictions must be positive, but that of "
                f"{self.label(row)} is {prediction[row]:.3g}."
            )
        slopes = 1 / np.where(is_relative, prediction, 1.0)
        return Entrywise(self.linked_values(prediction), slopes, -(slopes**2) * is_relative)

    def _roots(self, errors: np.ndarray) -> Entrywise:
        return Entrywise(*self.by_set(lambda n, part: np.array(n.signed_roots(errors[part]))))

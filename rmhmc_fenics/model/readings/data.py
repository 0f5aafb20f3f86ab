"""All readings of a problem in one vector, and the map from their predictions to the residual."""

import copy
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.hyperparameters import Hyperparameters, Owner
from rmhmc_fenics.core.layout import side_by_side
from rmhmc_fenics.core.maps import Affine, Entrywise, LocalMap
from rmhmc_fenics.core.target import SetFit
from rmhmc_fenics.model.readings.covariance import Grouping
from rmhmc_fenics.model.readings.error_law import ErrorLaw
from rmhmc_fenics.model.readings.gains import GainMap


class Data:
    """Sets of readings, each with its noise, at given values of the noise's hyperparameters.

    Args:
        labels: For each set, the function that names a reading in a message, given its row.

    Attributes:
        parts: Where each set is among the K readings.
        linked: The readings on the scale on which their errors add.
        owners: For each set, the first that was given the same `Noise`. That one owns its levels.
        sensors: The sensors of all sets, numbered one set after another.
    """

    def __init__(
        self,
        sets: Sequence[tuple[np.ndarray, ErrorLaw]],
        labels: Sequence[Callable[[int], str]] = (),
    ) -> None:
        self._labels = labels or ["reading {} (counting from 0)".format] * len(sets)
        self.values = np.concatenate([values for values, _ in sets])
        self.noises = noises = [noise for _, noise in sets]
        bounds = np.cumsum([0, *(len(values) for values, _ in sets)]).tolist()
        self.parts = list(map(slice, bounds[:-1], bounds[1:]))
        self.linked = self.linked_values(self.values)
        originals = [noise.stated.original for noise in noises]
        self.owners = [originals.index(one) for one in originals]
        self.hyperparameters = Hyperparameters({i: noises[i].hyperparameters for i in self.owners})
        self._counts = [noise.sensors.count for noise in noises]
        pairs = zip(np.cumsum([0, *self._counts]), noises, strict=False)
        self.sensors = Grouping(np.concatenate([n + noise.sensors.numbers for n, noise in pairs]))
        self._has_logarithms = any(noise.relative for noise in noises)
        self._has_roots = not all(noise.is_plain for noise in noises)
        self._has_gains = any(noise.gain for noise in noises)

    def given(
        self, values: Mapping[Owner, Mapping[str, float]], widening: Sequence[float] | None = None
    ) -> "Data":
        """Return the same readings, with each set's noise at these hyperparameters, and widened."""
        other, factors = copy.copy(self), widening or [1.0] * len(self.noises)
        each = zip(self.noises, self.owners, factors, strict=True)
        other.noises = [noise.given(values.get(owner, {}), x) for noise, owner, x in each]
        return other

    def about(self, prediction: np.ndarray) -> "Data":
        """Return the same readings, with their gains' errors fixed by these predictions."""
        other, sets = copy.copy(self), zip(self.noises, self.parts, strict=True)
        other.noises = [noise.about(prediction[part]) for noise, part in sets]
        other._has_gains = False  # noqa: SLF001
        return other

    def residual_maps(self, prediction: np.ndarray) -> list[LocalMap]:
        """Return the maps that take these predictions p to the residual f, in their order.

        f = t(S⁻¹(g(p) - g(readings)) / level), where g is the logarithm for relative noise, and t
        is `ErrorLaw.signed_roots`. A `GainMap` follows. Each is left out where it does nothing.
        """
        maps: list[LocalMap] = [self._logarithms(prediction)] if self._has_logarithms else []
        errors = self.whiten((maps[0].value if maps else prediction) - self.linked)
        maps.append(Affine(errors, self.whiten, self._whiten_transpose))
        if self._has_roots:
            maps.append(self._roots(errors))
        if self._has_gains:
            maps.append(self._gains(maps[-1].value, prediction))
        return maps

    def changes(self, prediction: np.ndarray, images: np.ndarray) -> np.ndarray:
        """Return the changes of these predictions that change f by each row, to first order."""
        for one in reversed(self.residual_maps(prediction)):
            if isinstance(one, GainMap):
                images = one.undo_push(images)
            else:
                images = images / one.slopes if isinstance(one, Entrywise) else self.colour(images)
        return images

    def errors(self, prediction: np.ndarray) -> np.ndarray:
        """Return the whitened errors, which are the argument of t."""
        return self.whiten(self.linked_values(prediction) - self.linked)

    def fits(self, prediction: np.ndarray) -> list[SetFit]:
        """Describe how these predictions fit each set."""
        errors, found = self.errors(prediction), []
        for noise, part in zip(self.noises, self.parts, strict=True):
            own, is_heavy = errors[part], noise.degrees_of_freedom is not None
            f, slopes, _ = noise.signed_roots(own)
            power = 2 * (f * slopes * own).sum() / (f @ f) if is_heavy and f @ f else 2.0
            size = np.sqrt(np.mean(own**2))
            found.append(SetFit(size, power, is_heavy, bool(noise.hyperparameters)))
        return found

    def noise_std(self, prediction: np.ndarray) -> np.ndarray:
        """Return the scale of each reading's whole error, at these predictions."""
        return self.by_set(lambda noise, part: noise.std(prediction[part]))

    def simulate(self, prediction: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Make noisy readings from the predictions and K standard normal numbers."""
        return self.by_set(lambda noise, part: noise.simulate(prediction[part], normals[part]))

    def log_likelihood(self, prediction: np.ndarray) -> np.ndarray:
        """Return the log density of each reading, given all others."""
        return self.by_set(lambda n, part: n.log_likelihood(self.values[part], prediction[part]))

    def sensor_errors(self, prediction: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Draw a row of all sensors' offsets and one of their gains, from two rows of normals."""
        own = iter(np.split(normals, np.cumsum(self._counts)[:-1], axis=1))
        return self.by_set(
            lambda n, at: n.sensor_errors(self.values[at], prediction[at], next(own))
        )

    def linked_values(self, values: np.ndarray) -> np.ndarray:
        """Put readings on the scale on which their errors add."""
        return self.by_set(lambda noise, part: noise.linked(values[..., part]))

    def by_set(self, action: Callable[[ErrorLaw, slice], np.ndarray]) -> np.ndarray:
        """Join what a function makes of each set's noise and columns."""
        return side_by_side(list(map(action, self.noises, self.parts)))

    def set_of(self, row: int) -> int:
        """Return the number of the set that a reading is in."""
        return next(index for index, part in enumerate(self.parts) if row < part.stop)

    def label(self, row: int) -> str:
        """Return the words by which a message refers to a reading."""
        index = self.set_of(row)
        which = f" of set {index}" if len(self.parts) > 1 else ""
        return self._labels[index](row - self.parts[index].start) + which

    def whiten(self, rows: np.ndarray, _: float = 0.0) -> np.ndarray:
        """Apply (level · S)⁻¹ to each row."""
        return self.by_set(lambda noise, part: noise.root.whiten(rows[..., part]) / noise.level)

    def colour(self, rows: np.ndarray) -> np.ndarray:
        """Apply level · S to each row."""
        return self.by_set(lambda noise, part: noise.root.colour(rows[..., part]) * noise.level)

    def _whiten_transpose(self, rows: np.ndarray, _: float) -> np.ndarray:
        return self.by_set(lambda n, part: n.root.whiten_transpose(rows[..., part] / n.level))

    def _gains(self, errors: np.ndarray, prediction: np.ndarray) -> GainMap:
        of_sets = [[noise.gain, noise.weight] for noise in self.noises]
        gains, weights = np.repeat(of_sets, self._counts, axis=0).T
        whitened = self.whiten(prediction) * self.sensors.spread(np.sqrt(weights))
        return GainMap(errors, whitened, self.sensors, gains, weights)

    def _logarithms(self, prediction: np.ndarray) -> Entrywise:
        is_relative = self.by_set(lambda noise, _: np.full(noise.size, noise.relative))
        for row in np.flatnonzero(is_relative & (prediction <= 0)).tolist():
            raise SolveError(
                f"The noise is relative, so predictions must be positive, but that of "
                f"{self.label(row)} is {prediction[row]:.3g}."
            )
        slopes = 1 / np.where(is_relative, prediction, 1.0)
        return Entrywise(self.linked_values(prediction), slopes, -(slopes**2) * is_relative)

    def _roots(self, errors: np.ndarray) -> Entrywise:
        return Entrywise(*self.by_set(lambda n, part: np.array(n.signed_roots(errors[part]))))

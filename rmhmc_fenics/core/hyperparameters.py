"""Hyperparameters: the inferred numbers that a map depends on, besides its argument.

A noise level, a correlation time and a prior's deviation are all of this kind. Each has a SciPy
distribution F as its prior, and is moved as its *score* Φ⁻¹(F(x)), which is standard normal.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.distribution import Distribution

PRIOR_KEYS = STD, CORRELATION_LENGTH, MEAN = "std", "correlation_length", "mean"
"""What may be inferred of a field's prior."""

type Owner = int | str
"""The number of the first set of readings that has a noise, or the name of a prior's field."""


@dataclass(frozen=True)
class Hyperparameter:
    """One inferred number, which its owner knows by `key`."""

    owner: Owner
    key: str
    prior: Distribution

    @property
    def name(self) -> str:
        """The name under which it is reported. The sets of readings share theirs."""
        return f"{self.owner}_{self.key}" if isinstance(self.owner, str) else self.key


class Hyperparameters(list[Hyperparameter]):
    """A list of hyperparameters, in the order of every array of their scores or values.

    Those with one name follow each other, and "noise_std" comes first, as stored runs have it.

    Attributes:
        of_noise: Whether each belongs to a noise, and so can change without a PDE solve.
    """

    def __init__(self, declared: Mapping[Any, Mapping[str, Distribution]]) -> None:
        found = [Hyperparameter(o, *item) for o, own in declared.items() for item in own.items()]
        names = ["noise_std", *(one.name for one in found)]
        super().__init__(sorted(found, key=lambda one: names.index(one.name)))
        self._places: dict[str, list[int]] = {}
        for place, one in enumerate(self):
            self._places.setdefault(one.name, []).append(place)
        self.names = list(self._places)
        self.of_noise = np.array([isinstance(one.owner, int) for one in self], dtype=bool)

    def values(self, scores: np.ndarray) -> np.ndarray:
        """Return the values that these scores stand for."""
        pairs = zip(self, scores.tolist(), strict=True)
        return np.array([one.prior.at(score)[0] for one, score in pairs])

    def by_owner(self, values: np.ndarray) -> dict[Owner, dict[str, float]]:
        """Sort values into the dicts that the owners' `given` methods take."""
        found: dict[Owner, dict[str, float]] = {}
        for one, value in zip(self, values.tolist(), strict=True):
            found.setdefault(one.owner, {})[one.key] = value
        return found

    def named(self, entries: np.ndarray) -> dict[str, Any]:
        """Sort entries by name, as users see them: one entry, or an array if sets share a name."""
        return {n: entries[own if len(own) > 1 else own[0]] for n, own in self._places.items()}

    def stated(self, given: object) -> np.ndarray:
        """Return the values in a user's dict, with the priors' medians for those that it lacks."""
        values = self.values(np.zeros(len(self)))
        for name, own in self._places.items():
            if isinstance(given, Mapping) and name in given:
                is_positive = self[own[0]].prior.low >= 0
                values[own] = checks.one_or_each(
                    name, given[name], len(own), above_zero=is_positive
                )
        return values

    def removed_from(self, given: Any) -> Any:
        """Return a user's values of the unknowns without any entries for hyperparameters."""
        is_dict = isinstance(given, Mapping)
        return {k: v for k, v in given.items() if k not in self._places} if is_dict else given

"""The modes' Gaussians over z and the noise levels, as maps from standard normal numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.model.readings.data import Data, Levels
from rmhmc_fenics.posterior.metric import Gaussian, Metric
from rmhmc_fenics.samplers.approximation.rescaling import Rescaling
from rmhmc_fenics.samplers.approximation.setup import Setup


@dataclass(frozen=True)
class Component:
    """One mode's. Its Gaussian is that at the set-up's levels. All methods are collective."""

    setup: Setup
    gaussian: Gaussian[Metric]
    data: Data

    def standardised(self, place: np.ndarray, levels: Levels) -> tuple[np.ndarray, np.ndarray]:
        """The standard normal numbers of a place and of the levels' scores."""
        means, spreads = self._score_moments
        offset = self._rescaling(levels).undo(place) - self.gaussian.centre.array_r
        return self.gaussian.metric.power(0.5, offset[None])[0], (levels.scores - means) / spreads

    def placed(self, normals: np.ndarray, of_levels: np.ndarray) -> tuple[np.ndarray, Levels]:
        """The inverse of `standardised`."""
        means, spreads = self._score_moments
        levels = self.data.levels(means + spreads * of_levels)
        (offset,) = self.gaussian.metric.power(-0.5, normals[None])
        return self._rescaling(levels).apply(self.gaussian.centre.array_r + offset), levels

    def log_volume(self, levels: Levels) -> float:
        """The log determinant of `placed`."""
        return self._log_volume + self._rescaling(levels).log_determinant

    def log_density(self, place: np.ndarray, levels: Levels) -> float:
        """Without the powers of 2π, which the prior has too."""
        (means, spreads), metric = self._score_moments, self.gaussian.metric
        offset = self._rescaling(levels).undo(place) - self.gaussian.centre.array_r
        square = (
            metric.layout.dot(offset, offset) + np.square((levels.scores - means) / spreads).sum()
        )
        square += metric.values @ metric.components(offset) ** 2
        return -float(square) / 2 - self.log_volume(levels)

    def _rescaling(self, levels: Levels) -> Rescaling:
        return Rescaling(self.setup, levels) if self.data.inferred else self._identity

    @cached_property
    def _identity(self) -> Rescaling:
        return Rescaling(self.setup, self.data.median)

    @cached_property
    def _log_volume(self) -> float:
        return (
            float(np.log(self._score_moments[1]).sum()) - self.gaussian.metric.log_determinant() / 2
        )

    @cached_property
    def _score_moments(self) -> np.ndarray:
        linearised = self.setup.linearised
        return linearised.score_moments if linearised and self.data.inferred else np.empty((2, 0))


class Mixture:
    """All of them, with their Laplace weights. All methods are collective."""

    def __init__(self, components: Sequence[Component]) -> None:
        self.components = list(components)
        weights = np.array([one.setup.log_weight for one in components])
        self._log_weights = weights - logsumexp(weights) if len(weights) > 1 else np.zeros(1)

    def nearest(self, place: np.ndarray, levels: Levels) -> int:
        """The component that is most likely to have drawn it."""
        return int(np.argmax(self._terms(place, levels))) if len(self.components) > 1 else 0

    def log_density(self, place: np.ndarray, levels: Levels) -> float:
        """As for a component."""
        if len(self.components) == 1:
            return self.components[0].log_density(place, levels)
        return float(np.logaddexp.reduce(self._terms(place, levels)))

    def draw(self, stream: RandomStream) -> tuple[np.ndarray, Levels]:
        """A place and levels."""
        index = np.searchsorted(np.cumsum(np.exp(self._log_weights))[:-1], stream.uniform())
        one = self.components[index]
        (normals,) = stream.block(one.gaussian.metric.layout)
        return one.placed(normals, stream.normal(len(one.data.priors)))

    def _terms(self, place: np.ndarray, levels: Levels) -> np.ndarray:
        terms = self._log_weights + [one.log_density(place, levels) for one in self.components]
        return np.where(np.isnan(terms), -math.inf, terms)

"""A PDE's posterior with the model linearised at one point, and all hyperparameters left free."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.maps import composed
from rmhmc_fenics.core.target import LinearProblem, Point, PriorMap
from rmhmc_fenics.model.readings.data import Data
from rmhmc_fenics.posterior.joint_prior import JointPrior, ProjectedPrior


class LinearisedPosterior(LinearProblem):
    """The `LinearProblem` of a `WhitenedTarget`. Its methods take such targets.

    At the point's own hyperparameters, δ is the step from the point along each of `vectors`.

    Args:
        jacobian: Row j is J applied to row j of `vectors`.

    Attributes:
        data, prediction: The readings at the point's hyperparameters, and the model's values there.
    """

    def __init__(
        self, point: Point, data: Data, prior: JointPrior, vectors: Block, jacobian: np.ndarray
    ) -> None:
        self.data, self.prediction = data, point.prediction
        self._images, self._fits = np.vstack([jacobian, point.residual]), point.fits()
        centre = point.position.array_r
        self._usual = PriorMap(vectors, -prior.layout.inner(centre, vectors), None)
        self._projected = ProjectedPrior(prior, vectors, centre) if prior.is_inferred else None

    @cached_property
    def changes(self) -> np.ndarray:
        """Row j is the derivative of the predictions by δⱼ."""
        return self.data.changes(self.prediction, self._images[:-1])

    def images(self, target: Any) -> Callable[[], np.ndarray]:
        return partial(self.images_of, target.data)

    def images_of(self, data: Data) -> np.ndarray:
        """Return the rows of W and then f₀, for the same readings with another noise."""
        maps = composed(*data.residual_maps(self.prediction))
        found = np.vstack([maps.push(self.changes, 0.0).images, maps.value])
        for part, fit, factor in zip(data.parts, self._fits, self._factors(data), strict=True):
            if fit.has_heavy_tails:
                found[:, part] = factor * self._images[:, part]
        return found

    def gram(self, target: Any) -> np.ndarray:
        if self._grams is None:
            images = self.images_of(target.data)
            return images @ images.T
        return np.tensordot(self._factors(target.data) ** 2, self._grams, 1)

    def prior_moments(self, target: Any) -> tuple[np.ndarray, np.ndarray | None]:
        return self._projected.moments(target.prior) if self._projected else self._usual[1:]

    def prior_map(self, target: Any) -> PriorMap:
        return self._projected.map(target.prior) if self._projected else self._usual

    def _factors(self, data: Data) -> np.ndarray:
        """Return the factor by which each set's level has changed its part of f.

        Student's t keeps the weights that it gave the readings at the point. Weights that followed
        the level would let a field that can fit every reading drive that level to zero.
        """
        each = zip(self.data.noises, data.noises, self._fits, strict=True)
        return np.array([(old.level / new.level) ** (fit.power / 2) for old, new, fit in each])

    @cached_property
    def _grams(self) -> np.ndarray | None:
        """Each set's Gram matrix, if the hyperparameters only scale those."""
        if any(noise.is_reshaped or noise.gain for noise in self.data.noises):
            return None
        return np.array([self._images[:, p] @ self._images[:, p].T for p in self.data.parts])

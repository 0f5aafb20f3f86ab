"""A PDE's posterior with the model linearised at one point, and all hyperparameters left free."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.maps import LocalMap, composed
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.core.target import LinearProblem, Point
from rmhmc_fenics.model.readings.data import Data
from rmhmc_fenics.posterior.joint_prior import JointPrior, ProjectedPrior

_ROUNDING = 1e-7  # of the largest singular value; a smaller one's direction is mostly error


class LinearisedPosterior(LinearProblem):
    """The `LinearProblem` of a `WhitenedTarget`. Its methods take such targets.

    Here δ is measured along the metric's vectors. If a prior has hyperparameters, δ must stay the
    same function of u when they change, and finding that function takes a PDE solve per vector.

    Args:
        beyond_prior: The map from the prior's Gaussian variables to f, at the point.
        jacobian: Row j is J applied to row j of `vectors`.

    Attributes:
        data, prediction: The readings at the point's hyperparameters, and the model's values there.
    """

    def __init__(
        self,
        point: Point,
        data: Data,
        prior: JointPrior,
        beyond_prior: LocalMap,
        vectors: Block,
        jacobian: np.ndarray,
    ) -> None:
        self.data, self.prediction, self._layout = data, point.prediction, prior.layout
        self._projected: ProjectedPrior | None = None
        if prior.is_inferred:
            _, values, readings = on_root(
                prior.layout.comm, lambda: np.linalg.svd(jacobian, full_matrices=False)
            )
            kept = values > _ROUNDING * values.max(initial=0.0)
            values, readings = values[kept, None], readings[kept]
            point.target.before_solve()
            functionals = prior.layout.in_batches(
                lambda some: beyond_prior.pull(some, 0.0).gradients(), readings / values
            )
            self._projected, jacobian = ProjectedPrior(prior, functionals), values * readings
            vectors = self._projected.rows(prior)
        self._vectors, self._mean = vectors, -prior.layout.inner(point.position.array_r, vectors)
        self._images, self._fits = np.vstack([jacobian, point.residual]), point.fits()
        self._maps: WeakKeyDictionary[JointPrior, tuple] = WeakKeyDictionary()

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
        if self._projected is None:
            return self._mean, None
        prior, projected = target.prior, self._projected
        return self._mean + projected.shift(prior), projected.covariance(prior)

    def prior_map(self, target: Any) -> tuple[Block, np.ndarray, np.ndarray | None]:
        if self._projected is None:
            return self._vectors, self._mean, None
        if (prior := target.prior) not in self._maps:
            rows, mean = self._projected.rows(prior), self._mean + self._projected.shift(prior)
            self._maps[prior] = rows, mean, self._layout.inner(rows, rows)
        return self._maps[prior]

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

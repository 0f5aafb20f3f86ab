"""What all priors have in common."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from rmhmc_fenics.core.layout import Layout
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem.linear_map import LinearMap
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.fem.spaces import to_function
from rmhmc_fenics.prior.variance import pointwise_std

_WATCHED = 32
_GOLDEN_SECTION = (5**0.5 - 1) / 2


class Prior:
    """The law of u = mean + Lz, where z is standard normal. All methods are collective.

    z does not depend on the partition. The samplers work on it, so that they never need the
    precision matrix.
    """

    def __init__(
        self, order: NaturalOrder, mean: np.ndarray, factor: LinearMap, latent: Layout
    ) -> None:
        self.space = order.space
        self._order = order
        self._mean = mean
        self._factor = factor
        self._latent = latent

    def mean(self) -> fem.Function:
        """The mean."""
        return to_function(self.space, self._mean, "prior_mean")

    def std(self, samples: int = 200) -> fem.Function:
        """The standard deviation at each degree of freedom.

        It is exact up to 5,000 parameters. Beyond, it is estimated from about 3 · `samples` draws'
        worth of work, with a relative error of at most about 1/√(2 · samples).
        """
        values = pointwise_std(self._factor, self._latent, self._order.dofs, samples)
        return to_function(self.space, values, "prior_std")

    def draw(self, seed: int) -> fem.Function:
        """One draw, the same for the same seed on any number of ranks."""
        (z,) = RandomStream(seed, Purpose.PRIOR_DRAW).block(self._latent)
        return to_function(self.space, self._field(z), "prior_draw")

    def _field(self, z: np.ndarray) -> np.ndarray:
        return self._mean + self._factor.apply(z[None])[0]

    @cached_property
    def _watched(self) -> np.ndarray:
        """Natural numbers of a few degrees of freedom, by which mixing is judged."""
        size = self._order.layout.size
        if size <= _WATCHED:
            return np.arange(size)
        # Even spacing could line the points up along one edge of a structured mesh.
        spread = (np.arange(_WATCHED - 1) * _GOLDEN_SECTION % 1 * size).astype(int)
        return np.unique([*spread, size - 1])

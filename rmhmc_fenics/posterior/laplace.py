"""The Gaussian approximation at the MAP point."""

import warnings

import numpy as np
from dolfinx import fem

from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem.linear_map import Product
from rmhmc_fenics.fem.spaces import to_function
from rmhmc_fenics.posterior.map_point import Fit, find_map
from rmhmc_fenics.posterior.metric import Metric
from rmhmc_fenics.posterior.posterior import Posterior, require_posterior
from rmhmc_fenics.posterior.spectrum import MetricRecipe
from rmhmc_fenics.prior.variance import pointwise_std


class Laplace:
    """The Gaussian whose mean is the MAP point and whose precision is the metric there. Collective.

    Args:
        posterior: The problem.
        fit: From `find_map`, which is called if it is left out.
        rank: The eigenpairs that "low_rank" keeps. By default all that matter.
        metric: "low_rank" (randomised), "fisher" (exact) or "hessian" (the full one, dense).
        oversampling: Probes beyond `rank`.
        passes: Each costs two PDE solves per probe. The paper's method is `oversampling=0,
            passes=1`, which makes a good metric but not accurate eigenvalues.

    Attributes:
        eigenvalues: Of the misfit's part of the metric relative to the prior, falling. There are
            no more of the Fisher matrix's than readings.
        pde_solves: Spent on them.
    """

    def __init__(
        self,
        posterior: Posterior,
        fit: Fit | None = None,
        rank: int | None = None,
        *,
        metric: str = "low_rank",
        oversampling: int = 20,
        passes: int = 3,
    ) -> None:
        require_posterior(posterior)
        recipe = MetricRecipe(metric, rank, oversampling, passes)
        target = posterior._target()
        recipe.check_size(target.layout.size)
        fit = find_map(posterior) if fit is None else fit
        if not isinstance(fit, Fit) or fit._posterior is not posterior:
            raise ValueError("fit must be what find_map returned for this posterior")
        before = posterior.pde_solves
        target.anchor_at_prior_mean()
        spectrum = recipe.build(target.layout, target.at(fit._position))
        if spectrum.missed > 1:
            warnings.warn(
                f"The rank is too low: an eigenvalue of about {spectrum.missed:.3g} was left out, "
                "so std() and the draws are too wide. Raise `rank`.",
                SamplingWarning,
                stacklevel=2,
            )
        self._prior, self._centre = posterior.prior, fit._position.array_r.copy()
        self._root = _InverseRoot(spectrum.metric)
        self.eigenvalues: np.ndarray = spectrum.metric.values[:rank].copy()
        self.pde_solves = posterior.pde_solves - before

    def mean(self) -> fem.Function:
        """The MAP point."""
        return to_function(self._prior.space, self._prior._field(self._centre), "laplace_mean")

    def std(self, samples: int = 200) -> fem.Function:
        """The standard deviation at each degree of freedom, as accurate as the prior's `std`."""
        prior = self._prior
        factor = Product(self._root, prior._factor)
        values = pointwise_std(factor, prior._latent, prior._order.dofs, samples)
        return to_function(prior.space, values, "laplace_std")

    def draw(self, seed: int) -> fem.Function:
        """One draw, the same for the same seed on any number of ranks."""
        (offset,) = self._root.apply(
            RandomStream(seed, Purpose.LAPLACE_DRAW).block(self._prior._latent)
        )
        values = self._prior._field(self._centre + offset)
        return to_function(self._prior.space, values, "laplace_draw")


class _InverseRoot:
    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def apply(self, block: Block) -> Block:
        return self._metric.power(-0.5, block)

    apply_transpose = apply

"""The Gaussian approximation at the MAP point."""

import warnings
from typing import Any

import numpy as np

from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem.linear_map import Product
from rmhmc_fenics.model.noise import NOISE_STD
from rmhmc_fenics.model.unknowns import chosen
from rmhmc_fenics.posterior.map_point import Fit, find_map
from rmhmc_fenics.posterior.metric import Metric
from rmhmc_fenics.posterior.mode import blaming
from rmhmc_fenics.posterior.posterior import Posterior, require_posterior
from rmhmc_fenics.posterior.spectrum import MetricRecipe
from rmhmc_fenics.prior.variance import pointwise_std


class Laplace:
    """The Gaussian whose mean is the MAP point and whose precision is the metric there. Collective.

    It is Gaussian in the fields and in the scalars' scores, at the noise levels of `find_map`. Its
    methods return a Function for a field and a number for a scalar; a sole field needs no `name`.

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
        target = posterior.target()
        recipe.check_size(target.layout.size)
        fit = find_map(posterior) if fit is None else fit
        if not isinstance(fit, Fit) or fit.centre.posterior is not posterior:
            raise ValueError("fit must be what find_map returned for this posterior")
        fit.centre.givens.require_unchanged("find_map")
        before = posterior.pde_solves
        origin = target.anchor_at_prior_mean()
        with blaming(target.data, origin.prediction):
            point = target.given(fit.centre.levels).at(fit.centre.position)
            spectrum = recipe.build(target.layout, point)
        if spectrum.missed > 1:
            warnings.warn(
                f"The rank is too low: an eigenvalue of about {spectrum.missed:.3g} was left out, "
                "so std() and the draws are too wide. Raise `rank`.",
                SamplingWarning,
                stacklevel=2,
            )
        self._prior, self._data, self._centre = target.prior, target.data, fit.centre
        self._unknowns = point.unknowns
        self._root = _InverseRoot(spectrum.metric)
        self.eigenvalues: np.ndarray = spectrum.metric.values[:rank].copy()
        self.pde_solves = posterior.pde_solves - before

    def mean(self, *, name: str | None = None) -> Any:
        """The MAP point."""
        return self._picked(name, self._unknowns.u, self._centre.levels.values, "laplace_mean")

    def std(self, samples: int = 200, *, name: str | None = None) -> Any:
        """The standard deviation at each degree of freedom, as accurate as the prior's `std`."""
        prior, centre = self._prior, self._centre
        values = pointwise_std(
            Product(self._root, prior), prior.layout, prior.unknowns.layout, samples
        )
        pairs = zip(self._data.priors, centre.levels.scores.tolist(), strict=True)
        levels = np.zeros(len(self._data.noises))
        levels[self._data.inferred] = centre.spreads * [one.at(score)[1] for one, score in pairs]
        return self._picked(name, self._unknowns.stretch(values), levels, "laplace_std")

    def draw(self, seed: int, *, name: str | None = None) -> Any:
        """One draw, the same for the same seed on any number of ranks. One seed gives one draw of
        all unknowns."""
        prior, centre = self._prior, self._centre
        (offset,) = self._root.apply(RandomStream(seed, Purpose.LAPLACE_DRAW).block(prior.layout))
        normals = RandomStream(seed, Purpose.LAPLACE_LEVELS).normal(len(centre.spreads))
        levels = self._data.levels(centre.levels.scores + centre.spreads * normals).values
        return self._picked(
            name, prior.at(centre.position.array_r + offset).u, levels, "laplace_draw"
        )

    def _picked(self, name: str | None, u: np.ndarray, levels: np.ndarray, label: str) -> Any:
        unknowns = self._prior.unknowns
        scalars = unknowns.scalars + [NOISE_STD] * bool(self._data.inferred)
        name = chosen(name, list(unknowns.fields), scalars)
        return (unknowns.values(u, label) | self._data.named(levels))[name]


class _InverseRoot:
    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def apply(self, block: Block) -> Block:
        return self._metric.power(-0.5, block)

    apply_transpose = apply

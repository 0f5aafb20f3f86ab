"""The Gaussian approximation at the MAP point."""

import warnings
from typing import Any

import numpy as np

from rmhmc_fenics.core.errors import SamplingWarning, StepError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem.linear_map import Product
from rmhmc_fenics.model.unknowns import chosen
from rmhmc_fenics.posterior.map_point import Fit, fitted, point_of
from rmhmc_fenics.posterior.metric import Metric
from rmhmc_fenics.posterior.mode import blaming
from rmhmc_fenics.posterior.posterior import Posterior, require_posterior
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.posterior.spectrum import MetricRecipe, Spectrum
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
        recipe.check_size(posterior.target().layout.size)

        def build(target: Target, point: Point) -> Spectrum:
            before = posterior.pde_solves
            with blaming(target.data, point.prediction):
                spectrum = recipe.build(target.layout, point)
            self.pde_solves += posterior.pde_solves - before
            return spectrum

        spectrum, self.pde_solves = None, 0
        if fit is None:
            # A linear model has one spectrum, with which the search takes only a few solves.
            target = posterior.target()
            if _is_linear(target, start := target.anchor_at_prior_mean()):
                spectrum = build(target, start)
            fit = fitted(posterior, known=spectrum.metric if spectrum else None)
        before = posterior.pde_solves
        fit, target, point = point_of(posterior, fit)
        self.pde_solves += posterior.pde_solves - before
        if spectrum is None or not _is_linear(target, point, start):
            spectrum = build(target, point)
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

    def mean(self, *, name: str | None = None) -> Any:
        """The MAP point."""
        return self._picked(name, self._unknowns.u, self._centre.levels.inferred, "laplace_mean")

    def std(self, samples: int = 200, *, name: str | None = None) -> Any:
        """The standard deviation at each degree of freedom, as accurate as the prior's `std`."""
        prior, centre = self._prior, self._centre
        values = pointwise_std(
            Product(self._root, prior), prior.layout, prior.unknowns.layout, samples
        )
        pairs = zip(self._data.priors, centre.levels.scores.tolist(), strict=True)
        levels = centre.spreads * [one.at(score)[1] for one, score in pairs]
        return self._picked(name, self._unknowns.stretch(values), levels, "laplace_std")

    def draw(self, seed: int, *, name: str | None = None) -> Any:
        """One draw, the same for the same seed on any number of ranks. One seed gives one draw of
        all unknowns."""
        prior, centre = self._prior, self._centre
        (offset,) = self._root.apply(RandomStream(seed, Purpose.LAPLACE_DRAW).block(prior.layout))
        normals = RandomStream(seed, Purpose.LAPLACE_LEVELS).normal(len(centre.spreads))
        levels = self._data.levels(centre.levels.scores + centre.spreads * normals).inferred
        return self._picked(
            name, prior.at(centre.position.array_r + offset).u, levels, "laplace_draw"
        )

    def _picked(self, name: str | None, u: np.ndarray, levels: np.ndarray, label: str) -> Any:
        unknowns = self._prior.unknowns
        scalars = unknowns.scalars + list(self._data.named(levels))
        name = chosen(name, list(unknowns.fields), scalars)
        return (unknowns.values(u, label) | self._data.named(levels))[name]


def _is_linear(target: Target, point: Point, origin: Point | None = None) -> bool:
    """Whether the Jacobian at `point` is that at `origin`, by default a random point near it."""
    if target.data.inferred:
        return False
    probe = RandomStream(0, Purpose.PROBES).block(target.layout)
    try:
        here = point.push(probe)  # while its operator is factored
        origin = origin or target.at(target.layout.vector(point.position.array_r + 0.1 * probe[0]))
        there = origin.push(probe)
    except StepError:
        return False
    # The bound is absolute too, since small eigenvalues hide beside large ones.
    return bool(np.linalg.norm(here - there) <= min(1e-10 * np.linalg.norm(here), 1e-3))


class _InverseRoot:
    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def apply(self, block: Block) -> Block:
        return self._metric.power(-0.5, block)

    apply_transpose = apply

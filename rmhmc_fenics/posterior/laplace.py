"""The Gaussian approximation at the MAP point."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.approximation.peak import blaming
from rmhmc_fenics.approximation.spectrum import MetricRecipe
from rmhmc_fenics.core.errors import SamplingWarning, StepError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.target import Point
from rmhmc_fenics.fem.linear_map import Product
from rmhmc_fenics.model.unknowns import chosen
from rmhmc_fenics.posterior.map_point import Fit, fitted, point_of
from rmhmc_fenics.posterior.posterior import Posterior, require_posterior
from rmhmc_fenics.prior.base import pointwise_std


class Laplace:
    """The Gaussian whose mean is the MAP point and whose precision is the metric there. Collective.

    It is Gaussian in the fields and in the scalars' scores, at `find_map`'s hyperparameters. Its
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

        def build(point: Point) -> Metric:
            before = posterior.pde_solves
            with blaming(point):
                built = recipe.build(point)
            self.pde_solves += posterior.pde_solves - before
            return built

        found, self.pde_solves = None, 0
        if fit is None:
            # A linear model has one metric, with which the search takes only a few solves.
            if _is_linear(start := posterior.target().anchor_at_prior_mean()):
                found = build(start)
            fit = fitted(posterior, known=found)
        before = posterior.pde_solves
        fit, point = point_of(posterior, fit)
        self.pde_solves += posterior.pde_solves - before
        if found is None or not _is_linear(point, start):
            found = build(point)
        if found.missed > 1:
            warnings.warn(
                f"The rank is too low: an eigenvalue of about {found.missed:.3g} was left out, "
                "so std() and the draws are too wide. Raise `rank`.",
                SamplingWarning,
                stacklevel=2,
            )
        self._gaussian, self._unknowns = replace(fit.gaussian, metric=found), point.unknowns
        self._target = replace(point.target, starts={})  # which would hold a whole solution
        self.eigenvalues: np.ndarray = found.values[:rank].copy()

    def mean(self, *, name: str | None = None) -> Any:
        """Return the MAP point."""
        return self._picked(name, self._unknowns.u, self._target.inferred, "laplace_mean")

    def std(self, samples: int = 200, *, name: str | None = None) -> Any:
        """Return the deviation at each degree of freedom, as accurate as the prior's `std`."""
        prior, gaussian = self._target.prior, self._gaussian
        root = Product(_InverseRoot(gaussian.metric), prior)
        values = pointwise_std(root, prior.layout, prior.unknowns.layout, samples)
        pairs = zip(self._target.hyperparameters, gaussian.scores.tolist(), strict=True)
        inferred = gaussian.marginal.deviations * [one.prior.at(score)[1] for one, score in pairs]
        return self._picked(name, self._unknowns.slopes * values, inferred, "laplace_std")

    def draw(self, seed: int, *, name: str | None = None) -> Any:
        """Return one draw. A seed gives one draw of all unknowns, on any number of ranks."""
        target = self._target
        (normals,) = RandomStream(seed, Purpose.LAPLACE_DRAW).block(target.layout)
        of_scores = RandomStream(seed, Purpose.LAPLACE_LEVELS).normal(len(target.scores))
        z, drawn = self._gaussian.placed(normals, of_scores, target)
        return self._picked(name, target.prior.at(z).u, drawn.inferred, "laplace_draw")

    def _picked(self, name: str | None, u: np.ndarray, inferred: np.ndarray, label: str) -> Any:
        unknowns, named = self._target.model.unknowns, self._target.hyperparameters.named(inferred)
        name = chosen(name, list(unknowns.fields), unknowns.scalars + list(named))
        return (unknowns.values(u, label) | named)[name]


def _is_linear(point: Point, origin: Point | None = None) -> bool:
    """Say whether the Jacobian at `point` is that at `origin`, by default a point near it."""
    if (target := point.target).hyperparameters:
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

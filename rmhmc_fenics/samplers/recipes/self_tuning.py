"""The samplers that need no settings and do not slow down as the mesh is refined."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.approximation.spectrum import MetricRecipe
from rmhmc_fenics.core import checks
from rmhmc_fenics.core.options import QUARTER_TURN, Options
from rmhmc_fenics.core.target import Target
from rmhmc_fenics.samplers.adaptation.length import TrajectoryLength
from rmhmc_fenics.samplers.adaptation.refit import GaussianRefit
from rmhmc_fenics.samplers.adaptation.step_size import StepSizes
from rmhmc_fenics.samplers.integrators.crank_nicolson import CrankNicolson
from rmhmc_fenics.samplers.integrators.dynamics import Dynamics
from rmhmc_fenics.samplers.integrators.leapfrog import SplitLeapfrog
from rmhmc_fenics.samplers.integrators.lifted_leapfrog import LiftedLeapfrog
from rmhmc_fenics.samplers.recipes.base import PAPERS_WARMUP, Recipe, Sampler

_SOLVES_PER_SEARCH = 10  # about what a search for the surface takes; a lifted step makes two
_WIDE_SHARE = 0.2  # of PCN's proposals; more reach heavy tails sooner, but are mostly rejected
_PCN_ACCEPTANCE = 0.3  # a little above a random walk's best rate, 0.234


@dataclass(frozen=True, kw_only=True)
class _Rotating(Sampler):
    rank: int | None = None
    step_size: float | None = None
    steps: int | None = None
    target_acceptance: float = 0.85

    def __post_init__(self) -> None:
        checks.optional_step(self.step_size, self.steps)
        _metric(self.rank)  # checks the rank
        checks.share("target_acceptance", self.target_acceptance)

    def _options(self, refits: bool) -> Options:
        options = Options(step_size=self.step_size, steps=self.steps, largest_step=QUARTER_TURN)
        is_fixed = self.step_size and self.steps and not refits
        warmup = PAPERS_WARMUP if is_fixed else options.warmup
        return replace(options, acceptance=self.target_acceptance, warmup=warmup)


@dataclass(frozen=True, kw_only=True)
class SplitHMC(_Rotating):
    """HMC that integrates the Laplace Gaussian exactly, at two PDE solves per step.

    Args:
        rank: Of the metric. By default chosen from the spectrum.
        step_size, steps: By default tuned in warm-up.
        target_acceptance: What a tuned step aims at. Raise it if trajectories diverge.
        adapt_metric: Whether warm-up refits the Gaussian to its draws.
        straighten: Whether to follow the curvature of the best-informed directions, if a
            quadratic describes it. That costs a few hundred PDE solves of set-up.
    """

    adapt_metric: bool = True
    straighten: bool = True

    def recipe(self) -> Recipe:
        options = replace(self._options(self.adapt_metric), retries=2, straightens=self.straighten)
        adapters = StepSizes, TrajectoryLength, *[GaussianRefit] * bool(self.adapt_metric)
        return Recipe(SplitLeapfrog, options, _metric(self.rank), adapters=adapters)


@dataclass(frozen=True, kw_only=True)
class LiftedRMHMC(_Rotating):
    """Exact RMHMC with the position-dependent Fisher metric, at any number of parameters.

    Args:
        rank: The leading combinations of readings that the metric follows. A step costs about
            2·rank + 20 PDE solves. By default the rank that promises the cheapest trajectory.
        step_size, steps, target_acceptance: As for `SplitHMC`.
    """

    def recipe(self) -> Recipe:
        return Recipe(self._dynamics, replace(self._options(False), retries=1), _metric(self.rank))

    def _dynamics(self, target: Target, gaussian: LocalGaussian) -> Dynamics:
        metric = gaussian.metric
        rank = metric.whole_rank(self.rank or _cheapest_rank(metric, gaussian.headroom))
        return LiftedLeapfrog(target, metric.readings[:rank], LocalGaussian.prior(target))


def _metric(rank: int | None) -> MetricRecipe:
    return MetricRecipe(rank=rank, oversampling=10)


def _cheapest_rank(metric: Metric, headroom: float) -> int:
    """Minimise solves per step times steps per turn, which the stiffest free direction sets."""
    left_out = headroom * np.append(metric.values[1:], metric.missed)
    ranks = np.arange(1, len(left_out) + 1)
    return int(ranks[np.argmin((ranks + _SOLVES_PER_SEARCH) * np.sqrt(2 + left_out))])


@dataclass(frozen=True)
class PCN(Sampler):
    """Preconditioned Crank-Nicolson: one PDE solve per draw, and no gradient.

    Args:
        step_size: β, at most 1. Given one, this is the plain method. By default it is tuned,
            warm-up refits a Laplace Gaussian as `SplitHMC` does, and a fifth of the proposals take
            the prior's covariance, to reach heavy tails.
        around: "laplace" (also known as gpCN), which takes gradients in set-up and warm-up only,
            or "prior", which never does.
        rank: Of the Laplace approximation. By default chosen from the spectrum.
    """

    step_size: float | None = None
    around: str = "laplace"
    rank: int | None = None

    def __post_init__(self) -> None:
        checks.optional_step(self.step_size)
        if self.step_size is not None and self.step_size > 1:
            raise ValueError(f"step_size must be at most 1 for PCN, got {self.step_size}")
        checks.one_of("around", self.around, ("laplace", "prior"))
        _metric(self.rank)  # checks the rank

    def recipe(self) -> Recipe:
        tunes, is_laplace = self.step_size is None, self.around == "laplace"
        options = Options(step_size=self.step_size, steps=1, largest_step=1.0)
        warmup = options.warmup if tunes else PAPERS_WARMUP
        return Recipe(
            partial(CrankNicolson, wide_share=_WIDE_SHARE * tunes),
            replace(options, acceptance=_PCN_ACCEPTANCE, warmup=warmup),
            _metric(self.rank) if is_laplace else None,
            adapters=(StepSizes, *[GaussianRefit] * (tunes and is_laplace)),
        )

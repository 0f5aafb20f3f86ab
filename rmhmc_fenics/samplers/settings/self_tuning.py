"""The samplers that need no settings and do not slow down as the mesh is refined."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rmhmc_fenics.core import checks
from rmhmc_fenics.posterior.metric import Gaussian, MassMatrix, Metric
from rmhmc_fenics.posterior.protocol import Target
from rmhmc_fenics.posterior.spectrum import MetricRecipe, Spectrum
from rmhmc_fenics.samplers.approximation.setup import Setup
from rmhmc_fenics.samplers.integrators.crank_nicolson import CrankNicolson
from rmhmc_fenics.samplers.integrators.dynamics import Dynamics
from rmhmc_fenics.samplers.integrators.leapfrog import SplitLeapfrog
from rmhmc_fenics.samplers.integrators.lifted_leapfrog import LiftedLeapfrog
from rmhmc_fenics.samplers.settings.base import Plan, Proposal, Sampler

_SOLVES_PER_SEARCH = 10
_WIDE_SHARE = 0.2


@dataclass(frozen=True, kw_only=True)
class _Rotating(Sampler):
    rank: int | None = None
    step_size: float | None = None
    steps: int | None = None
    target_acceptance: float = 0.85

    def __post_init__(self) -> None:
        checks.optional_step(self.step_size, self.steps)
        _recipe(self.rank)  # checks the rank
        checks.share("target_acceptance", self.target_acceptance)

    def _plan(self, dynamics: Proposal) -> Plan:
        # A quarter turn makes an independent draw of a Gaussian.
        settings = dynamics, self.step_size, self.steps, self.target_acceptance
        return Plan(*settings, largest_step=math.pi / 2, retries=1, recipe=_recipe(self.rank))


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

    def plan(self) -> Plan:
        plan = self._plan(
            lambda target, setup, gaussian: SplitLeapfrog(target, gaussian, setup.shear, setup.rtol)
        )
        return replace(
            plan, retries=2, refits_gaussian=self.adapt_metric, straightens=self.straighten
        )


@dataclass(frozen=True, kw_only=True)
class LiftedRMHMC(_Rotating):
    """Exact RMHMC with the position-dependent Fisher metric, at any number of parameters.

    Args:
        rank: The leading combinations of readings that the metric follows. A step costs about
            2·rank + 20 PDE solves. By default the rank that promises the cheapest trajectory.
        step_size, steps, target_acceptance: As for `SplitHMC`.
    """

    def plan(self) -> Plan:
        return self._plan(self._dynamics)

    def _dynamics(self, target: Target, setup: Setup, _: Gaussian[MassMatrix]) -> Dynamics:
        spectrum = setup.spectrum
        rank = self.rank or _cheapest_rank(spectrum, setup.headroom)
        prior = Gaussian[MassMatrix](target.layout.vector(), Metric.identity(target.layout))
        return LiftedLeapfrog(target, setup.readings[: spectrum.whole_rank(rank)], prior)


def _recipe(rank: int | None) -> MetricRecipe:
    return MetricRecipe(rank=rank, oversampling=10)


def _cheapest_rank(spectrum: Spectrum, headroom: float) -> int:
    """Solves per step times steps per unit of time, which the stiffest free direction sets."""
    left_out = headroom * np.append(spectrum.metric.values[1:], spectrum.missed)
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
        _recipe(self.rank)  # checks the rank

    def plan(self) -> Plan:
        tunes, is_laplace = self.step_size is None, self.around == "laplace"
        return Plan(
            lambda target, _, gaussian: CrankNicolson(target, gaussian, _WIDE_SHARE * tunes),
            self.step_size,
            1,
            acceptance=0.3,
            largest_step=1.0,
            refits_gaussian=tunes and is_laplace,
            recipe=_recipe(self.rank) if is_laplace else None,
        )

"""The samplers that need no settings and do not slow down as the mesh is refined."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rmhmc_fenics.core import checks
from rmhmc_fenics.posterior.metric import Gaussian, Metric
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.posterior.spectrum import MetricRecipe, Spectrum
from rmhmc_fenics.samplers.base import Plan, Sampler, Setup
from rmhmc_fenics.samplers.crank_nicolson import CrankNicolson
from rmhmc_fenics.samplers.dynamics import Dynamics
from rmhmc_fenics.samplers.leapfrog import SplitLeapfrog
from rmhmc_fenics.samplers.lifted_leapfrog import LiftedLeapfrog
from rmhmc_fenics.samplers.shear import Shear
from rmhmc_fenics.samplers.shear_fit import fitted_shear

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
        self._recipe()  # checks the rank
        if checks.positive("target_acceptance", self.target_acceptance) >= 1:
            raise ValueError(f"target_acceptance must be below 1, got {self.target_acceptance}")

    def _plan(self) -> Plan:
        # A quarter turn makes an independent draw of a Gaussian.
        settings = self.step_size, self.steps, self.target_acceptance
        return Plan(*settings, largest_step=math.pi / 2, retries=1)

    def _recipe(self) -> MetricRecipe:
        return MetricRecipe(rank=self.rank, oversampling=10)


@dataclass(frozen=True, kw_only=True)
class SplitHMC(_Rotating):
    """HMC that integrates the Laplace Gaussian exactly, at two PDE solves per step. The default.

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

    def _plan(self) -> Plan:
        return replace(super()._plan(), retries=2, refits_gaussian=self.adapt_metric)

    def _shear(self, target: Target, point: Point, spectrum: Spectrum) -> Shear:
        return (fitted_shear if self.straighten else super()._shear)(target, point, spectrum)

    def _dynamics(self, target: Target, setup: Setup, gaussian: Gaussian) -> Dynamics:
        return SplitLeapfrog(target, gaussian, setup.shear)


@dataclass(frozen=True, kw_only=True)
class LiftedRMHMC(_Rotating):
    """Exact RMHMC with the position-dependent Fisher metric, at any number of parameters.

    Args:
        rank: The leading combinations of readings that the metric follows. A step costs about
            2·rank + 20 PDE solves. By default the rank that promises the cheapest trajectory.
        step_size, steps, target_acceptance: As for `SplitHMC`.
    """

    def _dynamics(self, target: Target, setup: Setup, gaussian: Gaussian) -> Dynamics:
        spectrum = Spectrum(gaussian.metric, setup.readings, setup.missed)
        rank = self.rank or _cheapest_rank(spectrum)
        return LiftedLeapfrog(target, spectrum.leading(rank).readings)


def _cheapest_rank(spectrum: Spectrum) -> int:
    """Solves per step times steps per unit of time, which the stiffest free direction sets."""
    left_out = np.append(spectrum.metric.values[1:], spectrum.missed)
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
        self._recipe()

    def _plan(self) -> Plan:
        refits = self.step_size is None and self.around == "laplace"
        return Plan(self.step_size, 1, acceptance=0.3, largest_step=1.0, refits_gaussian=refits)

    def _recipe(self) -> MetricRecipe:
        return MetricRecipe(rank=self.rank, oversampling=10)

    def _set_up(self, target: Target, origin: Point) -> Setup:
        if self.around == "laplace":
            return super()._set_up(target, origin)
        prior = Gaussian(origin.position, Metric.identity(target.layout))
        shear = Shear.none(target.layout, origin.position)
        return Setup(prior, np.empty((0, len(origin.residual))), shear)

    def _dynamics(self, target: Target, setup: Setup, gaussian: Gaussian) -> Dynamics:
        return CrankNicolson(target, gaussian, _WIDE_SHARE if self.step_size is None else 0.0)

"""The default sampler."""

import math
from dataclasses import dataclass

from rmhmc_fenics.core import checks
from rmhmc_fenics.posterior.metric import Gaussian, MassMatrix
from rmhmc_fenics.posterior.protocol import Target
from rmhmc_fenics.samplers.approximation.setup import Setup
from rmhmc_fenics.samplers.integrators.dynamics import Dynamics
from rmhmc_fenics.samplers.integrators.implicit import Tolerances
from rmhmc_fenics.samplers.integrators.leapfrog import SplitLeapfrog
from rmhmc_fenics.samplers.integrators.lifted_leapfrog import LiftedLeapfrog
from rmhmc_fenics.samplers.settings.base import Plan, Sampler

# Far below any Monte Carlo error, and the energy is that of the point that is reached.
_TOLERANCES = Tolerances(miss=1e-3, start=1e-2, readings=1e-3)
_MOST_ITERATIONS = 20
_ACCEPTANCE, _LIFTED_ACCEPTANCE = 0.88, 0.8
_SEARCH_TRANSITIONS = 100  # a tenth of a usual run


@dataclass(frozen=True, kw_only=True)
class AutoHMC(Sampler):
    """HMC that chooses how much of its metric moves: from none (`SplitHMC`) to all (`LiftedRMHMC`).

    Its chains share one warm-up, which ends when the tuning has settled.

    Args:
        lifted: The best-informed directions that get the moving metric. By default chosen.
        target_acceptance: What the step is tuned to. By default 0.88, or 0.8 with a moving metric,
            whose steps are dearer. Raise it if trajectories diverge.
        modes: Whether to search for other modes, and jump between them. "thorough" searches from
            all 16 starts, whatever that costs.
    """

    lifted: int | None = None
    target_acceptance: float | None = None
    modes: bool | str = True

    def __post_init__(self) -> None:
        if self.lifted is not None:
            checks.count("lifted", self.lifted, least=0)
        if isinstance(self.modes, str):
            checks.one_of("modes", self.modes, ("thorough",))
        if self.target_acceptance is not None:
            checks.share("target_acceptance", self.target_acceptance)

    def plan(self) -> Plan:
        return Plan(
            _dynamics,
            None,
            None,
            self.target_acceptance or _ACCEPTANCE,
            self.target_acceptance or _LIFTED_ACCEPTANCE,
            largest_step=math.pi / 2,
            retries=2,
            refits_gaussian=True,
            straightens=not self.lifted,
            chooses=True,
            lifted=self.lifted,
            mode_search=math.inf
            if self.modes == "thorough"
            else _SEARCH_TRANSITIONS * bool(self.modes),
        )


def _dynamics(target: Target, setup: Setup, gaussian: Gaussian[MassMatrix]) -> Dynamics:
    if not len(setup.lifted):
        return SplitLeapfrog(target, gaussian, setup.shear, setup.rtol)
    return LiftedLeapfrog(target, setup.lifted, gaussian, _TOLERANCES, _MOST_ITERATIONS)

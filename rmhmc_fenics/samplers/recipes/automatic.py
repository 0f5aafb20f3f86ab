"""The default sampler."""

import math
from dataclasses import dataclass

from rmhmc_fenics.approximation import guide_set_up
from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.mixture import Mixture
from rmhmc_fenics.approximation.mode_search import all_modes
from rmhmc_fenics.approximation.set_up import SetUp
from rmhmc_fenics.core import checks
from rmhmc_fenics.core.options import QUARTER_TURN, Options
from rmhmc_fenics.core.target import Target
from rmhmc_fenics.samplers.adaptation import lifting
from rmhmc_fenics.samplers.adaptation.length import TrajectoryLength
from rmhmc_fenics.samplers.adaptation.reachable import ReachableModes
from rmhmc_fenics.samplers.adaptation.refit import GaussianRefit
from rmhmc_fenics.samplers.adaptation.settling import SettlingStages
from rmhmc_fenics.samplers.adaptation.step_size import StepSizes
from rmhmc_fenics.samplers.integrators.dynamics import Dynamics, Tolerances
from rmhmc_fenics.samplers.integrators.leapfrog import SplitLeapfrog
from rmhmc_fenics.samplers.integrators.lifted_leapfrog import LiftedLeapfrog
from rmhmc_fenics.samplers.kernels.hyperparameters import move_hyperparameters
from rmhmc_fenics.samplers.kernels.jumps import jump_between_modes
from rmhmc_fenics.samplers.kernels.trajectories import follow_trajectory
from rmhmc_fenics.samplers.recipes.base import Recipe, Sampler

# Far below any Monte Carlo error, and the energy is that of the point that is reached.
_TOLERANCES = Tolerances(miss=1e-3, start=1e-2, readings=1e-3)
_MOST_ITERATIONS = 20  # of a search for the surface; beyond that a retry is the cheaper way


@dataclass(frozen=True, kw_only=True)
class AutoHMC(Sampler):
    """HMC that chooses in how many directions its metric follows the position.

    With none it is `SplitHMC`, and with all `LiftedRMHMC`. Its chains share one warm-up, which
    ends when the tuning has settled.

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

    def recipe(self) -> Recipe:
        options = Options(
            acceptance=self.target_acceptance or 0.88,
            lifted_acceptance=self.target_acceptance or 0.8,
            largest_step=QUARTER_TURN,
            retries=2,
            warmup=None,
            lifted=self.lifted,
            straightens=not self.lifted,
            makes_guides=True,
            # 100 transitions are a tenth of a usual run.
            mode_search=math.inf if self.modes == "thorough" else 100 * bool(self.modes),
        )
        return Recipe(
            _dynamics,
            options,
            approximate=_approximate,
            kernels=(jump_between_modes, move_hyperparameters, follow_trajectory),
            adapters=(StepSizes, TrajectoryLength, GaussianRefit, ReachableModes, lifting.Costs),
            stages=SettlingStages,
            records_evidence=True,
        )


def _approximate(set_up: SetUp) -> Mixture:
    """Find the modes and their nonlinearity, and shear the heaviest if that may spare lifting."""
    gaussian, point = set_up.laplace()
    options, target = set_up.options, point.target
    guides = guide_set_up.corrected(gaussian, point, set_up.memo)
    first = set_up.measured(gaussian, guides.steering(point))
    mixture, transitions = Mixture([first], guides=guides.hopeful()), options.mode_search
    if transitions and not first.trouble:
        if options.warmup is not None and transitions < math.inf:
            transitions = min(transitions, options.warmup)
        cost = min(lifting.predicted_costs(mixture, target.solve_cost).values())
        mixture = all_modes(set_up, mixture, point, transitions * cost)
    (heaviest, *others), guides = mixture.modes, mixture.guides
    if lifting.may_gain_by_shear(mixture, options, target.solve_cost):
        point = target.given(heaviest.scores).at(heaviest.centre, point)
        heaviest = set_up.straightened(heaviest, guides.steering(point))
    if options.makes_guides:
        guides = guide_set_up.with_surface(guides, heaviest, target, set_up.memo).hopeful()
    return Mixture([heaviest, *others], mixture.searches, guides)


def _dynamics(target: Target, gaussian: LocalGaussian) -> Dynamics:
    if not len(gaussian.lifted):
        return SplitLeapfrog(target, gaussian)
    return LiftedLeapfrog(target, gaussian.lifted, gaussian, _TOLERANCES, _MOST_ITERATIONS)

"""What a sampler is made of."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rmhmc_fenics.approximation.mixture import Mixture
from rmhmc_fenics.approximation.set_up import SetUp
from rmhmc_fenics.approximation.spectrum import MetricRecipe
from rmhmc_fenics.core.options import Options
from rmhmc_fenics.samplers.adaptation.adapter import Adapter
from rmhmc_fenics.samplers.adaptation.guide_choice import GuideChoice
from rmhmc_fenics.samplers.adaptation.length import TrajectoryLength
from rmhmc_fenics.samplers.adaptation.schedule import FixedWindows, Schedule
from rmhmc_fenics.samplers.adaptation.step_size import StepSizes
from rmhmc_fenics.samplers.kernels.hyperparameters import move_hyperparameters
from rmhmc_fenics.samplers.kernels.kernel import Kernel, MakeDynamics, Proposals
from rmhmc_fenics.samplers.kernels.trajectories import follow_trajectory
from rmhmc_fenics.samplers.tuning import Tuning

PAPERS_WARMUP = 100  # the paper's burn-in, which is the default where nothing is tuned


@dataclass(frozen=True)
class Recipe:
    """The parts of a sampler.

    Attributes:
        dynamics: Makes the integrator that `follow_trajectory` uses.
        metric: The metric to build at the MAP point. Without one, the Gaussian is the prior.
        approximate: Does the set-up, which ends in the modes' Gaussians.
        kernels: One transition applies each in turn.
        adapters: They tune the kernels during warm-up, whose stages are those of `stages`.
        records_evidence: Whether each draw gets the statistics from which the evidence is found.
    """

    dynamics: MakeDynamics
    options: Options
    metric: MetricRecipe | None = field(default_factory=MetricRecipe)
    approximate: Callable[[SetUp], Mixture] = SetUp.one_mode
    kernels: tuple[Kernel, ...] = (move_hyperparameters, follow_trajectory)
    adapters: tuple[type[Adapter], ...] = (StepSizes, TrajectoryLength)
    stages: type[Schedule] = FixedWindows
    records_evidence: bool = False

    def schedule(self, mixture: Mixture, solve_cost: float, chains: int) -> Schedule:
        """Make the schedule of a run's warm-up, once its set-up is done."""
        kinds = *self.adapters, GuideChoice
        adapters = [kind(mixture, self.options, solve_cost) for kind in kinds]
        return self.stages(adapters, mixture, self.options, solve_cost, chains)

    def proposals(self, schedule: Schedule, tuning: Tuning) -> Proposals:
        """Make the Gaussians that the kernels use under one tuning."""
        return Proposals(schedule.mixture, tuning, self.dynamics, self.options)


class Sampler(ABC):
    """A sampler's settings. It holds no state, so one object serves any number of runs."""

    @abstractmethod
    def recipe(self) -> Recipe:
        """Return the sampler's parts: not part of the public interface."""

    def require_size(self, size: int) -> None:
        """Refuse a problem with too many parameters: not part of the public interface."""
        if (metric := self.recipe().metric) is not None:
            metric.check_size(size)


def describe(sampler: Sampler) -> dict[str, object]:
    """Return a sampler's name and settings, as JSON holds them."""
    settings = {name: np.asarray(value).item() for name, value in vars(sampler).items()}
    return {"name": type(sampler).__name__, **settings}

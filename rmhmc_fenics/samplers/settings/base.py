"""What a sampler's settings must say."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rmhmc_fenics.posterior.metric import Gaussian, MassMatrix
from rmhmc_fenics.posterior.protocol import Target
from rmhmc_fenics.posterior.spectrum import MetricRecipe
from rmhmc_fenics.samplers.approximation.setup import Setup
from rmhmc_fenics.samplers.integrators.dynamics import Dynamics
from rmhmc_fenics.samplers.integrators.geometry import require_small

type Proposal = Callable[[Target, Setup, Gaussian[MassMatrix]], Dynamics]
"""Makes the dynamics, given the set-up and the Gaussian that the chain uses now."""


@dataclass(frozen=True)
class Plan:
    """How to set up and to step. A step size or a number of steps that is None is tuned.

    Attributes:
        acceptance, lifted_acceptance: The rate that a tuned step aims at, and if lifting is chosen.
        first_step, largest_step: Where the tuning starts, and its bound.
        retries: How often a failed trajectory is retried with finer steps.
        refits_gaussian: Whether warm-up improves the Gaussian.
        starts_from_draw: Whether a chain starts from a draw of the Gaussian or from its centre.
        recipe: The metric to build at the MAP point. Without one the Gaussian is the prior.
        straightens: Whether to look for a shear.
        forms_tensor: The sampler's name, if it forms the metric's whole derivative.
        chooses: Whether the chains share a warm-up that chooses the dynamics, unless `lifted` does.
        mode_search: The transitions whose cost the search for other modes may take.
    """

    dynamics: Proposal
    step_size: float | None
    steps: int | None
    acceptance: float
    lifted_acceptance: float = 0.0
    first_step: float = 0.4
    largest_step: float = 2.0
    retries: int = 0
    refits_gaussian: bool = False
    starts_from_draw: bool = True
    recipe: MetricRecipe | None = field(default_factory=MetricRecipe)
    straightens: bool = False
    forms_tensor: str = ""
    chooses: bool = False
    lifted: int | None = None
    mode_search: float = 0

    @property
    def warmup(self) -> int | None:
        """The default length of warm-up. The paper's is 100. None ends when it has settled."""
        if self.chooses:
            return None
        return 400 if self.step_size is None or self.steps is None or self.refits_gaussian else 100

    def check_size(self, size: int) -> None:
        """Refuse a problem that is too large."""
        if self.forms_tensor:
            require_small(self.forms_tensor, size)
        if self.recipe is not None:
            self.recipe.check_size(size)


class Sampler(ABC):
    """A sampler's settings. It holds no state, so one object serves any number of runs."""

    @abstractmethod
    def plan(self) -> Plan:
        """What it hands over to the package: not part of the public interface."""


def describe(sampler: Sampler) -> dict[str, object]:
    """Its name and settings, as JSON holds them."""
    settings = {name: np.asarray(value).item() for name, value in vars(sampler).items()}
    return {"name": type(sampler).__name__, **settings}

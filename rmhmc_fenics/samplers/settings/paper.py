"""The paper's four samplers.

Given a step size, each does exactly what the paper says, starting at the MAP point. Without one,
it tunes the step in warm-up and starts each chain from a draw of the Laplace approximation.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace

from rmhmc_fenics.core import checks
from rmhmc_fenics.posterior.spectrum import MetricRecipe
from rmhmc_fenics.samplers.integrators.generalised_leapfrog import GeneralisedLeapfrog
from rmhmc_fenics.samplers.integrators.langevin import ChristoffelLangevin, Langevin
from rmhmc_fenics.samplers.integrators.leapfrog import Leapfrog
from rmhmc_fenics.samplers.settings.base import Plan, Proposal, Sampler


@dataclass(frozen=True)
class _Langevin(Sampler):
    step_size: float | None = None

    def __post_init__(self) -> None:
        checks.optional_step(self.step_size)

    def _plan(self, dynamics: Proposal) -> Plan:
        tunes = self.step_size is None
        return Plan(dynamics, self.step_size, 1, acceptance=0.55, starts_from_draw=tunes)


@dataclass(frozen=True)
class SimplifiedRMMALA(_Langevin):
    """A Langevin proposal with the exact Fisher metric of each point, without Christoffel symbols.

    Args:
        step_size: ε.
    """

    def plan(self) -> Plan:
        return self._plan(lambda target, *_: Langevin(target))


@dataclass(frozen=True)
class RMMALA(_Langevin):
    """The Langevin proposal with Christoffel symbols, for at most 100 parameters.

    Args:
        step_size: ε.
    """

    def plan(self) -> Plan:
        plan = self._plan(lambda target, *_: ChristoffelLangevin(target))
        return replace(plan, forms_tensor="RMMALA")


@dataclass(frozen=True)
class _Hamiltonian(Sampler):
    step_size: float | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        checks.optional_step(self.step_size, self.steps)

    def _plan(self, dynamics: Proposal) -> Plan:
        if self.step_size is None:
            return Plan(dynamics, None, self.steps, acceptance=0.8)
        steps = self.steps or math.ceil(math.pi / 2 / self.step_size)
        return Plan(dynamics, self.step_size, steps, acceptance=0.8, starts_from_draw=False)


@dataclass(frozen=True)
class SimplifiedRMHMC(_Hamiltonian):
    """Leapfrog HMC with the metric of the MAP point, at two PDE solves per step.

    Args:
        step_size: ε.
        steps: Steps per draw. By default tuned with ε, or a quarter period for a given ε.
        metric, rank, oversampling, passes: As for `Laplace`; the defaults are the paper's.
    """

    metric: str = "low_rank"
    rank: int | None = 20
    _: KW_ONLY
    oversampling: int = 0
    passes: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.plan()  # checks the metric's settings

    def plan(self) -> Plan:
        plan = self._plan(lambda target, setup, gaussian: Leapfrog(target, gaussian, setup.rtol))
        recipe = MetricRecipe(self.metric, self.rank, self.oversampling, self.passes)
        return replace(plan, recipe=recipe)


@dataclass(frozen=True)
class RMHMC(_Hamiltonian):
    """Full RMHMC with the generalised leapfrog, for at most 100 parameters.

    Args:
        step_size, steps: As for `SimplifiedRMHMC`.
    """

    def plan(self) -> Plan:
        plan = self._plan(lambda target, *_: GeneralisedLeapfrog(target))
        return replace(plan, forms_tensor="RMHMC")

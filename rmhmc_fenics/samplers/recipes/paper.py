"""The paper's four samplers.

Given a step size, each does exactly what the paper says, starting at the MAP point. Without one,
it tunes the step in warm-up and starts each chain from a draw of the Laplace approximation.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace

from rmhmc_fenics.approximation.spectrum import MetricRecipe
from rmhmc_fenics.core import checks
from rmhmc_fenics.core.options import QUARTER_TURN, Options
from rmhmc_fenics.samplers.integrators.generalised_leapfrog import GeneralisedLeapfrog
from rmhmc_fenics.samplers.integrators.geometry import require_small
from rmhmc_fenics.samplers.integrators.langevin import ChristoffelLangevin, Langevin
from rmhmc_fenics.samplers.integrators.leapfrog import Leapfrog
from rmhmc_fenics.samplers.recipes.base import PAPERS_WARMUP, Recipe, Sampler

_LANGEVIN_ACCEPTANCE = 0.55  # near the best rate, 0.574 (Roberts and Rosenthal 1998)


def _options(step_size: float | None, steps: int | None) -> Options:
    if step_size is None:
        return Options(steps=steps)
    steps = steps or math.ceil(QUARTER_TURN / step_size)
    return Options(step_size=step_size, steps=steps, starts_from_draw=False, warmup=PAPERS_WARMUP)


@dataclass(frozen=True)
class _Langevin(Sampler):
    step_size: float | None = None

    def __post_init__(self) -> None:
        checks.optional_step(self.step_size)

    def _options(self) -> Options:
        return replace(_options(self.step_size, 1), acceptance=_LANGEVIN_ACCEPTANCE)


@dataclass(frozen=True)
class SimplifiedRMMALA(_Langevin):
    """A Langevin proposal with the exact Fisher metric of each point, without Christoffel symbols.

    Args:
        step_size: ε.
    """

    def recipe(self) -> Recipe:
        return Recipe(lambda target, _: Langevin(target), self._options())


@dataclass(frozen=True)
class RMMALA(_Langevin):
    """The Langevin proposal with Christoffel symbols, for at most 100 parameters.

    Args:
        step_size: ε.
    """

    def recipe(self) -> Recipe:
        return Recipe(lambda target, _: ChristoffelLangevin(target), self._options())

    def require_size(self, size: int) -> None:
        require_small("RMMALA", size)


@dataclass(frozen=True)
class _Hamiltonian(Sampler):
    step_size: float | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        checks.optional_step(self.step_size, self.steps)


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
        self.recipe()  # checks the metric's settings

    def recipe(self) -> Recipe:
        metric = MetricRecipe(self.metric, self.rank, self.oversampling, self.passes)
        return Recipe(Leapfrog, _options(self.step_size, self.steps), metric)


@dataclass(frozen=True)
class RMHMC(_Hamiltonian):
    """Full RMHMC with the generalised leapfrog, for at most 100 parameters.

    Args:
        step_size, steps: As for `SimplifiedRMHMC`.
    """

    def recipe(self) -> Recipe:
        options = _options(self.step_size, self.steps)
        return Recipe(lambda target, _: GeneralisedLeapfrog(target), options)

    def require_size(self, size: int) -> None:
        require_small("RMHMC", size)

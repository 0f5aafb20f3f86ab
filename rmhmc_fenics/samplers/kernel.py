"""The Markov transition that all samplers share: propose along the dynamics, then accept or not."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.noise import Noise
from rmhmc_fenics.samplers.dynamics import Dynamics, Phase, Site, trajectory


@dataclass(frozen=True)
class Transition:
    """Where one transition ended, and what happened in it."""

    site: Site
    accepted: bool
    chance: float
    energy: float
    step_size: float
    steps: int
    failure: Failure


def chance_of(start: Phase, end: Phase) -> float:
    """The Metropolis probability."""
    return math.exp(min(0.0, start.energy - end.energy))


def transition(
    dynamics: Dynamics,
    site: Site,
    noise: Noise,
    step_size: float,
    steps: int,
    survey: tuple[int, Callable[[Phase, Phase], None]] | None = None,
) -> Transition:
    """One transition. A step that fails is a rejection.

    Args:
        dynamics, site, noise, step_size, steps: What to do, and from where.
        survey: A number of steps to go on to, and a function that is shown the start and each
            phase. The steps past `steps` have no bearing on the transition.
    """
    start = dynamics.launch(site, noise)
    threshold = noise.uniform()
    reach, show = survey or (steps, lambda *_: None)
    end, taken, failure = None, 0, Failure.NONE
    try:
        for taken, phase in enumerate(trajectory(dynamics, start, step_size, max(steps, reach)), 1):
            show(start, phase)
            if taken == steps:
                end = phase
    except StepError as error:
        if end is None:
            taken, failure = taken + 1, error.kind
    chance = 0.0 if end is None else chance_of(start, end)
    kept = end if end is not None and threshold < chance else start
    return Transition(kept.site, kept is end, chance, kept.energy, step_size, taken, failure)

"""The Metropolis test of an integrator's trajectory, with retries at finer steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.samplers.integrators.dynamics import Dynamics, PhasePoint, State

# How far the energy may range along a trajectory before that is retried, or given up.
_ROUGH = 8.0  # an end this far above the start is accepted once in 3,000 times
_HOPELESS = 1000.0  # Stan's bound for a divergence
_REFINEMENT = 3  # of a retry's step, which cuts the energy's error nine times

type Survey = tuple[int, Callable[[PhasePoint, PhasePoint], None]]
"""A number of steps to go on to, and a function that is shown the start and each phase."""


@dataclass(frozen=True)
class Trajectory:
    """A trajectory's step size and steps, and how often it may be retried with finer ones."""

    size: float
    steps: int
    retries: int = 0


@dataclass(frozen=True)
class Transition:
    """Where one transition ended, and what happened in it.

    Attributes:
        chance: The acceptance probability of the first try.
        steps: The steps of all tries.
        failure: Why the last try failed, if it did.
    """

    state: State
    accepted: bool = False
    chance: float = 0.0
    energy: float = 0.0
    step_size: float = 0.0
    steps: int = 0
    failure: Failure = Failure.NONE


@dataclass(frozen=True)
class _Try:
    end: PhasePoint | None
    steps: int
    failure: Failure


def acceptance_probability(start: PhasePoint, end: PhasePoint | None) -> float:
    """Return the Metropolis probability of accepting a trajectory's end."""
    return 0.0 if end is None else math.exp(min(0.0, start.energy - end.energy))


def transition(
    dynamics: Dynamics,
    state: State,
    stream: RandomStream,
    trajectory: Trajectory,
    survey: Survey | None = None,
) -> Transition:
    """Make one transition. A trajectory that fails is a rejection, or is retried with finer steps.

    Retrying lets a chain in and out of sharply curved places that the usual step cannot handle. It
    keeps detailed balance because a retry counts only if the way back would have needed it too
    (delayed rejection: Green and Mira 2001).
    """
    start, threshold = dynamics.draw_momentum(state, stream), stream.uniform()
    tries = [_follow(dynamics, start, trajectory, 0, survey=survey)]
    while tries[-1].end is None and len(tries) <= trajectory.retries:
        tries.append(_follow(dynamics, start, trajectory, len(tries)))
    last, steps = tries[-1], sum(one.steps for one in tries)

    kept = (
        last.end
        if last.end is not None and threshold < acceptance_probability(start, last.end)
        else start
    )
    for level in range(len(tries) - 1):
        if kept is not start:
            way_back = _follow(dynamics, kept, trajectory, level, direction=-1)
            steps += way_back.steps
            kept = kept if way_back.end is None else start
    chance = acceptance_probability(start, tries[0].end)
    return Transition(
        kept.state, kept is not start, chance, kept.energy, trajectory.size, steps, last.failure
    )


def _follow(
    dynamics: Dynamics,
    start: PhasePoint,
    trajectory: Trajectory,
    level: int,
    direction: int = 1,
    survey: Survey | None = None,
) -> _Try:
    """Follow one trajectory. Whether it fails is the same in both directions."""
    size, steps = (
        direction * trajectory.size / _REFINEMENT**level,
        trajectory.steps * _REFINEMENT**level,
    )
    # A single step that is far too dear is an ordinary rejection, as in any random walk.
    limit = _ROUGH if level < trajectory.retries else _HOPELESS if steps > 1 else math.inf
    reach, show = survey or (steps, lambda *_: None)
    phase, end, low, high = start, None, start.energy, start.energy
    for taken in range(1, max(steps, reach) + 1):
        try:
            phase = (dynamics.step if taken == steps else dynamics.guided_step)(phase, size)
            low, high = min(low, phase.energy), max(high, phase.energy)
            if not math.isfinite(phase.energy):
                raise StepError("The energy is not finite.", Failure.OVERFLOW)
            if high - low > limit:
                raise StepError("The trajectory diverged.", Failure.DIVERGED)
        except StepError as error:
            return _Try(end, taken, error.kind if end is None else Failure.NONE)
        show(start, phase)
        end = phase if taken == steps else end
    return _Try(end, taken, Failure.NONE)

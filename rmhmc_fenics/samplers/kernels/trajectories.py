"""The kernel that all samplers share: a trajectory of the integrator, and a Metropolis test."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.samplers.integrators.dynamics import Dynamics, PhasePoint, State
from rmhmc_fenics.samplers.kernels.jumps import keeps_choice
from rmhmc_fenics.samplers.kernels.kernel import ChainState, Context, Move

# How far the energy may range along a trajectory before that is retried, or given up.
_ROUGH = 8.0  # an end this far above the start is accepted once in 3,000 times
_HOPELESS = 1000.0  # Stan's bound for a divergence
_REFINEMENT = 3  # of a retry's step, which cuts the energy's error nine times
REACH = 2.0  # a survey goes on to this many present lengths, so a window can double the length


@dataclass(frozen=True)
class Trajectory:
    """A trajectory's step size and steps, and how often it may be retried with finer ones.

    If `reach` is positive, its first try goes on to that many steps, to survey other lengths.
    """

    size: float
    steps: int
    retries: int = 0
    reach: int = 0


@dataclass(frozen=True)
class Transition:
    """Where one transition ended, and what happened in it.

    Attributes:
        chance: The acceptance probability of the first try.
        steps: The steps of all tries.
        failure: Why the last try failed, if it did.
        survey: After each step of a survey, the acceptance probability and the watched values.
    """

    state: State
    accepted: bool = False
    chance: float = 0.0
    energy: float = 0.0
    step_size: float = 0.0
    steps: int = 0
    failure: Failure = Failure.NONE
    survey: Sequence[tuple[float, np.ndarray]] = ()


class _Try(NamedTuple):
    end: PhasePoint | None
    steps: int
    failure: Failure
    survey: Sequence[tuple[float, np.ndarray]] = ()


def acceptance_probability(start: PhasePoint, end: PhasePoint | None) -> float:
    """Return the Metropolis probability of accepting a trajectory's end."""
    return 0.0 if end is None else math.exp(min(0.0, start.energy - end.energy))


def transition(
    dynamics: Dynamics, state: State, stream: RandomStream, trajectory: Trajectory
) -> Transition:
    """Make one transition. A trajectory that fails is a rejection, or is retried with finer steps.

    Retrying lets a chain in and out of sharply curved places that the usual step cannot handle. It
    keeps detailed balance because a retry counts only if the way back would have needed it too
    (delayed rejection: Green and Mira 2001).
    """
    start, threshold = dynamics.draw_momentum(state, stream), stream.uniform()
    tries = [_follow(dynamics, start, trajectory, 0)]
    while tries[-1].end is None and len(tries) <= trajectory.retries:
        tries.append(_follow(dynamics, start, trajectory, len(tries)))
    last, steps = tries[-1], sum(one.steps for one in tries)

    kept = last.end if last.end and threshold < acceptance_probability(start, last.end) else start
    for level in range(len(tries) - 1):
        if kept is not start:
            way_back = _follow(dynamics, kept, trajectory, level, direction=-1)
            steps += way_back.steps
            kept = kept if way_back.end is None else start
    tested = kept is not start, acceptance_probability(start, tries[0].end), kept.energy
    return Transition(kept.state, *tested, trajectory.size, steps, last.failure, tries[0].survey)


def _follow(
    dynamics: Dynamics, start: PhasePoint, trajectory: Trajectory, level: int, direction: int = 1
) -> _Try:
    """Follow one trajectory. Whether it fails is the same in both directions."""
    size = direction * trajectory.size / _REFINEMENT**level
    steps = trajectory.steps * _REFINEMENT**level
    # A single step that is far too dear is an ordinary rejection, as in any random walk.
    limit = _ROUGH if level < trajectory.retries else _HOPELESS if steps > 1 else math.inf
    reach, survey = trajectory.reach * (level == 0 < direction), list[tuple[float, np.ndarray]]()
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
            return _Try(end, taken, error.kind if end is None else Failure.NONE, survey)
        if reach:
            survey.append((acceptance_probability(start, phase), phase.state.point.watched()))
        end = phase if taken == steps else end
    return _Try(end, taken, Failure.NONE, survey)


@dataclass(frozen=True)
class TrajectoryMove(Move):
    """The result of a trajectory, with all that was seen on the way.

    Attributes:
        is_typical: Whether it used the nearest mode's integrator. Another's says nothing of tuning.
        evaluations: The forward solves that it took.
    """

    start: ChainState
    trajectory: Trajectory
    transition: Transition
    is_typical: bool
    evaluations: int


def follow_trajectory(start: ChainState, context: Context) -> Move:
    """Draw a momentum, follow a trajectory of about the tuned length, and accept its end or not."""
    tuning, trajectory, target = context.tuning, _trajectory(context), start.point.target
    is_typical = context.proposals.mixture.nearest(start.point) == start.mode
    if is_typical and context.window and context.window.surveys:
        reach = tuning.steps_for(trajectory.size, REACH * tuning.length)
        trajectory = replace(trajectory, reach=reach)
    before = target.evaluations
    result = transition(start.dynamics, start.local, context.stream, trajectory)
    if not keeps_choice(start.mode, start.point, result.state.point, context):
        result = replace(result, state=start.local, accepted=False)
    if not is_typical:
        result = replace(result, failure=Failure.NONE)
    end = ChainState(start.mode, start.gaussian, start.dynamics, result.state)
    return TrajectoryMove(end, start, trajectory, result, is_typical, target.evaluations - before)


def _trajectory(context: Context) -> Trajectory:
    """Choose the step and the number of steps. What is tuned varies a little from draw to draw."""
    options, tuning, stream = context.proposals.options, context.tuning, context.stream
    step, span = options.step_size or tuning.step.step, tuning.length
    if options.steps is None:
        span *= stream.uniform(1 - options.length_jitter, 1 + options.length_jitter)
    if options.step_size is None and options.steps != 1:
        # Among one or two steps, jitter would only make some draws take one too few or many.
        share = 1.0 if options.steps else max(1 - 2 * step / tuning.length, 0.0)
        step *= stream.uniform(1 - options.step_jitter * share, 1 + options.step_jitter * share)
    steps = options.steps or tuning.steps_for(step, span)
    if options.step_size is None and options.steps is None and steps < tuning.most_steps:
        step = span / steps  # with few steps, rounding would miss the length by far
    return Trajectory(step, steps, options.retries)

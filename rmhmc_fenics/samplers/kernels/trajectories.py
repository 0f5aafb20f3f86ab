"""The kernel that all samplers share: a trajectory of the integrator, and a Metropolis test."""

from dataclasses import dataclass, replace

import numpy as np

from rmhmc_fenics.core.errors import Failure
from rmhmc_fenics.samplers.integrators.dynamics import PhasePoint
from rmhmc_fenics.samplers.kernels import metropolis
from rmhmc_fenics.samplers.kernels.jumps import keeps_choice
from rmhmc_fenics.samplers.kernels.kernel import ChainState, Context, Move

REACH = 2.0  # a survey goes on to this many present lengths, so a window can double the length


@dataclass(frozen=True)
class TrajectoryMove(Move):
    """The result of a trajectory, with all that was seen on the way.

    Attributes:
        is_typical: Whether it used the nearest mode's integrator. Another's says nothing of tuning.
        survey: After each step of a survey, the acceptance probability and the watched values.
        evaluations: The forward solves that it took.
    """

    start: ChainState
    trajectory: metropolis.Trajectory
    transition: metropolis.Transition
    is_typical: bool
    survey: list[tuple[float, np.ndarray]] | None
    evaluations: int


def follow_trajectory(start: ChainState, context: Context) -> Move:
    """Draw a momentum, follow a trajectory of about the tuned length, and accept its end or not."""
    tuning, trajectory, target = context.tuning, _trajectory(context), start.point.target
    is_typical = context.proposals.mixture.nearest(start.point) == start.mode
    seen: list[tuple[float, np.ndarray]] = []

    def note(first: PhasePoint, phase: PhasePoint) -> None:
        seen.append((metropolis.acceptance_probability(first, phase), phase.state.point.watched()))

    survey, before = None, target.evaluations
    if is_typical and context.window and context.window.surveys:
        survey = tuning.steps_for(trajectory.size, REACH * tuning.length), note
    result = metropolis.transition(start.dynamics, start.local, context.stream, trajectory, survey)
    if not keeps_choice(start.mode, start.point, result.state.point, context):
        result = replace(result, state=start.local, accepted=False)
    if not is_typical:
        result = replace(result, failure=Failure.NONE)
    end = ChainState(start.mode, start.gaussian, start.dynamics, result.state)
    work = target.evaluations - before
    return TrajectoryMove(end, start, trajectory, result, is_typical, survey and seen, work)


def _trajectory(context: Context) -> metropolis.Trajectory:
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
    return metropolis.Trajectory(step, steps, options.retries)

"""The kernel that moves the hyperparameters between two trajectories, which hold them fixed.

Two moves are interwoven (Yu and Meng 2011). The first carries z along with the hyperparameters, so
that it crosses the funnels and ridges that tie the two together. It is only as good as the
linearised problem. The second keeps z and redraws the noise's, which needs no such help.
"""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.approximation.conditional import Rescaling
from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.marginal import Marginal, Potential, marginal_potential
from rmhmc_fenics.approximation.slices import sliced, steps_for, swept
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point, Target
from rmhmc_fenics.samplers.kernels.jumps import keeps_choice
from rmhmc_fenics.samplers.kernels.kernel import ChainState, Context, Move
from rmhmc_fenics.samplers.kernels.straightening import Straightening


@dataclass(frozen=True)
class HyperparameterMove(Move):
    """The result of both moves, with the mean acceptance probability of those that carry z."""

    chance: float


def move_hyperparameters(state: ChainState, context: Context) -> Move:
    """Move the hyperparameters together with z, and then those of the noise given z."""
    if not (inferred := state.point.target.hyperparameters):
        return Move(state)
    gaussian = context.proposals.mixture.modes[state.mode]
    point, coordinates, chances = state.point, state.local.coordinates(), []
    # The noise's scores have a move of their own too, so only a prior's need many of these.
    carries = int(bool(gaussian.conditionals)) if inferred.of_noise.all() else _repeats(context)
    order = [True] * carries + [False] * bool(inferred.of_noise.any())
    for is_carried in context.either_way(order):
        if is_carried:
            end, place, chance = _carried(point, coordinates, gaussian, context)
            chances.append(chance)
        else:
            end, place = _redrawn(point, context.stream), coordinates
        if keeps_choice(state.mode, point, end, context):
            point, coordinates = end, place
    if point is not state.point:
        state = context.proposals.moved(state, state.mode, point, coordinates)
    return HyperparameterMove(state, float(np.mean(chances))) if chances else Move(state)


def _repeats(context: Context) -> int:
    """Return the short moves that go as far as a whole one, but at most a trajectory's steps."""
    tuning, options = context.tuning, context.proposals.options
    steps = options.steps or tuning.steps_for(options.step_size or tuning.step.step, tuning.length)
    return min(round(1 / tuning.hyperparameter_step.step**2), steps)


def _carried(
    start: Point, coordinates: PETSc.Vec, gaussian: LocalGaussian, context: Context
) -> tuple[Point, PETSc.Vec, float]:
    """Make a Metropolis move of the scores and z together.

    The scores walk on their marginal in the linearised problem, and z keeps its place within its
    Gaussian there. Unless directions are lifted, that takes one PDE solve.
    """
    potential, before = marginal_potential(gaussian.conditionals, start.target), start.target.scores
    target = start.target.given(_walked(potential, before, gaussian.marginal, context))
    threshold, lifted = context.stream.uniform(), context.tuning.lifted
    try:
        if lifted and not target.hyperparameters.of_noise.all():
            end, moved, log_determinant = _along_sheet(start, target, gaussian, lifted)
        else:
            old, new = gaussian.given(start.target).rescaling, gaussian.given(target).rescaling
            moved = target.layout.vector(new.apply(old.inverse().apply(coordinates.array_r)))
            end = target.at(gaussian.given(target).shear.apply(moved)[0])
            log_determinant = new.log_determinant - old.log_determinant
    except StepError:
        return start, coordinates, 0.0
    gain = start.joint_potential - end.joint_potential + log_determinant
    gain += potential(target.scores) - potential(before)
    chance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))
    return (end, moved, chance) if threshold < chance else (start, coordinates, chance)


def _walked(
    potential: Potential, scores: np.ndarray, marginal: Marginal, context: Context
) -> np.ndarray:
    """Walk on the marginal. A step under 1 ties the walk to a random point near its start."""
    step, stream = context.tuning.hyperparameter_step.step, context.stream
    tension = math.sqrt(1 / step**2 - 1)
    anchor = tension * marginal.standardised(scores) + stream.normal(len(scores))

    def tied(trial: np.ndarray) -> float:
        return (
            potential(trial) + np.square(tension * marginal.standardised(trial) - anchor).sum() / 2
        )

    guess = Marginal(marginal.placed(step**2 * tension * anchor), step * marginal.spread)
    return sliced(tied, scores, guess, math.ceil(step**2 * steps_for(len(scores))), stream)


def _along_sheet(
    start: Point, target: Target, gaussian: LocalGaussian, lifted: int
) -> tuple[Point, PETSc.Vec, float]:
    """Carry a point by its lifted readings' true values, for about the cost of a lifted step."""
    conditionals = gaussian.conditionals
    assert conditionals is not None
    old, new = (Straightening(t, conditionals.at(t), lifted) for t in (start.target, target))
    log_determinant = Rescaling(old.gaussian, new.gaussian).log_determinant
    log_determinant += old.log_determinant(start)
    end = old.carried(start, new)
    return end, end.position, log_determinant - new.log_determinant(end)


def _redrawn(point: Point, stream: RandomStream) -> Point:
    """Draw each of the noise's scores given z, for no PDE solve."""
    target, last = point.target, point

    def potential(scores: np.ndarray) -> float:
        nonlocal last
        try:
            if not np.array_equal(scores, last.target.scores):
                last = point.on(target.given(scores))
        except StepError:
            return math.inf
        return last.joint_potential

    places = np.flatnonzero(target.hyperparameters.of_noise)
    potential(swept(potential, target.scores, places, stream))
    return last

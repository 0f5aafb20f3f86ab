"""The kernel that moves the hyperparameters between two trajectories, which hold them fixed.

Two moves are interwoven (Yu and Meng 2011). The first carries z along with the hyperparameters, so
that it crosses the funnels and ridges that tie the two together. It is only as good as the
linearised problem. The second keeps z and redraws the noise's, which needs no such help.
"""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.marginal import Marginal, marginal_potential
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point
from rmhmc_fenics.samplers.kernels.jumps import keeps_choice
from rmhmc_fenics.samplers.kernels.kernel import ChainState, Context, Move
from rmhmc_fenics.samplers.kernels.slices import sliced

_MOST_STEPS = 40  # on the marginal; more would cost as much as a trajectory in time does


@dataclass(frozen=True)
class HyperparameterMove(Move):
    """The result of both moves, with the acceptance probability of the one that carries z."""

    chance: float


def move_hyperparameters(state: ChainState, context: Context) -> Move:
    """Move the hyperparameters together with z, and then those of the noise given z."""
    if not (inferred := state.point.target.hyperparameters):
        return Move(state)
    gaussian = context.proposals.mixture.modes[state.mode]
    point, coordinates, chance = state.point, state.local.coordinates(), None
    if gaussian.conditionals or not inferred.of_noise.all():
        end, place, chance = _carried(point, coordinates, gaussian, context)
        if keeps_choice(state.mode, point, end, context):
            point, coordinates = end, place
    if inferred.of_noise.any():
        redrawn = _redrawn(point, gaussian.marginal, context.stream)
        point = redrawn if keeps_choice(state.mode, point, redrawn, context) else point
    if point is not state.point:
        state = context.proposals.moved(state, state.mode, point, coordinates)
    return Move(state) if chance is None else HyperparameterMove(state, chance)


def _carried(
    start: Point, coordinates: PETSc.Vec, gaussian: LocalGaussian, context: Context
) -> tuple[Point, PETSc.Vec, float]:
    """Make a Metropolis move of the scores and z together, for one PDE solve.

    The scores walk on their marginal in the linearised problem, and z keeps its place within its
    Gaussian there. At a step under 1 the walk is tethered to a random point near its start.
    """
    marginal, stream, before = gaussian.marginal, context.stream, start.target.scores
    step, threshold = context.tuning.hyperparameter_step.step, stream.uniform()
    potential, tension = marginal_potential(gaussian.conditionals, start.target), 1 / step**2 - 1
    anchor = math.sqrt(tension) * marginal.standardised(before) + stream.normal(len(before))
    known: dict[bytes, float] = {}

    def tethered(scores: np.ndarray) -> float:
        known[scores.tobytes()] = found = potential(scores)
        return (
            found + np.square(math.sqrt(tension) * marginal.standardised(scores) - anchor).sum() / 2
        )

    centre = marginal.placed(step**2 * math.sqrt(tension) * anchor)
    guess, steps = Marginal(centre, step * marginal.spread), min(len(before) ** 2 + 1, _MOST_STEPS)
    target = start.target.given(after := sliced(tethered, before, guess, steps, stream))
    try:
        old, new = gaussian.given(start.target).rescaling, gaussian.given(target).rescaling
        moved = target.layout.vector(new.apply(old.inverse().apply(coordinates.array_r)))
        end = target.at(gaussian.given(target).shear.apply(moved)[0])
    except StepError:
        return start, coordinates, 0.0
    gain = start.joint_potential - old.log_determinant - known[before.tobytes()]
    gain -= end.joint_potential - new.log_determinant - known[after.tobytes()]
    chance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))
    return (end, moved, chance) if threshold < chance else (start, coordinates, chance)


def _redrawn(point: Point, marginal: Marginal, stream: RandomStream) -> Point:
    """Draw the noise's scores given z, for no PDE solve."""
    target, places, last = (
        point.target,
        np.flatnonzero(point.target.hyperparameters.of_noise),
        point,
    )

    def potential(own: np.ndarray) -> float:
        nonlocal last
        scores = target.scores.copy()
        scores[places] = own
        try:
            if not np.array_equal(scores, last.target.scores):
                last = point.on(target.given(scores))
        except StepError:
            return math.inf
        return last.joint_potential

    guess = marginal.of_some(places)
    potential(sliced(potential, target.scores[places], guess, len(places), stream))
    return last

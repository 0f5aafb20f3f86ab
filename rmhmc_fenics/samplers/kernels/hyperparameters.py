"""The kernel that moves the hyperparameters between two trajectories, which hold them fixed.

Two moves are interwoven (Yu and Meng 2011). One keeps z, and does well when the unknowns leave many
readings unexplained. The other rescales z with the noise, and does well when they can fit every
reading, where the first would crawl along a funnel.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point, Target
from rmhmc_fenics.samplers.kernels.jumps import keeps_choice
from rmhmc_fenics.samplers.kernels.kernel import ChainState, Context, Move

_TAILS = 0.5  # proposals are sinh(this · a normal number), so that they reach skewed marginals
_MOST_SHRINKS = 200  # each about halves the slice, so only a density that is NaN needs them all
_SLICE = 6.0  # the first width of a slice, which spans the prior's bulk
_NUDGE = 0.1  # of a score, for the slope of the ridge

type Potential = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class HyperparameterMove(Move):
    """The result of both moves, with the acceptance probability of the one that rescales z."""

    chance: float


def move_hyperparameters(state: ChainState, context: Context) -> Move:
    """Move the hyperparameters together with z, and then given z."""
    if not state.point.target.hyperparameters:
        return Move(state)
    gaussian = context.proposals.mixture.modes[state.mode]
    point, coordinates, chance = state.point, state.local.coordinates(), None
    if gaussian.sets:
        end, place, chance = _rescaled(point, coordinates, gaussian, context)
        if keeps_choice(state.mode, point, end, context):
            point, coordinates = end, place
    if keeps_choice(state.mode, point, redrawn := _redrawn(point, gaussian, context), context):
        point = redrawn
    state = context.proposals.moved(state, state.mode, point, coordinates)
    return Move(state) if chance is None else HyperparameterMove(state, chance)


def _rescaled(
    start: Point, coordinates: PETSc.Vec, gaussian: LocalGaussian, context: Context
) -> tuple[Point, PETSc.Vec, float]:
    """Make a Metropolis move of the scores and z together, for one PDE solve.

    At a step of 1, the scores are drawn anew from about their marginal.
    """
    means, spreads, stream = gaussian.score_means, gaussian.score_spreads, context.stream
    step, threshold = context.tuning.hyperparameter_step.step, stream.uniform()
    before = np.arcsinh(_TAILS * (start.target.scores - means) / spreads) / _TAILS
    after = math.sqrt(1 - step**2) * before + step * stream.normal(len(means))
    target = start.target.given(means + spreads * np.sinh(_TAILS * after) / _TAILS)
    old, new = gaussian.given(start.target).rescaling, gaussian.given(target).rescaling
    moved = target.layout.vector(new.apply(old.undo(coordinates.array_r)))
    try:
        end = target.at(gaussian.shear.apply(moved)[0])
    except StepError:
        return start, coordinates, 0.0

    def energy(point: Point, log_determinant: float, normals: np.ndarray) -> float:
        proposal = normals @ normals / 2 + np.log(np.cosh(_TAILS * normals)).sum()
        return point.joint_potential - log_determinant - proposal

    gain = energy(start, old.log_determinant, before) - energy(end, new.log_determinant, after)
    chance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))
    return (end, moved, chance) if threshold < chance else (start, coordinates, chance)


def _redrawn(point: Point, gaussian: LocalGaussian, context: Context) -> Point:
    """Draw each score given z, by slice sampling. Those of the noise need no PDE solve."""
    target, stream, scores = point.target, context.stream, point.target.scores
    last = point

    def potential(trial: np.ndarray) -> float:
        nonlocal last
        try:
            if not np.array_equal(trial, last.target.scores):
                last = last.on(target.given(trial))
        except StepError:
            return math.inf
        return last.joint_potential

    # Among several modes the sweep faces a further test, so it must be reversible as a whole.
    is_backwards = len(context.proposals.mixture.modes) > 1 and stream.uniform() < 0.5
    for place in range(len(scores))[:: -1 if is_backwards else 1]:
        if target.hyperparameters[place].is_level:
            scores = _on_ellipse(potential, scores, place, stream)
        else:
            scores = _on_line(potential, scores, _ridge(target, gaussian.scores, place), stream)
    potential(scores)
    return last


def _ridge(target: Target, usual: np.ndarray, place: int) -> np.ndarray:
    """Return the direction in which one score changes, and its set's level keeps the width.

    The readings fix that width, and leave a longer correlation time to go with a higher level.
    """
    units, owner = np.eye(len(usual)), target.hyperparameters[place].owner
    if (level := target.hyperparameters.level_of(owner)) is None:
        return units[place]
    trials = usual, usual + _NUDGE * units[place], usual + _NUDGE * units[level]
    width, *nudged = (target.given(scores).widths[int(owner)] for scores in trials)
    by_score, by_level = np.log(np.divide(nudged, width))
    direction = units[place] - units[level] * by_score / max(by_level, 1e-12)
    return direction / np.linalg.norm(direction)


def _on_ellipse(
    potential: Potential, scores: np.ndarray, place: int, stream: RandomStream
) -> np.ndarray:
    """Draw one score by elliptical slice sampling (Murray et al. 2010)."""
    ceiling = potential(scores) - scores[place] ** 2 / 2 - math.log1p(-stream.uniform())
    (other,), angle = stream.normal(1), stream.uniform(0, 2 * math.pi)
    low, high = angle - 2 * math.pi, angle
    for _ in range(_MOST_SHRINKS):
        trial = scores.copy()
        trial[place] = scores[place] * math.cos(angle) + other * math.sin(angle)
        if potential(trial) - trial[place] ** 2 / 2 <= ceiling:
            return trial
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = stream.uniform(low, high)
    return scores


def _on_line(
    potential: Potential, scores: np.ndarray, direction: np.ndarray, stream: RandomStream
) -> np.ndarray:
    """Draw along a line by slice sampling with shrinkage (Neal 2003)."""
    ceiling = potential(scores) - math.log1p(-stream.uniform())
    high = stream.uniform(0, _SLICE)
    low = high - _SLICE
    for _ in range(_MOST_SHRINKS):
        distance = stream.uniform(low, high)
        if potential(trial := scores + distance * direction) <= ceiling:
            return trial
        low, high = (distance, high) if distance < 0 else (low, distance)
    return scores

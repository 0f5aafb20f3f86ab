"""Moving the inferred noise levels between two trajectories, which hold them fixed.

Two moves are interwoven (Yu and Meng 2011). One keeps the unknowns, and does well when they leave
many readings unexplained. The other rescales the unknowns with the level, and does well when they
can fit every reading, where the first would crawl along a funnel.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.model.readings.data import Data, Levels
from rmhmc_fenics.model.readings.noise import NOISE_STD
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.samplers.approximation.rescaling import Rescaling
from rmhmc_fenics.samplers.approximation.setup import Setup

ACCEPTANCE = 0.4
"""What the step of `rescaled` is tuned to."""

_TAILS = 0.5  # proposals are sinh(this · a normal number), so that they reach skewed marginals
_MOST_SHRINKS = 200
_SLICE = 6.0
_NUDGE = 0.1

type Potential = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class NoiseMove:
    """Where a move ended, in the dynamics' variables too, and its acceptance probability."""

    point: Point
    coordinates: PETSc.Vec
    chance: float


def rescaled(
    target: Target, setup: Setup, start: NoiseMove, step: float, stream: RandomStream
) -> NoiseMove:
    """A Metropolis move of the levels and the unknowns together. One PDE solve.

    Args:
        step: At 1, the levels are drawn anew from about their marginal.
    """
    assert setup.linearised is not None
    data, (means, spreads) = target.data, setup.linearised.score_moments
    levels, threshold = start.point.levels, stream.uniform()
    before = np.arcsinh(_TAILS * (levels.scores - means) / spreads) / _TAILS
    after = math.sqrt(1 - step**2) * before + step * stream.normal(len(means))
    proposed = data.levels(means + spreads * np.sinh(_TAILS * after) / _TAILS)
    old, new = Rescaling(setup, levels), Rescaling(setup, proposed)
    coordinates = target.layout.vector(new.apply(old.undo(start.coordinates.array_r)))
    try:
        point = target.given(proposed).at(setup.shear.apply(coordinates)[0])
    except StepError:
        return NoiseMove(start.point, start.coordinates, 0.0)

    def energy(point: Point, rescaling: Rescaling, normals: np.ndarray) -> float:
        proposal = normals @ normals / 2 + np.log(np.cosh(_TAILS * normals)).sum()
        posterior = point.potential + data.level_potential(point.levels)
        return posterior - rescaling.log_determinant - proposal

    gain = energy(start.point, old, before) - energy(point, new, after)
    chance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))
    if threshold < chance:
        return NoiseMove(point, coordinates, chance)
    return NoiseMove(start.point, start.coordinates, chance)


def redrawn(
    data: Data, point: Point, stream: RandomStream, usual: Levels, reversible: bool
) -> Levels:
    """The noise given the unknowns, by slice sampling. No PDE solve.

    Args:
        usual: Fixed levels, at which the direction of a correlation time's move is found.
        reversible: Whether the move must be so as a whole. It then goes either way through them.
    """
    scores = point.levels.scores.copy()
    order = list(enumerate(data.roles))
    for place, (name, index) in order[:: -1 if reversible and stream.uniform() < 0.5 else 1]:

        def potential(trial: np.ndarray, index: int = index) -> float:
            return data.set_potential(index, point.prediction, data.levels(trial))

        if name == NOISE_STD:
            scores = _on_ellipse(potential, scores, place, stream)
        else:
            scores = _on_line(potential, scores, _ridge(data, usual, place, index), stream)
    return data.levels(scores)


def _ridge(data: Data, usual: Levels, place: int, index: int) -> np.ndarray:
    """The readings fix a width, and leave a longer correlation time to go with a higher level."""
    direction = np.eye(len(usual.scores))[place]
    if (NOISE_STD, index) in data.roles:
        level = np.eye(len(direction))[data.roles.index((NOISE_STD, index))]
        by_time, by_level = (
            np.log(data.levels(usual.scores + _NUDGE * unit).widths[index] / usual.widths[index])
            for unit in (direction, level)
        )
        direction = direction - level * by_time / max(by_level, 1e-12)
    return direction / np.linalg.norm(direction)


def _on_ellipse(
    potential: Potential, scores: np.ndarray, place: int, stream: RandomStream
) -> np.ndarray:
    """Elliptical slice sampling of one score (Murray et al. 2010)."""
    ceiling, (other,) = potential(scores) - math.log1p(-stream.uniform()), stream.normal(1)
    angle, trial = stream.uniform(0, 2 * math.pi), scores.copy()
    low, high = angle - 2 * math.pi, angle
    for _ in range(_MOST_SHRINKS):
        trial[place] = scores[place] * math.cos(angle) + other * math.sin(angle)
        if potential(trial) <= ceiling:
            return trial
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = stream.uniform(low, high)
    return scores


def _on_line(
    potential: Potential, scores: np.ndarray, direction: np.ndarray, stream: RandomStream
) -> np.ndarray:
    """Slice sampling with shrinkage (Neal 2003)."""
    ceiling = potential(scores) + scores @ scores / 2 - math.log1p(-stream.uniform())
    high = stream.uniform(0, _SLICE)
    low = high - _SLICE
    for _ in range(_MOST_SHRINKS):
        distance = stream.uniform(low, high)
        trial = scores + distance * direction
        if potential(trial) + trial @ trial / 2 <= ceiling:
            return trial
        low, high = (distance, high) if distance < 0 else (low, distance)
    return scores

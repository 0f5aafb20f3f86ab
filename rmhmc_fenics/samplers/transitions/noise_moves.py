"""Moving the inferred noise levels between two trajectories, which hold them fixed.

Two moves are interwoven (Yu and Meng 2011). One keeps the unknowns, and does well when they leave
many readings unexplained. The other rescales the unknowns with the level, and does well when they
can fit every reading, where the first would crawl along a funnel.
"""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.model.data import Data, Levels
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.samplers.approximation.rescaling import Rescaling
from rmhmc_fenics.samplers.approximation.setup import Setup

ACCEPTANCE = 0.4
"""What the step of `rescaled` is tuned to."""

_TAILS = 0.5  # proposals are sinh(this · a normal number), so that they reach skewed marginals
_MOST_SHRINKS = 200


@dataclass(frozen=True)
class Moved:
    """Where a move ended, in the dynamics' variables too, and its acceptance probability."""

    point: Point
    coordinates: PETSc.Vec
    chance: float


def rescaled(
    target: Target, setup: Setup, start: Moved, step: float, stream: RandomStream
) -> Moved:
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
        return Moved(start.point, start.coordinates, 0.0)

    def energy(point: Point, rescaling: Rescaling, normals: np.ndarray) -> float:
        proposal = normals @ normals / 2 + np.log(np.cosh(_TAILS * normals)).sum()
        posterior = point.potential + data.level_potential(point.levels)
        return posterior - rescaling.log_determinant - proposal

    gain = energy(start.point, old, before) - energy(point, new, after)
    chance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))
    if threshold < chance:
        return Moved(point, coordinates, chance)
    return Moved(start.point, start.coordinates, chance)


def redrawn(data: Data, point: Point, stream: RandomStream) -> Levels:
    """Each level given the unknowns, by elliptical slice sampling (Murray et al. 2010)."""
    scores = point.levels.scores.copy()
    for place, index in enumerate(data.inferred):
        scores[place] = _sliced(data, index, point.prediction, scores[place], stream)
    return data.levels(scores)


def _sliced(
    data: Data, index: int, prediction: np.ndarray, score: float, stream: RandomStream
) -> float:
    noise, errors = data.noises[index], data.errors(index, prediction)

    def potential(score: float) -> float:
        assert noise.prior is not None
        level = noise.prior.at(score)[0]
        return noise.squares(errors / level).sum() / 2 + len(errors) * np.log(level)

    ceiling, (other,) = potential(score) - math.log1p(-stream.uniform()), stream.normal(1)
    angle = stream.uniform(0, 2 * math.pi)
    low, high = angle - 2 * math.pi, angle
    for _ in range(_MOST_SHRINKS):
        trial = score * math.cos(angle) + other * math.sin(angle)
        if potential(trial) <= ceiling:
            return trial
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = stream.uniform(low, high)
    return score

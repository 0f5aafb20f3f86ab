"""Moving between modes, and choosing whose dynamics to use.

The choice is random, and favours the nearest mode. A move that changes which is nearest also passes
a Metropolis test for the chance of the same choice on the way back.
"""

import math

import numpy as np

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.samplers.approximation.mixture import Mixture

_AT_RANDOM = 0.15


def nearest(mixture: Mixture, point: Point) -> int:
    """The mode that a point belongs to."""
    return mixture.nearest(point.position.array_r, point.levels)


def chosen(mixture: Mixture, point: Point, stream: RandomStream) -> int:
    """A mode, drawn given the point."""
    at_random, index = (
        stream.uniform() < _AT_RANDOM,
        int(stream.uniform(0, len(mixture.components))),
    )
    return index if at_random else nearest(mixture, point)


def chance_of_choice(mixture: Mixture, point: Point, index: int) -> float:
    """That `chosen` gives this mode."""
    return _AT_RANDOM / len(mixture.components) + (1 - _AT_RANDOM) * (
        nearest(mixture, point) == index
    )


def keeps_choice(
    mixture: Mixture, index: int, start: Point, end: Point, stream: RandomStream
) -> bool:
    """The further test of a reversible move that was made with this mode's dynamics."""
    if len(mixture.components) == 1:
        return True
    before, after = (chance_of_choice(mixture, point, index) for point in (start, end))
    return stream.uniform() * before < after


def jump(
    target: Target, mixture: Mixture, start: Point, stream: RandomStream
) -> tuple[Point, int, float]:
    """Carry the point from one mode's Gaussian to another's, mirrored or not. One PDE solve.

    Returns where it ends, the mode that was proposed, and the acceptance probability.
    """
    count, here = len(mixture.components), chosen(mixture, start, stream)
    there = (here + 1 + int(stream.uniform(0, count - 1))) % count
    sign, threshold = math.copysign(1.0, stream.uniform(-1, 1)), stream.uniform()
    source, goal = mixture.components[here], mixture.components[there]
    normals, of_levels = source.standardised(start.position.array_r, start.levels)
    place, levels = goal.placed(sign * normals, of_levels)
    try:
        end = target.given(levels).at(target.layout.vector(place))
    except StepError:
        return start, there, 0.0

    def energy(point: Point, index: int) -> float:
        posterior = point.potential + target.data.level_potential(point.levels)
        volume = mixture.components[index].log_volume(point.levels)
        return posterior - volume - math.log(chance_of_choice(mixture, point, index))

    chance = float(np.nan_to_num(np.exp(min(energy(start, here) - energy(end, there), 0.0))))
    return end if threshold < chance else start, there, chance

"""The kernel that jumps between modes, and the choice of whose integrator to use.

The choice is random, and favours the nearest mode. A move that changes which is nearest also passes
a Metropolis test for the chance of the same choice on the way back.
"""

import math
from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.target import Point
from rmhmc_fenics.samplers.kernels.kernel import ChainState, Context, Move


@dataclass(frozen=True)
class Jumps(Move):
    """The result of some jumps, with each one's goal and its acceptance probability."""

    tries: list[tuple[int, float]]


def jump_between_modes(state: ChainState, context: Context) -> Move:
    """Try a jump for each other mode, and then choose a mode for the kernels that follow."""
    point, tries = state.point, []
    for _ in context.proposals.mixture.modes[1:]:
        point, goal, chance = _jump(point, context)
        tries.append((goal, chance))
    mode = _chosen(point, context) if tries else state.mode
    if mode != state.mode or point is not state.point:
        state = context.proposals.moved(state, mode, point, point.position)
    return Jumps(state, tries)


def keeps_choice(mode: int, start: Point, end: Point, context: Context) -> bool:
    """Make the further test of a reversible move that was shaped by this mode's Gaussian."""
    if len(context.proposals.mixture.modes) == 1:
        return True
    before, after = (_chance_of_choice(point, mode, context) for point in (start, end))
    return context.stream.uniform() * before < after


def _chosen(point: Point, context: Context) -> int:
    mixture, stream = context.proposals.mixture, context.stream
    at_random = stream.uniform() < context.proposals.options.random_mode_share
    index = int(stream.uniform(0, len(mixture.modes)))
    return index if at_random else mixture.nearest(point)


def _chance_of_choice(point: Point, mode: int, context: Context) -> float:
    mixture, share = context.proposals.mixture, context.proposals.options.random_mode_share
    return share / len(mixture.modes) + (1 - share) * (mixture.nearest(point) == mode)


def _jump(start: Point, context: Context) -> tuple[Point, int, float]:
    """Carry the point from one mode's Gaussian to another's, mirrored or not, for one PDE solve.

    Returns where it ends, the mode that was proposed, and the acceptance probability.
    """
    modes, stream, here = context.proposals.mixture.modes, context.stream, _chosen(start, context)
    there = (here + 1 + int(stream.uniform(0, len(modes) - 1))) % len(modes)
    sign, threshold = math.copysign(1.0, stream.uniform(-1, 1)), stream.uniform()
    try:
        normals, of_scores = modes[here].standardised(start.position.array_r, start.target)
        place, target = modes[there].placed(sign * normals, of_scores, start.target)
        end = target.at(target.layout.vector(place))
    except StepError:
        return start, there, 0.0

    def energy(point: Point, mode: int) -> float:
        choice = math.log(_chance_of_choice(point, mode, context))
        return point.joint_potential - modes[mode].log_volume(point.target) - choice

    chance = float(np.nan_to_num(np.exp(min(energy(start, here) - energy(end, there), 0.0))))
    return end if threshold < chance else start, there, chance

"""A transition whose kernels run on a guide, and whose end the exact model then tests.

Each kernel is reversible for the guide's posterior. Their sequence is too, since it is run forwards
or backwards at random. So a Metropolis test of the ratio of the two densities leaves the exact
posterior (Liu 2001, §9.4.3; Christen and Fox 2005), for one forward solve and no adjoint.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.target import Point
from rmhmc_fenics.samplers.kernels.kernel import ChainState, Context, Kernel, Move


@dataclass(frozen=True)
class ExactTest(Move):
    """The end of a transition, with the exact model's point there.

    Attributes:
        chance: The probability with which the test was passed.
        tested: The guide's point and the exact one at the proposal, if there was a new one.
    """

    exact: Point
    chance: float = 1.0
    is_passed: bool = True
    tested: tuple[Point, Point] | None = None


def plain_moves(kernels: Sequence[Kernel], start: ChainState, context: Context) -> list[Move]:
    """Apply each kernel in turn on the exact model, which leaves nothing to test."""
    moves = _in_turn(kernels, start, context)
    end = moves[-1].state
    tested = None if end.point is start.point else (end.point, end.point)
    return [*moves, ExactTest(end, end.point, tested=tested)]


def guided_moves(
    kernels: Sequence[Kernel], start: ChainState, exact: Point, context: Context
) -> list[Move]:
    """Apply the kernels on the guide of `start`, and test their end. `exact` is at the start."""
    moves = _in_turn(context.either_way(kernels), start, context)
    end, threshold = moves[-1].state, context.stream.uniform()
    if end.point is start.point:
        return [*moves, ExactTest(end, exact)]
    try:
        has_stayed = end.point.position is start.point.position  # so the solution is known
        proposal = end.point.target.guided(None).at(
            end.point.position, exact if has_stayed else end.point
        )
    except StepError:
        return [*moves, ExactTest(start, exact, 0.0, is_passed=False)]
    gain = log_ratio(end.point, proposal) - log_ratio(start.point, exact)
    chance, tested = math.exp(min(gain, 0.0)), (end.point, proposal)
    if threshold < chance:
        return [*moves, ExactTest(end, proposal, chance, True, tested)]
    return [*moves, ExactTest(start, exact, chance, False, tested)]


def log_ratio(guided: Point, exact: Point) -> float:
    """Return the logarithm of the exact density over the guide's, at one position."""
    return guided.potential - exact.potential


def _in_turn(kernels: Sequence[Kernel], state: ChainState, context: Context) -> list[Move]:
    moves: list[Move] = []
    for kernel in kernels:
        moves.append(kernel(moves[-1].state if moves else state, context))
    return moves

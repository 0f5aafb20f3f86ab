"""The exact model's test of where some kernels on a guide have led.

Each kernel is reversible for the guide's posterior. A sweep through them is too, since it is run
forwards or backwards at random, and so are several sweeps. A Metropolis test of the ratio of the
two densities then leaves the exact posterior (Liu 2001, §9.4.3; Christen and Fox 2005), for one
forward solve and no adjoint.
"""

import math
from dataclasses import dataclass

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point
from rmhmc_fenics.samplers.kernels.kernel import ChainState, Move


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


def exact_test(start: ChainState, end: ChainState, exact: Point, stream: RandomStream) -> ExactTest:
    """Keep the end or go back to the start, at which `exact` is the exact model's point."""
    if end.point is start.point:
        return ExactTest(end, exact)
    if end.point.target.guide is None:  # the kernels have made their own tests
        return ExactTest(end, end.point, tested=(end.point, end.point))
    try:
        has_stayed = end.point.position is start.point.position  # so the solution is known
        proposal = end.point.target.guided(None).at(
            end.point.position, exact if has_stayed else end.point
        )
    except StepError:
        return ExactTest(start, exact, 0.0, is_passed=False)
    gain = log_ratio(end.point, proposal) - log_ratio(start.point, exact)
    chance, tested = math.exp(min(gain, 0.0)), (end.point, proposal)
    if stream.uniform() < chance:
        return ExactTest(end, proposal, chance, True, tested)
    return ExactTest(start, exact, chance, False, tested)


def log_ratio(guided: Point, exact: Point) -> float:
    """Return the logarithm of the exact density over the guide's, at one position."""
    return guided.potential - exact.potential

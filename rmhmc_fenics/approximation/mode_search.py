"""The search for other modes, from draws of the prior."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from rmhmc_fenics.approximation import guide_set_up
from rmhmc_fenics.approximation.mixture import Mixture
from rmhmc_fenics.approximation.newton_cg import minimise
from rmhmc_fenics.approximation.set_up import SetUp
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.layout import Block, Layout, as_block, combine
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.target import Point

_ROUGHLY = 0.05, 60  # a tolerance in deviations, and Newton steps, that tell modes apart
_ALIKE = 0.3  # of the residual at a start; a guide that is farther off may lack a mode
_NEGLIGIBLE = 12.0  # the log of a ratio of weights, at which no run would draw from the lighter
_HOPELESS = 60.0  # a rise in the potential that no width makes up for


@dataclass(frozen=True)
class _Ending:
    end: Block
    work: float
    has_returned: bool
    is_new: bool


def all_modes(set_up: SetUp, known: Mixture, peak: Point, budget: float) -> Mixture:
    """Search for other modes than the first, and return all that matter. Collective.

    A search follows the best guide, if that is near the exact model at its start.

    Args:
        known: The first mode, and the guides.
        peak: The point at the first mode's centre.
        budget: In forward solves. It is doubled once there are two modes. If it is infinite, all
            starts are searched from.
    """
    target, options, (first,), guides = peak.target, set_up.options, known.modes, known.guides
    modes, floors, spent, searches, returns = [first], [peak.potential], 0.0, 0, 0
    is_frugal = target.is_large and budget < np.inf
    fewest = options.mode_starts_if_large if is_frugal else options.mode_starts

    def is_known(point: Point) -> bool:
        slack = math.inf if point.target.guide else 0.1  # a guide's floor is not the exact one
        for mode, floor in zip(modes, floors, strict=True):
            square = mode.metric.square(combine(1, point.position, -1, mode.centre))
            if square < 2 + np.sum(mode.metric.values > 1) / 2 and point.potential > floor - slack:
                return True
        return False

    def search(start: np.ndarray, allowed: float) -> _Ending:
        def is_over(point: Point, work: float) -> bool:
            return work > allowed or is_known(point)

        point = target.at(target.layout.vector(start))
        cheap = known.guides.steering(point)
        if np.linalg.norm(cheap.residual - point.residual) < _ALIKE * np.linalg.norm(
            point.residual
        ):
            point = cheap
        end = minimise(point, *_ROUGHLY, halt=is_over, rtol=first.rtol)
        has_returned = is_known(end.point)
        is_low = end.converged and end.point.potential < min(floors) + _HOPELESS
        place = as_block(end.point.position)
        return _Ending(place, end.work, has_returned, bool(is_low and not has_returned))

    for index, start in enumerate(_spread_draws(target.layout, options.mode_starts), 1):
        left, name = budget * min(len(modes), 2) - spent, f"search {index} for other modes"
        all_returned = index > fewest and returns == index - 1
        if left <= 0 or len(modes) == options.most_modes or all_returned:
            break
        try:
            ended = set_up.memo(name, _Ending, partial(search, start, left))
            spent, searches = spent + ended.work, searches + (ended.work <= left)
            returns += ended.has_returned and len(modes) == 1
            if ended.is_new:
                spent += ended.work / 2  # about what the rest of it takes
                near = target.at(target.layout.vector(ended.end[0]))
                other = replace(set_up, start=near, part=f"{name}, ", is_near=True)
                mode, point = other.laplace()
                if not is_known(found := point.on(target)):
                    guides = guide_set_up.corrected(mode, point, other.memo, other.part, guides)
                    modes.append(other.measured(mode, guides.steering(point)))
                    floors.append(found.potential)
        except StepError:
            spent += 1
    # Rounding must not decide the order of modes that mirror each other.
    modes.sort(key=lambda mode: -round(mode.log_weight - first.log_weight, 2))
    kept = [mode for mode in modes if mode.log_weight > modes[0].log_weight - _NEGLIGIBLE]
    return Mixture(kept, searches, guides)


def _spread_draws(layout: Layout, count: int) -> Iterator[np.ndarray]:
    """Yield a shifted lattice: the first 2ᵏ draws lie in as many equal shares of each prior."""
    shifts, choices = ndtr(RandomStream(0, Purpose.MODES).block(layout, 2))
    generators = 2 * np.floor(choices * count / 2) + 1
    for index in range(count):
        mirrored = int(f"{index:0{count.bit_length() - 1}b}"[::-1], 2)
        yield ndtri(np.clip((shifts + generators * mirrored / count) % 1, 1e-9, 1 - 1e-9))

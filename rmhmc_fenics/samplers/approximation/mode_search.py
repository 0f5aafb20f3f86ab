"""Searching for other modes from draws of the prior."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.layout import Layout, as_block, combine
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.snapshot import Memo, Snapshot
from rmhmc_fenics.posterior.newton_cg import minimise
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.samplers.approximation.setup import Setup

_STARTS = 16
_STARTS_IF_LARGE = 4  # if all of them lead to the first mode
_MOST_MODES = 8
_ROUGHLY = 0.05, 60  # a search's tolerance, in deviations, and its Newton steps
_NEGLIGIBLE = 12.0  # the logarithm of a ratio of weights
_HOPELESS = 60.0  # a rise in the potential that no width makes up for


def all_modes(
    target: Target,
    first: Setup,
    budget: float,
    set_up_from: Callable[[Point, Memo], Setup],
    memo: Memo,
) -> tuple[list[Setup], int]:
    """The modes that matter, the heaviest first, and the number of searches that were finished.

    Args:
        target: Given the first mode's noise levels.
        budget: In forward solves. It is doubled once there are two modes. If it is infinite, all
            starts are searched from.
        set_up_from: Finishes a search, and builds the Gaussian there.
    """
    modes, spent, searches, returns = [first], 0.0, 0, 0
    fewest = _STARTS_IF_LARGE if target.is_large and budget < np.inf else _STARTS
    floors = [target.at(first.gaussian.centre).potential if budget else 0.0]

    def is_known(point: Point) -> bool:
        for mode, floor in zip(modes, floors, strict=True):
            metric, offset = (
                mode.gaussian.metric,
                combine(1, point.position, -1, mode.gaussian.centre),
            )
            is_inside = metric.square(offset) < 2 + np.sum(metric.values > 1) / 2
            if is_inside and point.potential > floor - 0.1:
                return True
        return False

    def is_over(allowed: float, point: Point, work: float) -> bool:
        return work > allowed or is_known(point)

    def search(start: np.ndarray, allowed: float) -> Snapshot:
        point = target.at(target.layout.vector(start))
        end = minimise(target, point, *_ROUGHLY, halt=partial(is_over, allowed), rtol=first.rtol)
        facts = {"work": end.work, "has_returned": is_known(end.point)}
        is_low = end.converged and end.point.potential < min(floors) + _HOPELESS
        facts["is_new"] = bool(is_low and not facts["has_returned"])
        return Snapshot(facts, spread={"end": as_block(end.point.position)})

    def within(part: str, name: str, work: Callable[[], Snapshot]) -> Snapshot:
        return memo(f"{part}, {name}", work)

    for index, start in enumerate(_spread_draws(target.layout), 1):
        left, name = budget * min(len(modes), 2) - spent, f"search {index} for other modes"
        if left <= 0 or len(modes) == _MOST_MODES or (index > fewest and returns == index - 1):
            break
        try:
            ended = memo(name, partial(search, start, left))
            spent += (work := ended.facts["work"])
            searches += work <= left
            returns += ended.facts["has_returned"] and len(modes) == 1
            if ended.facts["is_new"]:
                spent += work / 2  # about what the rest of it takes
                point = target.at(target.layout.vector(ended.spread["end"][0]))
                mode = set_up_from(point, partial(within, name))
                if not is_known(found := target.at(mode.gaussian.centre)):
                    modes.append(mode)
                    floors.append(found.potential)
        except StepError:
            spent += 1
    # Rounding must not decide the order of modes that mirror each other.
    modes.sort(key=lambda mode: -round(mode.log_weight - first.log_weight, 2))
    return [one for one in modes if one.log_weight > modes[0].log_weight - _NEGLIGIBLE], searches


def _spread_draws(layout: Layout) -> Iterator[np.ndarray]:
    """A shifted lattice: the first 2ᵏ draws lie in as many equal shares of each entry's prior."""
    shifts, choices = ndtr(RandomStream(0, Purpose.MODES).block(layout, 2))
    generators = 2 * np.floor(choices * _STARTS / 2) + 1
    for index in range(_STARTS):
        mirrored = int(f"{index:0{_STARTS.bit_length() - 1}b}"[::-1], 2)
        yield ndtri(np.clip((shifts + generators * mirrored / _STARTS) % 1, 1e-9, 1 - 1e-9))

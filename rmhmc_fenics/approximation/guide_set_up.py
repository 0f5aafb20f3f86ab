"""The steps of the set-up that make guides ready. All are collective."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from rmhmc_fenics.approximation import peak, surface
from rmhmc_fenics.approximation.correction import Corrected, Correction, correction_at
from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.guides import USELESS, Guides, Misses, misses_of
from rmhmc_fenics.approximation.spectrum import MetricRecipe
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.snapshot import Memo
from rmhmc_fenics.core.target import Point, Target

_COST_TO_SEARCH = 0.2  # of the guide that searches first; a cheaper one leaves more to the exact
_LEFT_BY_GUIDE = 0.1  # of the misfit; a guide whose peak leaves more is no start for the search
_DEAREST_SURFACE = 0.2  # of an exact point's cost; a quicker PDE does not repay the fit
_LAST_STEP = 0.05  # deviations, which is less than a guide's peak is off


def first_search(start: Point) -> LocalGaussian | None:
    """Search on cheaper PDEs, and return their Gaussian if the exact ones fit well there."""
    if not (guides := (target := start.target).cheap_pdes):
        return None
    guide = min(guides, key=lambda one: abs(math.log(one.cost / _COST_TO_SEARCH)))
    with suppress(StepError), np.errstate(all="ignore"):
        if (cheap := start.on(target.guided(guide))).is_exact:
            return None
        search, found = peak.find_peak(cheap, _LAST_STEP)
        exact, least = search.point.on(target.given(found.scores)), search.point.misfit.value
        before = start.on(exact.target).misfit.value
        if exact.misfit.value - least < _LEFT_BY_GUIDE * (before - least):
            return replace(found, metric=MetricRecipe().build(search.point, found.headroom))
    return None


def corrected(
    gaussian: LocalGaussian, point: Point, memo: Memo, part: str = "", known: Guides | None = None
) -> Guides:
    """Correct the target's cheaper PDEs at a mode, or the `known` ones at a further mode.

    Args:
        point: The exact one at the Gaussian's centre.
        part: It begins the name of each piece of work.
    """
    target, loose = point.target, point.loosened(gaussian.rtol)
    each, found = list[Corrected](), known or Guides.none(target)
    for guide in (one for one in target.cheap_pdes if known is None or one.name in known.each):
        work = partial(correction_at, loose, gaussian.metric, gaussian.headroom, guide)
        try:
            with np.errstate(all="ignore"):
                own = memo(f"{part}correction of {guide.name}", Correction, work)
            each.append(Corrected(guide, [own], target))
        except StepError:
            found = replace(found, errors={guide.name: USELESS} | found.errors)
    if not each:
        return found
    with np.errstate(all="ignore"):
        measure = partial(misses_of, list(each), point, gaussian.metric)
        misses = memo(f"{part}errors of the guides", Misses, measure)
    for one, error, offset in zip(each, misses.errors.tolist(), misses.offsets, strict=True):
        before = found.each.get(one.name)
        found = found.adding(one.moved_by(offset, before), found.errors.get(one.name, error))
    return found


def with_surface(guides: Guides, gaussian: LocalGaussian, target: Target, memo: Memo) -> Guides:
    """Add a surface about this mode, if the unknowns are few and the PDEs are dear."""
    is_few = target.layout.size <= surface.MOST_UNKNOWNS
    is_few &= bool(target.hyperparameters.of_noise.all())  # else z alone does not fix u
    if is_few and target.least_cost < _DEAREST_SURFACE and not gaussian.trouble:
        with suppress(StepError), np.errstate(all="ignore"):
            point = target.given(gaussian.scores).at(gaussian.centre)
            found = memo(
                "surface", surface.Surface, partial(surface.fitted_surface, point, gaussian)
            )
            return guides.adding(found, found.error)
    return guides

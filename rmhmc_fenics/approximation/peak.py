"""The search for the MAP point, at hyperparameters that are typical of the posterior.

The joint mode would not do: a field that can fit every reading drives an inferred noise level to
its lower bound. So the search alternates between the MAP point at given hyperparameters and their
marginal in the problem linearised there. It comes down from wide noise levels, which also keeps
Student's t out of the local minima in which good readings are taken for outliers. Likewise it comes
down from soft edges of level sets, since a sharp edge gives no hint of an object not yet there.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.approximation.newton_cg import Search, minimise
from rmhmc_fenics.approximation.spectrum import MetricRecipe
from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.fidelity import Fidelity
from rmhmc_fenics.core.target import Point, Target

LAST_STEP = 1e-6  # deviations; near the end, each Newton step doubles the digits
_MOST_ROUNDS = 40  # enough for a level to fall by many orders of magnitude
_ROUGHLY = 0.3, 30  # a round's tolerance in deviations, and its Newton steps; the next corrects it
_SETTLED = 0.1  # of a score's deviation, which no proposal would notice
SOFTEST = 0.7  # the first width of an edge, in a level set's deviations: every phase then shows
_SHARPENING = 1.35  # per round; quicker narrowing takes fewer solves, but can lose an object
_IN_PASSING = 3.0, 3  # the limits of a round with soft edges, which need only be followed
# The factors by which a noise level may fall in a round. Heavy tails have more local minima.
_FASTEST_FALL, _FASTEST_FALL_OF_HEAVY_TAILS = 10.0, 3.0


def find_peak(
    start: Point,
    tolerance: float = LAST_STEP,
    most: int = 200,
    known: Metric | None = None,
    softest: float = SOFTEST,
) -> tuple[Search, LocalGaussian]:
    """Search from `start`, with the limits of `minimise`. Collective.

    Returns:
        The search, and a Gaussian at its end that has the hyperparameters' moments, but no metric.
    """
    wanted = start.target.given(np.zeros_like(start.target.scores))
    first, spreads, headroom = start.on(wanted), np.empty(0), 1.0
    is_heavy = [fit.has_heavy_tails for fit in first.fits()]
    falls = np.where(is_heavy, _FASTEST_FALL_OF_HEAVY_TAILS, _FASTEST_FALL)
    point, levels, steps = _sharpened(first, falls, softest)
    for _ in range(_MOST_ROUNDS):
        if not wanted.hyperparameters and (levels == 1).all():
            break
        point = point.on(wanted.with_fidelity(Fidelity(levels=tuple(levels))))
        rtol = point.target.loose_rtol(point)
        search = minimise(point, *_ROUGHLY, known=known, rtol=rtol)
        point, steps = search.point, steps + search.iterations
        if wanted.hyperparameters:
            with blaming(first):
                known = MetricRecipe().build(point.loosened(rtol), max(headroom, falls.max() ** 2))
            gaussian, last = LocalGaussian.at(point, known), wanted
            wanted = wanted.given(gaussian.score_means)
            spreads, headroom = gaussian.score_spreads, gaussian.headroom
            is_settled = (np.abs(wanted.scores - last.scores) < _SETTLED * spreads).all()
            if is_settled and np.array_equal(levels, last.levels):
                break
        levels = np.maximum(wanted.levels, levels / falls)
    point = point.on(wanted)
    search = minimise(point, tolerance, most, known=known, rtol=wanted.loose_rtol(point))
    if not search.converged:
        search = replace(search, message=f"{search.message}. {first.likely_trouble()}")
    plain = replace(LocalGaussian.prior(wanted), centre=search.point.position)
    search = replace(search, iterations=search.iterations + steps)
    return search, replace(plain, score_spreads=spreads, headroom=headroom)


@contextmanager
def blaming(start: Point) -> Iterator[None]:
    """Explain a solve that fails where a search from `start` has ended."""
    try:
        yield
    except SolveError as error:
        raise SolveError(
            "The search for the MAP point came to values at which the PDE can hardly be solved. "
            f"{start.likely_trouble()}.",
            error.kind,
        ) from error


def _sharpened(point: Point, falls: np.ndarray, width: float) -> tuple[Point, np.ndarray, int]:
    """Follow the mode while edges narrow. Return its point, its noise levels and the steps."""
    target, steps = point.target, 0
    levels = _wide_levels(target, point, of_all=width > target.sharpest_edge)
    while width > target.sharpest_edge:
        soft = target.with_fidelity(Fidelity(edge_width=width, levels=tuple(levels)))
        search = minimise(point.on(soft), *_IN_PASSING)
        point, steps, width = search.point, steps + search.iterations, width / _SHARPENING
        # Soft edges cannot fit the readings, and must not be bent to.
        levels = np.maximum(_wide_levels(target, point, of_all=True, share=0.3), levels / falls)
    return point, levels, steps


def _wide_levels(target: Target, point: Point, of_all: bool, share: float = 1.0) -> np.ndarray:
    """Return noise levels at which the readings do not contradict the point's predictions.

    A level that is given is widened only for heavy tails, or if `of_all`; to `share` of that.
    """
    levels = target.levels.copy()
    for index, fit in enumerate(point.fits()):
        if target.hyperparameters.level_of(index) is not None:
            levels[index] = fit.size or levels[index]
        elif fit.has_heavy_tails or of_all:
            levels[index] = max(share * fit.size, 1.0)
    return levels

"""The search for the MAP point, at hyperparameters that are typical of the posterior.

The joint mode would not do: a field that can fit every reading drives an inferred noise level to
its lower bound, and its own deviation to the upper one. So the search alternates between the MAP
point at given hyperparameters and the peak of their marginal in the problem linearised there.

It comes down from wide noise, which also keeps Student's t out of the local minima in which good
readings are taken for outliers. Likewise it comes down from soft edges of level sets, since a sharp
edge gives no hint of an object not yet there.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.marginal import marginal_peak, marginal_potential
from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.approximation.newton_cg import Search, minimise
from rmhmc_fenics.approximation.spectrum import MetricRecipe
from rmhmc_fenics.core.errors import SolveError, StepError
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
    near: LocalGaussian | None = None,
) -> tuple[Search, LocalGaussian]:
    """Search from `start`, with the limits of `minimise`. Collective.

    Args:
        near: What a guide's search has found. This one then only goes on from there.

    Returns:
        The search, and a Gaussian at its end that has the hyperparameters' marginal, but no metric.
    """
    wanted = start.target.given(np.zeros_like(start.target.scores))
    first, found = start.on(wanted), LocalGaussian.prior(wanted)
    is_heavy = [fit.has_heavy_tails for fit in first.fits()]
    falls = np.where(is_heavy, _FASTEST_FALL_OF_HEAVY_TAILS, _FASTEST_FALL)
    if near is None:
        point, widening, steps = _sharpened(first, falls, softest)
    else:
        wanted, found, known = wanted.given(near.scores), near, near.metric
        point, widening, steps = wanted.at(near.centre), np.ones(len(falls)), 0
    for _ in range(_MOST_ROUNDS):
        if not wanted.hyperparameters and (widening == 1).all():
            break
        point = _carried(point, found, wanted.with_fidelity(Fidelity(widening=tuple(widening))))
        rtol, last = point.target.loose_rtol(point), wanted
        search = minimise(point, *_ROUGHLY, known=known, rtol=rtol)
        point, steps = search.point, steps + search.iterations
        if wanted.hyperparameters:
            with blaming(first):
                room = max(found.headroom, falls.max() ** 2)
                known = MetricRecipe().build(point.loosened(rtol), room)
                found = LocalGaussian.at(point, known)
            wanted = last.given(marginal_peak(marginal_potential(found.conditionals, last), last))
            found = found.with_marginal(wanted)
            moves = np.abs(wanted.scores - last.scores) / found.marginal.deviations
            if (moves < _SETTLED).all() and (widening == 1).all():
                break
        widening = np.maximum(widening * last.widths / wanted.widths / falls, 1.0)
    point = _carried(point, found, wanted)
    search = minimise(point, tolerance, most, known=known, rtol=wanted.loose_rtol(point))
    if not search.converged:
        search = replace(search, message=f"{search.message}. {first.likely_trouble()}")
    plain = replace(LocalGaussian.prior(wanted), centre=search.point.position)
    search = replace(search, iterations=search.iterations + steps)
    return search, replace(plain, marginal=found.marginal, headroom=found.headroom)


def _carried(point: Point, gaussian: LocalGaussian, target: Target) -> Point:
    """Take a search on to another target. Another prior needs another z for the same readings."""
    of_priors = ~target.hyperparameters.of_noise
    if gaussian.conditionals and (target.scores != point.target.scores)[of_priors].any():
        only_priors = np.where(of_priors, target.scores, point.target.scores)
        with suppress(StepError):
            rescaling = gaussian.given(point.target.given(only_priors)).rescaling
            return target.at(target.layout.vector(rescaling.apply(point.position.array_r)))
    return point.on(target)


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
    """Follow the mode while edges narrow. Return its point, the noise's widening and the steps."""
    target, steps = point.target, 0
    widening = _widening(point, of_all=width > target.sharpest_edge)
    while width > target.sharpest_edge:
        soft = target.with_fidelity(Fidelity(edge_width=width, widening=tuple(widening)))
        search = minimise(point.on(soft), *_IN_PASSING)
        point, steps, width = search.point, steps + search.iterations, width / _SHARPENING
        # Soft edges cannot fit the readings, and must not be bent to.
        widening = np.maximum(_widening(point, of_all=True, share=0.3), widening / falls)
    return point, widening, steps


def _widening(point: Point, of_all: bool, share: float = 1.0) -> np.ndarray:
    """Return the factors by which the noise must grow, not to contradict the point's predictions.

    A noise that is given is widened only for heavy tails, or if `of_all`; to `share` of that.
    """
    fits = point.fits()
    factors = np.array(point.target.fidelity.widening or np.ones(len(fits)))
    for index, fit in enumerate(fits):
        if fit.is_inferred:
            factors[index] *= fit.size or 1.0
        elif fit.has_heavy_tails or of_all:
            factors[index] = max(share * fit.size * factors[index], 1.0)
    return factors

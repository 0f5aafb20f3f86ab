"""The MAP point at noise levels that are typical of the posterior.

The joint mode would not do: a field that can fit every reading drives an inferred level to its
lower bound. So the search alternates between the MAP point at given levels and the levels' marginal
in the problem linearised there. It comes down from wide levels, which also keeps Student's t out
of the local minima in which good readings are taken for outliers. Likewise it comes down from
soft edges of level sets, since a sharp edge gives no hint of an object that is not there yet.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.loose import loose_solves
from rmhmc_fenics.model.readings.data import Data, Residual
from rmhmc_fenics.posterior.linearised import Linearised
from rmhmc_fenics.posterior.metric import Metric
from rmhmc_fenics.posterior.newton_cg import Search, minimise
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.posterior.spectrum import MetricRecipe

_MOST_ROUNDS = 40
_ROUGHLY = 0.3, 30  # a round's tolerance, in deviations, and its Newton steps
_SETTLED = 0.1  # of a level's deviation
_FAR = 30.0
_SOFTEST, _SHARPENING = 0.7, 1.35  # of an edge, in a level set's deviations
_IN_PASSING = 3.0, 3  # the limits of a round with soft edges
_FASTEST_FALL = 10.0
_FASTEST_FALL_OF_STUDENT = 3.0


@dataclass(frozen=True)
class Mode:
    """Where the search ended.

    Attributes:
        target: Given the levels that were found.
        spreads: The deviations of their scores.
        headroom: As `Linearised.headroom`.
    """

    search: Search
    target: Target
    spreads: np.ndarray
    headroom: float


def find_mode(
    target: Target,
    point: Point,
    tolerance: float = 1e-6,
    most: int = 200,
    known: Metric | None = None,
    softest: float = _SOFTEST,
) -> Mode:
    """Search from `point`, with the limits of `minimise`. Collective."""
    data, first = target.data, point.prediction
    wanted, spreads, headroom = data.median, np.empty(0), 1.0
    falls = np.array(
        [_FASTEST_FALL_OF_STUDENT if n.degrees_of_freedom else _FASTEST_FALL for n in data.noises]
    )
    values = _wide_levels(data, first)
    point, values, steps = _sharpened(target, point, values, falls, softest)
    for _ in range(_MOST_ROUNDS):
        if not data.inferred and (values == 1).all():
            break
        stage = target.given(replace(wanted, values=values), point)
        point = stage.at(point.position)
        rtol = stage.loose_rtol(point)
        search = minimise(stage, point, *_ROUGHLY, known=known, rtol=rtol)
        point, steps = search.point, steps + search.iterations
        if data.inferred:
            with blaming(data, first), loose_solves(rtol):
                spectrum = MetricRecipe().build(
                    target.layout, point, max(headroom, falls.max() ** 2)
                )
            linearised, last = Linearised.at(data, point, spectrum), wanted
            (means, spreads), headroom = linearised.score_moments, linearised.headroom()
            wanted, known = data.levels(means), spectrum.metric
            arrived = np.array_equal(values, last.values)
            if arrived and (np.abs(means - last.scores) < _SETTLED * spreads).all():
                break
        values = np.maximum(wanted.values, values / falls)
    if steps:
        target = target.given(wanted, point)
        point = target.at(point.position)
    rtol = target.loose_rtol(point)
    search = minimise(target, point, tolerance, most, known=known, rtol=rtol)
    if not search.converged:
        search = replace(search, message=f"{search.message}. {_likely_cause(data, first)}")
    search = replace(search, iterations=search.iterations + steps)
    return Mode(search, target, spreads, headroom)


def _sharpened(
    target: Target, point: Point, values: np.ndarray, falls: np.ndarray, width: float
) -> tuple[Point, np.ndarray, int]:
    """Follow the mode while edges narrow to their own width: its point, levels and Newton steps."""
    data, steps = target.data, 0
    while True:
        with target.softened(width) as is_soft:
            if not is_soft:
                break
            values = values if steps else _wide_levels(data, point.prediction, of_all=True)
            stage = target.given(replace(data.median, values=values))
            search = minimise(stage, stage.at(point.position), *_IN_PASSING)
        point, steps, width = search.point, steps + search.iterations, width / _SHARPENING
        # Soft edges cannot fit the readings, and must not be bent to.
        values = np.maximum(
            _wide_levels(data, point.prediction, of_all=True, share=0.3), values / falls
        )
    if steps:  # the last point was solved with softer edges
        point = target.given(point.levels).at(point.position)
    return point, values, steps


@contextmanager
def blaming(data: Data, prediction: np.ndarray) -> Iterator[None]:
    """Explain a solve that fails where a search has ended, given the prediction at its start."""
    try:
        yield
    except SolveError as error:
        raise SolveError(
            "The search for the MAP point came to values at which the PDE can hardly be solved. "
            f"{_likely_cause(data, prediction)}.",
            error.kind,
        ) from error


def _likely_cause(data: Data, prediction: np.ndarray) -> str:
    """From the readings beside what the model gives at the prior's mean."""
    errors = np.abs(Residual(data, prediction, data.median).errors)
    row = int(errors.argmax())
    worst = (
        f"{data.label(row)} is {data.values[row]:.6g}, where the model gives {prediction[row]:.6g} "
        "at the prior's mean"
    )
    if errors[row] > _FAR * max(np.quantile(errors, 0.5, method="lower"), 1.0):
        return f"Look at the readings first: {worst}, and most others are far nearer"
    if errors[row] > _FAR:
        return f"The readings may be in other units, or the prior far off: {worst}"
    return "The readings agree with the prior, so run check_derivatives on the residual"


def _wide_levels(
    data: Data, prediction: np.ndarray, of_all: bool = False, share: float = 1.0
) -> np.ndarray:
    """Levels at which the readings do not contradict this prediction.

    A level that is given is widened only for Student's t, or if `of_all`; to `share` of that.
    """
    values = data.median.values.copy()
    for index, noise in enumerate(data.noises):
        if noise.prior or noise.degrees_of_freedom or of_all:
            size = np.sqrt(np.mean(data.errors(index, prediction, data.median) ** 2))
            values[index] = (size or values[index]) if noise.prior else max(share * size, 1.0)
    return values

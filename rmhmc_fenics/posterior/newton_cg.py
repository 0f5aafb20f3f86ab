"""Inexact Newton-CG with a line search, on a whitened target."""

from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.layout import Layout, combine
from rmhmc_fenics.core.noise import Noise, Purpose
from rmhmc_fenics.core.parallel import free_dropped
from rmhmc_fenics.posterior.protocol import Point, Target

_MOST_CG_STEPS = 400
_HALVINGS = 30
_SUFFICIENT_DECREASE = 1e-4
# Newton steps are measured in posterior standard deviations. One this short lowers the potential
# by so little that rounding can hide it.
_TOO_SHORT_TO_SEE = 1e-2
_NEAR = 3.0
_NUDGE = 0.01


@dataclass(frozen=True)
class Search:
    """Where a search ended, and why."""

    point: Point
    converged: bool
    iterations: int
    message: str


def minimise(target: Target, point: Point, tolerance: float = 1e-6, most: int = 200) -> Search:
    """Search from `point` until Newton's step is below `tolerance` posterior deviations."""
    layout, previous = target.layout, np.inf
    if point.gradient().norm() == 0:  # by a symmetry, so it may as well be a maximum
        point = target.at(layout.vector(_NUDGE * Noise(0, Purpose.PROBES).block(layout)[0]))
    for iteration in range(1, most + 1):
        free_dropped(layout.comm)
        # Far from the minimum the Fisher metric, which is always definite, gives better steps.
        near = previous < _NEAR
        accuracy = min(0.1, max(previous, 1e-4)) if near else 0.1
        step, solved = _newton_step(layout, point, near, accuracy, tolerance / 4)
        length = abs(layout.dot(step, point.gradient().array_r)) ** 0.5
        found = _line_search(target, point, step, length)
        point = found or point
        at_rounding_level = previous / 2 < length < _TOO_SHORT_TO_SEE / 10 and previous < 1e-3
        if solved and (length <= tolerance or at_rounding_level):
            return Search(point, True, iteration, f"the last step was {length:.1e} deviations")
        if found is None:
            reason = (
                f"no decrease along a step of {length:.1e} deviations (is the residual smooth?)"
            )
            return Search(point, False, iteration, reason)
        previous = length
    reason = f"the step was still {previous:.1e} deviations after {most} iterations"
    return Search(point, False, most, reason)


def _newton_step(
    layout: Layout, point: Point, full: bool, accuracy: float, enough: float
) -> tuple[np.ndarray, bool]:
    """CG, and whether its error fell to `accuracy` times the step, or to `enough`.

    Unlike PETSc's, it keeps its residuals orthogonal, which with a few huge eigenvalues halves the
    PDE solves, and stops on the error in the metric's norm.
    """
    residual = -point.gradient().array_r
    step, direction = np.zeros_like(residual), residual
    square, gain = layout.dot(residual, residual), 0.0
    earlier = np.empty((min(_MOST_CG_STEPS, layout.size), layout.local_size))
    for count in range(len(earlier)):
        # The metric is at least I, so |residual| bounds the step's error in deviations.
        if square <= max(accuracy**2 * gain, enough**2):
            return step, True
        earlier[count] = residual / square**0.5
        if full:
            image = direction + point.hessian(direction)
        else:
            image = direction + point.rows(point.push(direction[None])).values[0]
        curvature = layout.dot(direction, image)
        if curvature <= 0:
            return _newton_step(layout, point, False, 0.1, enough) if count == 0 else (step, False)
        step = step + square / curvature * direction
        gain += square**2 / curvature
        residual = residual - square / curvature * image
        residual -= layout.inner(residual[None], earlier[: count + 1])[0] @ earlier[: count + 1]
        square, before = layout.dot(residual, residual), square
        direction = residual + square / before * direction
    return step, square <= max(accuracy**2 * gain, enough**2)


def _line_search(target: Target, point: Point, step: np.ndarray, length: float) -> Point | None:
    direction = target.layout.vector(step)
    slack = _TOO_SHORT_TO_SEE**2 if length < _TOO_SHORT_TO_SEE else 0.0
    for share in 0.5 ** np.arange(_HALVINGS):
        try:
            trial = target.at(combine(1.0, point.position, share, direction))
            if (
                trial.potential
                <= point.potential - _SUFFICIENT_DECREASE * share * length**2 + slack
            ):
                trial.gradient()
                return trial
        except StepError:
            continue
    return None

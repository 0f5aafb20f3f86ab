"""Inexact Newton-CG with a line search, on a whitened target."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.layout import Block, Layout, combine
from rmhmc_fenics.core.parallel import free_dropped
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.target import Point

_MOST_CG_STEPS = 400  # each holds two vectors, and the next Newton step goes on from here
_HALVINGS = 30  # of a step, down to a billionth
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant (Nocedal and Wright 2006)
# Newton steps are measured in posterior standard deviations. One this short lowers the potential
# by so little that rounding can hide it.
_TOO_SHORT_TO_SEE = 1e-2
_NEAR = 3.0  # deviations, within which the full Hessian is likely to be definite
_NUDGE = 0.01  # prior deviations, to leave a stationary point without leaving its basin
_LOOSER = 10  # than a trajectory's solves, since the next Newton step corrects this one
_MOST_DIRECTIONS = 200  # each holds two vectors; more save CG steps, but cost memory


@dataclass(frozen=True)
class Search:
    """The point at which a search ended, why it ended, and its rough cost in forward solves."""

    point: Point
    converged: bool
    iterations: int
    message: str
    work: float


def minimise(
    point: Point,
    tolerance: float = 1e-6,
    most: int = 200,
    halt: Callable[[Point, float], bool] = lambda *_: False,
    known: Metric | None = None,
    rtol: float = 0.0,
) -> Search:
    """Search from `point` until Newton's step is below `tolerance` posterior deviations.

    `halt` is shown each point and the work so far, and can end the search. `known` is close
    to the Hessian everywhere. The Hessian's actions are loose, by `rtol`, which moves no minimum.
    """
    target = point.target
    first, actions = target.evaluations, 0

    def ended(converged: bool, iterations: int, message: str) -> Search:
        work = 1.5 * (target.evaluations - first) + actions * (0.5 + 2 * target.solve_cost)
        return Search(point, converged, iterations, message, work)

    layout, previous, memory = target.layout, np.inf, Preconditioner(target.layout, known)
    if point.gradient().norm() == 0:  # by a symmetry, so it may as well be a maximum
        point = target.at(layout.vector(_NUDGE * RandomStream(0, Purpose.PROBES).block(layout)[0]))
    for iteration in range(1, most + 1):
        free_dropped(layout.comm)
        if halt(point, (halted := ended(False, iteration - 1, "it was halted")).work):
            return halted
        # Far from the minimum the Fisher metric, which is always definite, gives better steps.
        near = previous < _NEAR
        accuracy = min(0.1, max(previous, 1e-4)) if near else 0.1
        try:
            point.gradient()
            limits = accuracy, tolerance / 4, _LOOSER * rtol
            step, solved, count = _newton_step(point, memory, near, *limits)
        except StepError:
            reason = "it came to values at which the PDE can hardly be solved"
            return ended(False, iteration, reason)
        actions += count
        length = abs(layout.dot(step, point.gradient().array_r)) ** 0.5
        found = _line_search(point, step, length)
        point = found or point
        at_rounding_level = previous / 2 < length < _TOO_SHORT_TO_SEE / 10 and previous < 1e-3
        if solved and (length <= tolerance or at_rounding_level):
            return ended(True, iteration, f"the last step was {length:.1e} deviations")
        if found is None:
            reason = f"no decrease along a step of {length:.1e} deviations"
            return ended(False, iteration, reason)
        if not length < min(_NEAR, previous / 2):  # the Hessian is still changing
            memory = Preconditioner(layout, known)
        previous = length
    reason = f"the step was still {previous:.1e} deviations after {most} iterations"
    return ended(False, most, reason)


def _newton_step(
    point: Point, memory: "Preconditioner", full: bool, accuracy: float, enough: float, rtol: float
) -> tuple[np.ndarray, bool, int]:
    """Return CG's step, whether its error fell to `accuracy` times it or `enough`, and its count.

    Unlike PETSc's, it keeps all its directions conjugate, which with a few huge eigenvalues halves
    the PDE solves, and stops on the error in the metric's norm.
    """
    layout, residual = memory.layout, -point.gradient().array_r
    step, gain, solved = np.zeros_like(residual), 0.0, False
    directions, images = np.empty((2, min(_MOST_CG_STEPS, layout.size), layout.local_size))
    for count in range(len(directions) + 1):
        # The metric is at least I, so |residual| bounds the step's error in deviations.
        solved = layout.dot(residual, residual) <= max(accuracy**2 * gain, enough**2)
        if solved or count == len(directions):
            break
        direction = memory.apply(residual)
        direction = direction - layout.inner(direction, images[:count]) @ directions[:count]
        if full:
            image = direction + point.misfit.hessian(direction, rtol)
        else:
            image = direction + point.misfit.fisher(direction[None], rtol)[0]
        curvature = layout.dot(direction, image)
        if curvature <= 0:
            if count == 0:
                return _newton_step(point, memory, False, 0.1, enough, rtol)
            break
        directions[count], images[count] = direction / curvature**0.5, image / curvature**0.5
        length = layout.dot(directions[count], residual)
        step, residual = step + length * directions[count], residual - length * images[count]
        gain += length**2
    memory.learn(directions[:count], images[:count])
    return step, solved, count


def _line_search(point: Point, step: np.ndarray, length: float) -> Point | None:
    direction = point.target.layout.vector(step)
    slack = _TOO_SHORT_TO_SEE**2 if length < _TOO_SHORT_TO_SEE else 0.0
    for share in 0.5 ** np.arange(_HALVINGS):
        try:
            trial = point.target.at(combine(1.0, point.position, share, direction))
            if (
                trial.potential
                <= point.potential - _SUFFICIENT_DECREASE * share * length**2 + slack
            ):
                trial.gradient()
                return trial
        except StepError:
            continue
    return None


class Preconditioner:
    """Limited-memory BFGS, a block of conjugate directions at a time (Morales and Nocedal 2000)."""

    def __init__(self, layout: Layout, known: Metric | None = None) -> None:
        self.layout = layout
        self._blocks: list[tuple[Block, Block]] = []
        if known is not None:
            roots = np.sqrt(1 + known.values)[:, None]
            self.learn(known.vectors / roots, known.vectors * roots)

    def learn(self, directions: Block, images: Block) -> None:
        """Add directions that are orthonormal in a Hessian, with its action on each."""
        if sum(len(known) for known, _ in self._blocks) < _MOST_DIRECTIONS:
            self._blocks.append((directions.copy(), images.copy()))

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Apply the estimate of the inverse Hessian, which is positive definite."""
        amounts = []
        for directions, images in reversed(self._blocks):
            amounts.append(self.layout.inner(vector, directions))
            vector = vector - amounts[-1] @ images
        for directions, images in self._blocks:
            vector = vector + (amounts.pop() - self.layout.inner(vector, images)) @ directions
        return vector

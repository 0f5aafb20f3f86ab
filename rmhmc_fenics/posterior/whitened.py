"""A PDE posterior as the samplers see it."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.errors import Failure, SolveError
from rmhmc_fenics.core.fidelity import Fidelity
from rmhmc_fenics.core.layout import Block, side_by_side
from rmhmc_fenics.core.loose import allowed_rtol, loose_solves
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.misfit import Misfit
from rmhmc_fenics.model.predictions import Predictions
from rmhmc_fenics.model.readings.data import Levels
from rmhmc_fenics.posterior.joint_prior import JointPrior, PriorPoint
from rmhmc_fenics.posterior.protocol import Point

_LONG_VECTOR = 65_000
_TRIAL_RTOL, _LOOSEST = 3e-4, 3e-3
_LOOSE_ERROR = 1e-2  # of all of f, and of all of J, in deviations of the noise


class WhitenedTarget:
    """The posterior of z, given the noise levels. See `protocol.Target`.

    Attributes:
        before_solve: Called by `at`, and by its points before each block of solves.
    """

    def __init__(self, model: ForwardMap, prior: JointPrior, repeatable: bool) -> None:
        self.model, self.prior, self._repeatable = model, prior, repeatable
        self.layout, self.data, self.levels = prior.layout, model.data, model.data.median
        self._starts: Predictions | None = None
        self._solved: WhitenedPoint | None = None
        self.solve_cost, self._points = model.solve_cost, [0]  # which copies share
        self._w = [0.0]
        self.is_large = self.layout.size > _LONG_VECTOR or any(
            one.choice.is_large for one in model.equations
        )
        self.before_solve: Callable[[], None] = lambda: None

    @property
    def points(self) -> int:
        return self._points[0]

    def at(self, position: PETSc.Vec) -> "WhitenedPoint":
        self.before_solve()
        self._points[0] += 1
        square = position.dot(position)
        if not square < np.inf:
            raise SolveError("The parameter is not finite.", Failure.OVERFLOW)
        if self._solved is not None and position.equal(self._solved.position):
            unknowns, solutions = self._solved.unknowns, self._solved.misfit.solutions
        else:
            unknowns = self.prior.at(position.array_r)
            solutions = self.model.at(
                unknowns.u, Fidelity(allowed_rtol(), self._w[0]), self._starts
            )
        misfit = Misfit(self.model, unknowns.u, self.levels, solutions)
        return WhitenedPoint(self, position, unknowns, misfit, square / 2)

    def given(self, levels: Levels, solved: Point | None = None) -> "WhitenedTarget":
        assert solved is None or isinstance(solved, WhitenedPoint)
        other = copy.copy(self)
        other.levels, other._solved = levels, solved  # noqa: SLF001
        return other

    def loose_rtol(self, point: Point) -> float:
        if not all(one.may_be_loose for one in self.model.equations):
            return 0.0
        stream = RandomStream(0, Purpose.PROBES)
        weights, direction = stream.normal(1, len(point.residual)), stream.block(self.layout)
        anew = self.given(point.levels)  # the point may hold loose results
        point = anew.at(point.position)
        (row,), (column,) = point.rows(weights).values, point.push(direction)
        with loose_solves(_TRIAL_RTOL):
            loose = anew.at(point.position)
            row, column = row - loose.rows(weights).values[0], column - loose.push(direction)[0]
        misses = (*(loose.residual - point.residual), *column, self.layout.dot(row, row) ** 0.5)
        error = math.hypot(*misses)
        return min(_TRIAL_RTOL * _LOOSE_ERROR / error, _LOOSEST) if error > 0 else 0.0

    @contextmanager
    def softened(self, width: float) -> Iterator[bool]:
        priors = self.prior.fields.values()
        try:
            self._w[0] = width
            yield any(width > getattr(prior, "width", np.inf) for prior in priors)
        finally:
            self._w[0] = 0.0

    def anchor(self, position: PETSc.Vec) -> "WhitenedPoint":
        """Make this the point from which Newton starts, and for which multigrid is built.

        A start from the chain's previous state would be a little quicker, but then the solution,
        and whether it is found, would depend on the path, and the chain would not be reversible.
        """
        self.model.forget(self._repeatable)
        point = self.at(position)
        self._starts = point.misfit.solutions
        return point

    def anchor_at_prior_mean(self) -> "WhitenedPoint":
        """The first anchor of every search and every chain. Scalars are at their medians."""
        try:
            return self.anchor(self.layout.vector())
        except SolveError as error:
            centre = self.prior.describe_centre()
            message = f"The PDE cannot be solved at the prior's mean. {centre} {error}"
            raise SolveError(message, error.kind) from None


class WhitenedPoint:
    """See `protocol.Point`."""

    def __init__(
        self,
        target: WhitenedTarget,
        position: PETSc.Vec,
        unknowns: PriorPoint,
        misfit: Misfit,
        prior_term: float,
    ) -> None:
        self._prior, self.unknowns, self.levels = target.prior, unknowns, target.levels
        self._before_solve = target.before_solve
        self.position, self.misfit, self.prior_term = position, misfit, prior_term
        self.prediction, self.residual = misfit.prediction, misfit.residual.values
        self.potential = misfit.value + prior_term

    @cached_property
    def _misfit_gradient(self) -> Block:
        return self.misfit.gradient()[None]

    @cached_property
    def _gradient(self) -> PETSc.Vec:
        (of_misfit,) = self._prior.apply_transpose(self.unknowns.stretch(self._misfit_gradient))
        return self._prior.layout.vector(of_misfit + self.position.array_r)

    def gradient(self) -> PETSc.Vec:
        return self._gradient

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        along = self._prior.apply(direction[None])
        action = self.misfit.hessian(self.unknowns.stretch(along)[0])
        slopes = self._prior.unknowns.scalar_values(self._misfit_gradient)
        action = self.unknowns.chain_rule(action, slopes, along)
        return self._prior.apply_transpose(action[None])[0]

    def push(self, directions: Block) -> np.ndarray:
        self._before_solve()
        along = self.unknowns.stretch(self._prior.apply(directions))
        return self.misfit.observe(self.misfit.tangents(along))

    def rows(self, weights: np.ndarray) -> "_Rows":
        self._before_solve()
        return _Rows(self._prior, self.unknowns, self.misfit, weights)

    def expansion(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = self.misfit.expansion(self._prior.columns)
        slopes, curvatures = self.unknowns.slopes, self.unknowns.curvatures
        for index in range(-len(slopes), 0):
            second[:, index] *= slopes[index]
            second[:, :, index] *= slopes[index]
            second[:, index, index] += curvatures[index] * first[:, index]
            first[:, index] *= slopes[index]
        return first, second

    def watched(self) -> np.ndarray:
        parts = self._prior.unknowns.parts.items()
        fields = [self._prior.watched(name, self.misfit.u[part]) for name, part in parts]
        return side_by_side([*fields, self.unknowns.scores])


class _Rows:
    def __init__(
        self, prior: JointPrior, unknowns: PriorPoint, misfit: Misfit, weights: np.ndarray
    ) -> None:
        self._prior, self._unknowns, self._misfit = prior, unknowns, misfit
        self._adjoints = misfit.adjoints(weights)
        gradients = misfit.gradients(self._adjoints)
        self.values = prior.apply_transpose(unknowns.stretch(gradients))
        self._by_scalars = prior.unknowns.scalar_values(gradients)

    def curvature(self, directions: Block, weights: np.ndarray) -> PETSc.Vec:
        along = self._prior.apply(directions)
        changes = self._unknowns.stretch(along)
        result = self._misfit.curvature(self._adjoints, self._misfit.tangents(changes), weights)
        result = self._unknowns.chain_rule(result, self._by_scalars, along)
        return self._prior.layout.vector(self._prior.apply_transpose(result[None])[0])

    def second_derivatives(self, directions: Block) -> np.ndarray:
        along = self._prior.apply(directions)
        second = self._misfit.second_derivatives(self._adjoints, self._unknowns.stretch(along))
        scores = self._prior.unknowns.scalar_values(along)
        return second + (self._by_scalars * self._unknowns.curvatures)[:, None] * scores @ scores.T

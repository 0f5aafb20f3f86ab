"""A PDE posterior as the samplers see it."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.errors import Failure, SolveError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.misfit import Misfit
from rmhmc_fenics.prior.base import Prior


class WhitenedTarget:
    """The posterior of z, where u = mean + Lz."""

    def __init__(self, model: ForwardMap, prior: Prior, repeatable: bool) -> None:
        self.model, self.prior, self._repeatable = model, prior, repeatable
        self.layout = prior._latent
        self._starts: list[np.ndarray] | None = None
        owned = prior._order.index[: prior._order.dofs.local_size]
        _, self._watched_rows, self._watched_dofs = np.intersect1d(
            prior._watched, owned, return_indices=True
        )

    def at(self, position: PETSc.Vec) -> "WhitenedPoint":
        square = position.dot(position)
        if not square < np.inf:
            raise SolveError("The parameter is not finite.", Failure.OVERFLOW)
        misfit = Misfit(self.model, self.prior._field(position.array_r), self._starts)
        return WhitenedPoint(self, position, misfit, square / 2)

    @cached_property
    def columns(self) -> Block:
        """Those of L, for small problems."""
        return self.prior._factor.apply(self.layout.identity())

    def watched(self, field: np.ndarray) -> np.ndarray:
        """A field's values at the prior's watched degrees of freedom, on every rank."""
        values = np.zeros(len(self.prior._watched))
        values[self._watched_rows] = field[self._watched_dofs]
        return total(self.layout.comm, values)

    def anchor(self, position: PETSc.Vec) -> "WhitenedPoint":
        """Make this the point from which Newton starts, and for which multigrid is built.

        A start from the chain's previous state would be a little quicker, but then the solution,
        and whether it is found, would depend on the path, and the chain would not be reversible.
        """
        self.model.forget(self._repeatable)
        point = self.at(position)
        self._starts = [solution.w for solution in point.misfit.solutions]
        return point

    def anchor_at_prior_mean(self) -> "WhitenedPoint":
        """The first anchor of every search and every chain."""
        try:
            return self.anchor(self.layout.vector())
        except SolveError as error:
            message = f"The PDE cannot be solved at the prior's mean. {error}"
            raise SolveError(message, error.kind) from None


class WhitenedPoint:
    """See `protocol.Point`."""

    def __init__(
        self, target: WhitenedTarget, position: PETSc.Vec, misfit: Misfit, prior_term: float
    ) -> None:
        self._target, self._factor = target, target.prior._factor
        self.position, self.misfit, self.prior_term = position, misfit, prior_term
        self.residual = misfit.residual
        self.potential = misfit.value + prior_term

    @cached_property
    def _gradient(self) -> PETSc.Vec:
        (of_misfit,) = self._factor.apply_transpose(self.misfit.gradient()[None])
        return self._target.layout.vector(of_misfit + self.position.array_r)

    def gradient(self) -> PETSc.Vec:
        return self._gradient

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        (field,) = self._factor.apply(direction[None])
        return self._factor.apply_transpose(self.misfit.hessian(field)[None])[0]

    def push(self, directions: Block) -> np.ndarray:
        return self.misfit.observe(self.misfit.tangents(self._factor.apply(directions)))

    def rows(self, weights: np.ndarray) -> "_Rows":
        return _Rows(self._target, self.misfit, weights)

    def expansion(self) -> tuple[np.ndarray, np.ndarray]:
        return self.misfit.expansion(self._target.columns)

    def watched(self) -> np.ndarray:
        return self._target.watched(self.misfit.u)


class _Rows:
    def __init__(self, target: WhitenedTarget, misfit: Misfit, weights: np.ndarray) -> None:
        self._layout, self._factor, self._misfit = target.layout, target.prior._factor, misfit
        self._adjoints = misfit.adjoints(weights)
        self.values = self._factor.apply_transpose(misfit.gradients(self._adjoints))

    def curvature(self, directions: Block, weights: np.ndarray) -> PETSc.Vec:
        fields = self._factor.apply(directions)
        tangents = self._misfit.tangents(fields)
        result = self._misfit.curvature(self._adjoints, fields, tangents, weights)
        return self._layout.vector(self._factor.apply_transpose(result[None])[0])

    def second_derivatives(self, directions: Block) -> np.ndarray:
        return self._misfit.second_derivatives(self._adjoints, self._factor.apply(directions))

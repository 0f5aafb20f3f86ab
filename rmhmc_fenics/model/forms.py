"""Every equation of the adjoint method, derived from the residual R(w, u; v)."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from rmhmc_fenics.fem.jit import CompiledForm, compile_form
from rmhmc_fenics.fem.quadrature import with_fixed_quadrature
from rmhmc_fenics.fem.vector_form import VectorForm
from rmhmc_fenics.model.givens import givens_of
from rmhmc_fenics.model.residual import checked_residual, is_affine
from rmhmc_fenics.model.unknowns import Symbols, Unknowns
from rmhmc_fenics.model.variables import variables
from rmhmc_fenics.model.varied_sum import BATCH, VariedSum

type Residual = Callable[[fem.Function, Any, ufl.Argument], ufl.Form]


class Variation:
    """A direction in which the unknowns vary, and the state's response to it."""

    def __init__(self, state_space: fem.FunctionSpace, unknowns: Unknowns) -> None:
        self.w = fem.Function(state_space)
        self.u = Symbols(unknowns)


class Forms:
    """The forms, and the Functions that they read. Each is compiled when first used.

    The Fisher metric holds first derivatives of the state, so its own derivative, the paper's
    third-order tensor, needs R's derivatives up to the second only. Lists have an entry for each
    of `variables`.
    """

    def __init__(
        self,
        residual: Residual,
        state_space: fem.FunctionSpace,
        unknowns: Unknowns,
        quadrature_degree: int | None,
    ) -> None:
        self._states, self._unknowns = state_space, unknowns
        self._sums: dict[int, VariedSum] = {}
        self.w = fem.Function(state_space, name="w")
        self.u = Symbols(unknowns)
        self.variables = variables(unknowns, self.u)
        self.adjoint = fem.Function(state_space, name="adjoint")
        self.first = Variation(state_space, unknowns)
        self.second = Variation(state_space, unknowns)
        v = ufl.TestFunction(state_space)
        form = checked_residual(residual(self.w, self.u.argument, v), self.w, v)
        self._form = with_fixed_quadrature(form, quadrature_degree)
        self._lagrangian = ufl.replace(self._form, {v: self.adjoint})
        self.givens = givens_of(self._form, [self.w, *self.u.all.values()])
        self.is_linear = is_affine(self._form, self.w)
        self.operator_form = expand_derivatives(ufl.derivative(self._form, self.w))
        self._couplings = [expand_derivatives(x.derivative(self._form)) for x in self.variables]
        self.has_unknowns = not all(form.empty() for form in self._couplings)

    @cached_property
    def operator(self) -> CompiledForm:
        """∂R/∂w, the matrix of every forward solve; its transpose is that of every adjoint one."""
        return compile_form(self.operator_form)

    @cached_property
    def couplings(self) -> list[CompiledForm | None]:
        """∂R/∂u, where it is not zero."""
        return [None if form.empty() else compile_form(form) for form in self._couplings]

    @cached_property
    def residual(self) -> VectorForm:
        """R."""
        return VectorForm(self._form, self._states)

    @cached_property
    def residual_at_zero(self) -> VectorForm:
        """R at w = 0, which is minus the load of a linear problem."""
        zero = ufl.zero(*self.w.ufl_shape)
        return VectorForm(ufl.replace(self._form, {self.w: zero}), self._states)

    @cached_property
    def gradient(self) -> list[VectorForm]:
        """∂R/∂u, tested with the adjoint."""
        return [VectorForm(x.derivative(self._lagrangian), x.space) for x in self.variables]

    def varied_sum(self, count: int) -> VariedSum:
        """The form for this many pairs. It may take fewer at once, or more."""
        size = BATCH if count > 2 else 1

        def varied(adjoint: Any, response: Any, direction: dict[str, Any]) -> ufl.Form:
            return self._along(
                ufl.replace(self._lagrangian, {self.adjoint: adjoint}), response, direction
            )

        if size not in self._sums:
            self._sums[size] = VariedSum(varied, self.w, self._unknowns, self.variables, size)
        return self._sums[size]

    @cached_property
    def twice_varied_residual(self) -> VectorForm:
        """R's second derivative along both variations."""
        varied = self._form
        for variation in (self.first, self.second):
            varied = self._along(varied, variation.w, variation.u.all)
        return VectorForm(varied, self._states)

    @cached_property
    def hessian_blocks(self) -> dict[tuple[int, int], CompiledForm]:
        """The upper blocks of the Hessian of R·adjoint that are not zero. The state is last."""
        derivatives = [x.derivative for x in self.variables]
        derivatives.append(lambda form: ufl.derivative(form, self.w))
        blocks = {}
        for row, column in combinations_with_replacement(range(len(derivatives)), 2):
            slope = expand_derivatives(derivatives[row](self._lagrangian))
            form = slope if slope.empty() else expand_derivatives(derivatives[column](slope))
            if not form.empty():
                blocks[row, column] = compile_form(form)
        return blocks

    def _along(self, form: ufl.Form, response: Any, direction: dict[str, Any]) -> ufl.Form:
        parts = (x.along(form, direction) for x in self.variables)
        return sum(parts, ufl.derivative(form, self.w, response))

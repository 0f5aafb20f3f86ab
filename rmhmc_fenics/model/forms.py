"""Every equation of the adjoint method, derived from the residual R(w, u; v)."""

from collections.abc import Callable
from functools import cached_property

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from rmhmc_fenics.fem.jit import compile_form
from rmhmc_fenics.fem.vector_form import VectorForm
from rmhmc_fenics.model.residual import checked_residual, is_affine, with_fixed_quadrature

type Residual = Callable[[fem.Function, fem.Function, ufl.Argument], ufl.Form]


class Variation:
    """A direction in which the parameter varies, and the state's response to it."""

    def __init__(self, state_space: fem.FunctionSpace, parameter_space: fem.FunctionSpace) -> None:
        self.w = fem.Function(state_space)
        self.u = fem.Function(parameter_space)


class Forms:
    """The forms, and the Functions that they read. Each is compiled when first used.

    The Fisher metric holds first derivatives of the state, so its own derivative, the paper's
    third-order tensor, needs R's derivatives up to the second only.
    """

    def __init__(
        self,
        residual: Residual,
        state_space: fem.FunctionSpace,
        parameter_space: fem.FunctionSpace,
        quadrature_degree: int | None,
    ) -> None:
        self._states, self._parameters = state_space, parameter_space
        self.w = fem.Function(state_space, name="w")
        self.u = fem.Function(parameter_space, name="u")
        self.adjoint = fem.Function(state_space, name="adjoint")
        self.first = Variation(state_space, parameter_space)
        self.second = Variation(state_space, parameter_space)
        v = ufl.TestFunction(state_space)
        form = checked_residual(residual(self.w, self.u, v), self.w, self.u, v)
        self._form = with_fixed_quadrature(form, quadrature_degree)
        self._lagrangian = ufl.replace(self._form, {v: self.adjoint})
        self.is_linear = is_affine(self._form, self.w)
        self.operator_form = expand_derivatives(ufl.derivative(self._form, self.w))

    @cached_property
    def operator(self) -> fem.Form:
        """∂R/∂w, the matrix of every forward solve; its transpose is that of every adjoint one."""
        return compile_form(self.operator_form)

    @cached_property
    def coupling(self) -> fem.Form:
        """∂R/∂u."""
        return compile_form(expand_derivatives(ufl.derivative(self._form, self.u)))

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
    def gradient(self) -> VectorForm:
        """∂R/∂u, tested with the adjoint."""
        return VectorForm(ufl.derivative(self._lagrangian, self.u), self._parameters)

    @cached_property
    def varied_adjoint_load(self) -> VectorForm:
        """The change of (∂R/∂w)ᵀ·adjoint along the first variation."""
        varied = self._along(self._lagrangian, self.first)
        return VectorForm(ufl.derivative(varied, self.w), self._states)

    @cached_property
    def varied_gradient(self) -> VectorForm:
        """The change of (∂R/∂u)ᵀ·adjoint along the first variation."""
        varied = self._along(self._lagrangian, self.first)
        return VectorForm(ufl.derivative(varied, self.u), self._parameters)

    @cached_property
    def twice_varied_residual(self) -> VectorForm:
        """R's second derivative along both variations."""
        varied = self._along(self._along(self._form, self.first), self.second)
        return VectorForm(varied, self._states)

    @cached_property
    def hessian_blocks(self) -> dict[tuple[int, int], fem.Form]:
        """The upper blocks of the Hessian of R·adjoint in (u, w) that are not zero."""
        variables, blocks = (self.u, self.w), {}
        for row, column in ((0, 0), (0, 1), (1, 1)):
            slope = ufl.derivative(self._lagrangian, variables[row])
            form = expand_derivatives(ufl.derivative(slope, variables[column]))
            if not form.empty():
                blocks[row, column] = compile_form(form)
        return blocks

    def _along(self, form: ufl.Form, variation: Variation) -> ufl.Form:
        return ufl.derivative(form, self.w, variation.w) + ufl.derivative(form, self.u, variation.u)

"""Every equation of the adjoint method, derived from the residual R(w, u; v)."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from rmhmc_fenics.core import checks, limits
from rmhmc_fenics.fem.assembly import VectorForm
from rmhmc_fenics.fem.jit import CompiledForm, compile_form
from rmhmc_fenics.fem.quadrature import with_fixed_quadrature
from rmhmc_fenics.model.unknowns import RATE, Symbols, Unknowns
from rmhmc_fenics.model.weak_form.residual import checked_residual, is_affine
from rmhmc_fenics.model.weak_form.summed import BATCH, Summed
from rmhmc_fenics.model.weak_form.symbols import SymbolicFunction, givens_of
from rmhmc_fenics.model.weak_form.variables import Field, variables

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
    of `variables`. If the unknowns hold ẇ, the residual is given that too, after w.

    Args:
        clocks: The Constants that hold the time.
        load: The user's Constant that stands for a load. The forms read a stand-in for it.

    Attributes:
        arguments: The Functions that stand for w, and for ẇ if there is one.
        operator_forms: ∂R/∂w, and ∂R/∂ẇ if there is a ẇ.
        has_fixed_operator: Whether those hold neither the state nor an unknown.
    """

    def __init__(
        self,
        residual: Callable[..., ufl.Form],
        state_space: fem.FunctionSpace,
        unknowns: Unknowns,
        quadrature_degree: int | None,
        clocks: Sequence[fem.Constant] = (),
        load: fem.Constant | None = None,
    ) -> None:
        if quadrature_degree is not None:
            checks.count("quadrature_degree", quadrature_degree, 0, limits.QUADRATURE_DEGREE)
        self._states, self.unknowns = state_space, unknowns
        self._sums: dict[int, Summed] = {}
        self.w = SymbolicFunction(state_space, name="w")
        self.u = Symbols(unknowns)
        self.u.others += [self.w, *clocks]
        self.load = load
        if load is not None:
            self.u.others.append(load)
            self.u.stand_ins[load] = fem.Constant(unknowns.mesh, np.zeros(load.ufl_shape))
        self.adjoint = fem.Function(state_space, name="adjoint")
        self.first = Variation(state_space, unknowns)
        self.second = Variation(state_space, unknowns)
        v = ufl.TestFunction(state_space)
        self.arguments = [self.w, *([self.u.fields[RATE]] if RATE in self.u.fields else [])]
        form = self.u.traced("The residual", lambda: residual(*self.arguments, self.u.argument, v))
        form = self.u.with_stand_ins(checked_residual(form, self.arguments, v))
        self.form = with_fixed_quadrature(form, quadrature_degree)
        self.variables = variables(unknowns, self.u, self.form)
        self.lagrangian = ufl.replace(self.form, {v: self.adjoint})
        self.is_linear = is_affine(self.form, *self.arguments)
        self.operator_forms = [
            expand_derivatives(ufl.derivative(self.form, x)) for x in self.arguments
        ]
        self.coupling_forms = [expand_derivatives(x.derivative(self.form)) for x in self.variables]
        if RATE in self.u.fields:  # whose derivative is part of the operator
            self.coupling_forms[0] = ufl.Form([])
        self.has_unknowns = not all(form.empty() for form in self.coupling_forms)
        held = {id(one) for form in self.operator_forms for one in givens_of(form, [])}
        self.has_fixed_operator = self.is_linear and not held & set(map(id, self.u.all.values()))

    @cached_property
    def operator(self) -> CompiledForm:
        """∂R/∂w, the matrix of every forward solve; its transpose is that of every adjoint one."""
        return compile_form(self.operator_forms[0])

    @cached_property
    def couplings(self) -> list[CompiledForm | None]:
        """∂R/∂u, where it is not zero."""
        return [None if form.empty() else compile_form(form) for form in self.coupling_forms]

    @cached_property
    def residual(self) -> VectorForm:
        """The residual R."""
        return VectorForm(self.form, self._states)

    @cached_property
    def residual_at_zero(self) -> VectorForm:
        """R at w = 0, which is minus the load of a linear problem."""
        zero = ufl.zero(*self.w.ufl_shape)
        return VectorForm(ufl.replace(self.form, dict.fromkeys(self.arguments, zero)), self._states)

    @cached_property
    def gradient(self) -> list[VectorForm]:
        """∂R/∂u, tested with the adjoint."""
        return [VectorForm(x.derivative(self.lagrangian), x.space) for x in self.variables]

    @cached_property
    def varied_lagrangian(self) -> ufl.Form:
        """The change of R·adjoint along the first variation."""
        return expand_derivatives(self.along(self.lagrangian, self.first))

    def varied_sum(self, count: int) -> Summed:
        """Return the gradient of `varied_lagrangian` by w and u, summed over `count` variations."""
        if (size := BATCH if count > 2 else 1) not in self._sums:
            own = [self.adjoint, self.first.w, *self.first.u.fields.values()]
            scalars = list(self.first.u.scalars.values())
            wanted = [Field("w", self.w, slice(None)), *self.variables]
            self._sums[size] = Summed(self.varied_lagrangian, own, scalars, wanted, size)
        return self._sums[size]

    @cached_property
    def twice_varied_residual(self) -> VectorForm:
        """R's second derivative along both variations."""
        return VectorForm(self.along(self.along(self.form, self.first), self.second), self._states)

    @cached_property
    def hessian_blocks(self) -> dict[tuple[int, int], CompiledForm]:
        """The upper blocks of the Hessian of R·adjoint that are not zero. The state is last."""
        derivatives = [x.derivative for x in self.variables]
        derivatives.append(lambda form: ufl.derivative(form, self.w))
        blocks = {}
        for row, column in combinations_with_replacement(range(len(derivatives)), 2):
            slope = expand_derivatives(derivatives[row](self.lagrangian))
            form = slope if slope.empty() else expand_derivatives(derivatives[column](slope))
            if not form.empty():
                blocks[row, column] = compile_form(form)
        return blocks

    def along(self, form: ufl.Form, variation: Variation) -> ufl.Form:
        """Differentiate a form along a direction of the unknowns and the state's response."""
        parts = (x.along(form, variation.u.all) for x in self.variables)
        return sum(parts, ufl.derivative(form, self.w, variation.w))

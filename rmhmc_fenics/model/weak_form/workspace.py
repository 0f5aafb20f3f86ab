"""One residual's forms, conditions and matrices, which its solutions take turns to use."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.fem import pointwise, spaces
from rmhmc_fenics.fem.assembly import matrix_form
from rmhmc_fenics.fem.jit import CompiledForm
from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.model.unknowns import RATE
from rmhmc_fenics.model.weak_form.conditions import (
    Condition,
    Dirichlet,
    PointSources,
    source_formulas,
)
from rmhmc_fenics.model.weak_form.forms import Forms
from rmhmc_fenics.model.weak_form.point_terms import PointTerms, PointTermsAt
from rmhmc_fenics.model.weak_form.switches import switching
from rmhmc_fenics.model.weak_form.symbols import KnownValues, givens_of, is_symbol

type Constants = Sequence[tuple[fem.Constant, Any]]


@dataclass(slots=True, eq=False)
class Inputs:
    """The values that the forms read. They are told apart by identity, so none is ever changed.

    Attributes:
        edge_width: As in `Fidelity`.
        constants: The package's own Constants with their values, such as the time or the load.
        w, rate: The state and its time derivative, or None if what is assembled lacks them.
    """

    u: np.ndarray
    edge_width: float = 0.0
    constants: Constants = ()
    w: np.ndarray | None = None
    rate: np.ndarray | None = None

    def with_state(self, w: np.ndarray, rate: np.ndarray | None = None) -> "Inputs":
        """Return the same inputs at this state."""
        return Inputs(self.u, self.edge_width, self.constants, w, rate)


class ReusedMatrix:
    """A matrix, with a token that says what it was last assembled for."""

    def __init__(self, form: CompiledForm) -> None:
        self.form = matrix_form(form)
        self.map = SparseMap(self.form.matrix)
        self.holds: object = None


class Workspace:
    """A residual ready for assembly. Only its `load` gives the forms their `Inputs`. Collective.

    Attributes:
        size: The number of the state's entries that this rank owns.
        varying: The owned degrees of freedom whose Dirichlet values are formulas, if there are any.
        switching: The names of the unknowns at whose values the equations may jump.
        givens: The user's Constants and known Functions.
        has_varying_points: Whether the point terms hold an unknown.
    """

    def __init__(
        self, forms: Forms, bcs: Sequence[Condition] | None, sources: PointSources | None
    ) -> None:
        space, self.forms = forms.w.function_space, forms
        self.size = spaces.owned_size(space)
        self.dirichlet = Dirichlet(bcs, space, forms.u)
        self.fixed = spaces.constrained_dofs(self.dirichlet.bcs)
        self.varying = self.dirichlet.varying if self.dirichlet.formulas else None
        if space.mesh.comm.allreduce(self.size - len(self.fixed)) == 0:
            message = "bcs fix every degree of freedom. Does np.isclose suit this mesh's size?"
            warnings.warn(message, SamplingWarning, stacklevel=3)
        self.formulas = source_formulas(sources, space, forms.u, self.fixed)
        self.formulas += self.dirichlet.formulas
        self._points = PointTerms(self.formulas, forms.unknowns, forms.u) if self.formulas else None
        self.has_varying_points = bool(self._points and self._points.has_unknowns)
        self.has_unknowns = forms.has_unknowns or self.has_varying_points

        stated = [forms.form, *(formula.expression for formula in self.formulas)]
        named = {name: forms.u.all[name] for name in forms.unknowns.declared}
        self.switching = switching(stated, named | {"the state": forms.w})
        self.givens = _known(stated, list(forms.u.stand_ins.values())) + self.dirichlet.givens
        self._couplings: dict[int, list[ReusedMatrix | None]] = {}
        self._in_operator = _known(forms.operator_forms, [])
        self._lasting: tuple[object, KnownValues] | None = None
        self._scratch = np.zeros_like(forms.w.x.array)
        self._held = Inputs(np.empty(0))
        self._at_points: list[pointwise.Values] | None = None

    def load(self, inputs: Inputs) -> None:
        """Give the forms' Functions and Constants those of these values that they lack."""
        forms, held = self.forms, self._held
        if inputs.u is not held.u:
            forms.u.fill(inputs.u)
            held.u, held.rate, self._at_points = inputs.u, None, None
        if inputs.edge_width != held.edge_width:
            forms.u.widen_edges(inputs.edge_width)
            held.edge_width = inputs.edge_width
        if inputs.constants is not held.constants:
            for constant, value in inputs.constants:
                constant.value = value
            held.constants = inputs.constants
        if inputs.w is not held.w and inputs.w is not None:
            spaces.fill(forms.w, inputs.w)
            held.w = inputs.w
        if inputs.rate is not held.rate and inputs.rate is not None:
            spaces.fill(forms.u.fields[RATE], inputs.rate)
            held.rate = inputs.rate

    def filled(self, matrix: ReusedMatrix, inputs: Inputs) -> SparseMap:
        """Return one of the matrices at these inputs, assembling it if it holds others."""
        if matrix.holds is not inputs:
            self.load(inputs)
            matrix.form.assemble()
            matrix.holds = inputs
        return matrix.map

    def couplings(self, load: int) -> list[ReusedMatrix | None]:
        """Return one load's room for ∂R/∂u: a matrix for each variable that the integrals hold."""
        if load not in self._couplings:
            forms = self.forms.couplings
            self._couplings[load] = [None if one is None else ReusedMatrix(one) for one in forms]
        return self._couplings[load]

    def varying_points(self, inputs: Inputs) -> PointTermsAt | None:
        """Return the derivatives of the point terms, if those hold an unknown."""
        if self._points is None or not self.has_varying_points:
            return None
        return PointTermsAt(self._points, partial(self._point_values, inputs))

    def point_residual(self, inputs: Inputs) -> np.ndarray | None:
        """Return the point terms' part of the residual, if there are any."""
        return None if self._points is None else self._points.residual(self._point_values(inputs))

    def operator_token(self, inputs: Inputs) -> object:
        """Identify a new solution's operator. One that holds no unknown is not factored again."""
        if not self.forms.has_fixed_operator:
            return object()
        self.load(inputs)
        if self._lasting is None or self._lasting[1].changed():
            comm = self.forms.unknowns.layout.comm
            nodes = self.forms.unknowns.mesh.geometry.x
            self._lasting = object(), KnownValues(comm, [*self._in_operator, nodes])
        return self._lasting[0]

    def free_rows(self, values: np.ndarray) -> np.ndarray:
        """Zero the rows in which a Dirichlet value takes the integrals' place, in a copy."""
        if self.varying is not None:
            values = values.copy()
            values[..., self.varying] = 0.0
        return values

    def with_boundary_values(
        self, inputs: Inputs, state: np.ndarray, point_terms: np.ndarray | None = None
    ) -> np.ndarray:
        """Return a copy of the state with the conditions' own values, and those of the formulas."""
        self.load(inputs)
        self._scratch[: len(state)] = state
        for bc in self.dirichlet.bcs:
            bc.set(self._scratch)
        state = self._scratch[: len(state)].copy()
        if self.varying is not None and point_terms is not None:
            state[self.varying] = -point_terms[self.varying]
        return state

    def _point_values(self, inputs: Inputs) -> list[pointwise.Values]:
        """Load the inputs, and return the Functions' values at the formulas' points."""
        assert self._points is not None
        self.load(inputs)
        if self._at_points is None:
            self._at_points = self._points.present_values()
        return self._at_points


def _known(stated: Sequence[Any], but: list[Any]) -> list[Any]:
    return [one for part in stated for one in givens_of(part, but) if not is_symbol(one)]

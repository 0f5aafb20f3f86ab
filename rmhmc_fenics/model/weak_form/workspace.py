"""One residual's forms, conditions and matrices, which its solutions take turns to use."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.fem import spaces
from rmhmc_fenics.fem.jit import CompiledForm
from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.fem.matrix_form import matrix_form
from rmhmc_fenics.model.weak_form.dirichlet import Condition, Dirichlet
from rmhmc_fenics.model.weak_form.forms import Forms
from rmhmc_fenics.model.weak_form.givens import KnownValues, givens_of
from rmhmc_fenics.model.weak_form.point_sources import PointSources, source_formulas
from rmhmc_fenics.model.weak_form.point_terms import PointTerms, PointTermsAt
from rmhmc_fenics.model.weak_form.switches import switching


class ReusedMatrix:
    """A matrix, and which solution it was last assembled for."""

    def __init__(self, form: CompiledForm) -> None:
        self.form = matrix_form(form)
        self.map = SparseMap(self.form.matrix)
        self.holds: object = None


class Couplings:
    """Room for ∂R/∂u, which is made when it is first used."""

    def __init__(self, forms: Forms) -> None:
        self._forms = forms

    @cached_property
    def matrices(self) -> list[ReusedMatrix | None]:
        """One for each variable that the integrals hold."""
        return [None if form is None else ReusedMatrix(form) for form in self._forms.couplings]


class Workspace:
    """Collective.

    Args:
        ignored: Gives the Constants that the package sets itself.

    Attributes:
        varying: The owned degrees of freedom whose Dirichlet values are formulas, if there are any.
        switching: The names of the unknowns at whose values the equations may jump.
        givens: The user's Constants and known Functions.
        functions_hold: Identifies whose values the forms' Functions have.
    """

    def __init__(
        self,
        forms: Forms,
        bcs: Sequence[Condition] | None,
        sources: PointSources | None,
        ignored: Callable[[], list[Any]] = list,
    ) -> None:
        space, self.forms = forms.w.function_space, forms
        self.dirichlet = Dirichlet(bcs, space, forms.u)
        self.fixed = spaces.constrained_dofs(self.dirichlet.bcs)
        self.varying = self.dirichlet.varying if self.dirichlet.formulas else None
        if space.mesh.comm.allreduce(spaces.owned_size(space) - len(self.fixed)) == 0:
            message = "bcs fix every degree of freedom. Does np.isclose suit this mesh's size?"
            warnings.warn(message, SamplingWarning, stacklevel=3)
        self.formulas = (
            source_formulas(sources, space, forms.u, self.fixed) + self.dirichlet.formulas
        )
        self.point_terms = (
            PointTerms(self.formulas, forms.unknowns, forms.u) if self.formulas else None
        )
        self.has_unknowns = forms.has_unknowns or bool(
            self.point_terms and self.point_terms.has_unknowns
        )

        own = [forms.w, *forms.u.all.values(), *ignored()]
        stated = [forms.form, *(formula.expression for formula in self.formulas)]
        named = {name: forms.u.all[name] for name in forms.unknowns.declared}
        self.switching = switching(stated, named | {"the state": forms.w})
        self.givens = [one for part in stated for one in givens_of(part, own)]
        self.givens += [bc.g for bc in self.dirichlet.bcs]
        self.functions_hold: object = None
        self.couplings = Couplings(forms)
        self._values = forms.w.x.array
        self._lasting: tuple[object, KnownValues] | None = None
        self._in_operator = [one for form in forms.operator_forms for one in givens_of(form, own)]

    def take(self, u: np.ndarray) -> PointTermsAt | None:
        """Give the forms these unknowns, and return the point terms there."""
        self.functions_hold = None
        self.forms.u.fill(u)
        return None if self.point_terms is None else self.point_terms.at_present_values()

    def if_varying(self, points: PointTermsAt | None) -> PointTermsAt | None:
        """The point terms, if they hold any unknown."""
        return points if self.point_terms and self.point_terms.has_unknowns else None

    def operator_token(self) -> object:
        """Identifies a new solution's operator. One that holds no unknown is not factored again."""
        if not self.forms.has_fixed_operator:
            return object()
        if self._lasting is None or self._lasting[1].changed():
            self._lasting = (
                object(),
                KnownValues(self.forms.unknowns.layout.comm, self._in_operator),
            )
        return self._lasting[0]

    def free_rows(self, values: np.ndarray) -> np.ndarray:
        """Without the rows in which a Dirichlet value takes the integrals' place."""
        if self.varying is not None:
            values = values.copy()
            values[..., self.varying] = 0.0
        return values

    def with_boundary_values(self, state: np.ndarray, point_terms: np.ndarray | None) -> np.ndarray:
        """A copy of the state with the conditions' own values put in, and those of the formulas."""
        self._values[: len(state)] = state
        for bc in self.dirichlet.bcs:
            bc.set(self._values)
        state = self._values[: len(state)].copy()
        if self.varying is not None and point_terms is not None:
            state[self.varying] = -point_terms[self.varying]
        return state

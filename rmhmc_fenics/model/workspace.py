"""The matrices, solvers and Functions of one PDE, which its solutions take turns to use."""

from functools import cached_property

import numpy as np

from rmhmc_fenics.fem.jit import CompiledForm
from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.fem.matrix_form import matrix_form
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.model.dirichlet import Dirichlet
from rmhmc_fenics.model.forms import Forms
from rmhmc_fenics.model.newton import NewtonSolver
from rmhmc_fenics.model.operator import Operator
from rmhmc_fenics.model.point_terms import PointTerms
from rmhmc_fenics.model.unknowns import Unknowns


class Refilled:
    """A matrix, and which solution it was last assembled for."""

    def __init__(self, form: CompiledForm) -> None:
        self.form = matrix_form(form)
        self.map = SparseMap(self.form.matrix)
        self.holds: object = None


class Workspace:
    """What a `PDE` hands over to the package. Matrices are made when they are first used."""

    def __init__(
        self,
        unknowns: Unknowns,
        forms: Forms,
        dirichlet: Dirichlet,
        point_terms: PointTerms | None,
        choice: SolverChoice,
        guess: np.ndarray,
    ) -> None:
        self.unknowns, self.forms, self.point_terms = unknowns, forms, point_terms
        self.dirichlet, self.choice, self.guess = dirichlet, choice, guess
        self.functions_hold: object = None
        self.split_is_checked = False
        self._values = forms.w.x.array

    @cached_property
    def operator(self) -> Operator:
        """∂R/∂w with its factors."""
        return Operator(self.forms.operator, self.dirichlet.bcs, self.choice)

    @cached_property
    def unconstrained(self) -> Refilled:
        """∂R/∂w with all its columns, through which a Dirichlet value acts on the rest."""
        return Refilled(self.forms.operator)

    @cached_property
    def couplings(self) -> list[Refilled | None]:
        """∂R/∂u for each variable that the integrals hold."""
        return [None if form is None else Refilled(form) for form in self.forms.couplings]

    @cached_property
    def newton(self) -> NewtonSolver:
        """The solver for a nonlinear state equation."""
        return NewtonSolver(self.forms, self.operator, self.choice.user_options())

    @property
    def solve_cost(self) -> float:
        """Of one more solve, as a share of a forward one. It must not depend on the partition."""
        share = 0.6 if self.choice.is_large else 0.15
        return share if self.forms.is_linear else share / 3

    def with_boundary_values(self, state: np.ndarray) -> np.ndarray:
        """A copy of the state with the conditions' own values put in."""
        values = self._values
        values[: len(state)] = state
        for bc in self.dirichlet.bcs:
            bc.set(values)
        return values[: len(state)].copy()

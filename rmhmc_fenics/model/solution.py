"""The state at one parameter, and the linearised solves around it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.fem.matrix_form import MatrixForm, matrix_form
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.fem.spaces import fill, to_function
from rmhmc_fenics.model.forms import Forms, Variation
from rmhmc_fenics.model.newton import NewtonSolver
from rmhmc_fenics.model.operator import Operator

type Response = tuple[np.ndarray, np.ndarray]
"""A direction of the parameter, and the state's derivative along it."""


class Workspace:
    """The matrices, solvers and Functions of one PDE, which its solutions take turns to use."""

    def __init__(
        self,
        forms: Forms,
        bcs: Sequence[fem.DirichletBC],
        choice: SolverChoice,
        guess: np.ndarray,
    ) -> None:
        self.forms, self.bcs, self.choice, self.guess = forms, bcs, choice, guess
        self.operator = Operator(forms.operator, bcs, choice)
        self.functions_hold: object = None
        self.coupling_holds: object = None

    @cached_property
    def coupling(self) -> tuple[MatrixForm, SparseMap]:
        """∂R/∂u, to assemble and to apply."""
        form = matrix_form(self.forms.coupling)
        return form, SparseMap(form.matrix)

    @cached_property
    def newton(self) -> NewtonSolver:
        """The solver for a nonlinear state equation."""
        return NewtonSolver(self.forms, self.operator, self.choice.user_options())

    def with_boundary_values(self, state: np.ndarray) -> np.ndarray:
        """A copy of the state with the Dirichlet data put in."""
        values = self.forms.w.x.array
        values[: len(state)] = state
        for bc in self.bcs:
            bc.set(values)
        return values[: len(state)].copy()


class Solution:
    """Solves the PDE at u. All methods are collective, and all arrays hold owned entries.

    Any number of solutions may be alive. One that finds the workspace used by another refills it.

    Args:
        workspace: The PDE's.
        u: The parameter.
        start: A warm start for a nonlinear solve.
        twin: A solution at the same u with the same operator, whose factors are used.
    """

    def __init__(
        self,
        workspace: Workspace,
        u: np.ndarray,
        start: np.ndarray | None = None,
        twin: "Solution | None" = None,
    ) -> None:
        self._workspace, self._forms = workspace, workspace.forms
        self._twin = twin
        self._token = object()
        self.u = u
        workspace.functions_hold = None
        fill(self._forms.u, u)
        self.w = self._solve_linear() if self._forms.is_linear else self._solve_nonlinear(start)

    def state(self) -> fem.Function:
        """The state as a new Function."""
        return to_function(self._forms.w.function_space, self.w, "w")

    def tangents(self, directions: Block) -> Block:
        """The state's derivative along each direction. One solve each."""
        return self.forward_solve(self._coupling().apply(directions))

    def forward_solve(self, sources: Block) -> Block:
        """For each row s, the x with (∂R/∂w) x + s = 0."""
        return self._operator().solve(-sources)

    def adjoint_solve(self, sources: Block) -> Block:
        """For each row s, the λ with (∂R/∂w)ᵀ λ + s = 0."""
        return self._operator().solve(-sources, transpose=True)

    def gradient(self, adjoint: np.ndarray) -> np.ndarray:
        """(∂R/∂u)ᵀ λ for one λ, without the cost of assembling the matrix."""
        self._load()
        fill(self._forms.adjoint, adjoint)
        return self._forms.gradient.assemble()

    def gradients(self, adjoints: Block) -> Block:
        """(∂R/∂u)ᵀ λ for each row."""
        return self._coupling().apply_transpose(adjoints)

    def varied(self, adjoint: np.ndarray, response: Response) -> tuple[np.ndarray, np.ndarray]:
        """How (∂R/∂w)ᵀ λ and (∂R/∂u)ᵀ λ change along a response, at fixed λ."""
        self._load()
        fill(self._forms.adjoint, adjoint)
        _set(self._forms.first, response)
        return self._forms.varied_adjoint_load.assemble(), self._forms.varied_gradient.assemble()

    def second_order_sources(self, first: Response, seconds: Sequence[Response]) -> Block:
        """The sources whose forward solves are the state's second derivatives."""
        self._load()
        _set(self._forms.first, first)
        sources = np.empty((len(seconds), len(self.w)))
        for source, second in zip(sources, seconds, strict=True):
            _set(self._forms.second, second)
            source[:] = self._forms.twice_varied_residual.assemble()
        return sources

    def second_derivatives(self, adjoints: Block, responses: tuple[Block, Block]) -> np.ndarray:
        """This rank's share of λ·R″ along each pair of responses, for each λ.

        A matrix for each λ is far cheaper than a source for each pair, once there are dozens.
        """
        self._load()
        halves = np.zeros((len(adjoints), len(responses[0]), len(responses[0])))
        for (row, column), compiled in self._forms.hessian_blocks.items():
            form = matrix_form(compiled)
            for half, adjoint in zip(halves, adjoints, strict=True):
                fill(self._forms.adjoint, adjoint)
                form.assemble()
                images = SparseMap(form.matrix).apply(responses[column])
                half += responses[row] @ images.T / (2 if row == column else 1)
        return halves + halves.mT

    def _solve_linear(self) -> np.ndarray:
        workspace = self._workspace
        if self._twin is None:
            workspace.operator.factor(self._token)
        source = self._forms.residual_at_zero.assemble(self._forms.operator, workspace.bcs)
        (state,) = self.forward_solve(source[None])
        return workspace.with_boundary_values(state) if workspace.bcs else state

    def _solve_nonlinear(self, start: np.ndarray | None) -> np.ndarray:
        workspace = self._workspace
        try:
            first = workspace.with_boundary_values(workspace.guess if start is None else start)
            return workspace.newton.solve(first, self._token)
        except SolveError as error:
            if start is None:
                raise SolveError(
                    f"{error} A better `initial_guess` may help.", error.kind
                ) from None
        return self._solve_nonlinear(None)

    def _load(self) -> None:
        if self._workspace.functions_hold is not self._token:
            fill(self._forms.u, self.u)
            fill(self._forms.w, self.w)
            self._workspace.functions_hold = self._token

    def _operator(self) -> Operator:
        if self._twin is not None:
            return self._twin._operator()
        operator = self._workspace.operator
        if operator.holds is not self._token:
            self._load()
            operator.factor(self._token)
        return operator

    def _coupling(self) -> SparseMap:
        workspace = self._workspace
        form, coupling = workspace.coupling
        if workspace.coupling_holds is not self._token:
            self._load()
            form.assemble()
            workspace.coupling_holds = self._token
        return coupling


def _set(variation: Variation, response: Response) -> None:
    fill(variation.u, response[0])
    fill(variation.w, response[1])

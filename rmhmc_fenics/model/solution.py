"""The state at one value of the unknowns, and the linearised solves around it."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.layout import Block, side_by_side
from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.fem.matrix_form import matrix_form
from rmhmc_fenics.fem.spaces import fill, owned_size, to_function
from rmhmc_fenics.fem.vector_form import VectorForm
from rmhmc_fenics.model.forms import Variation
from rmhmc_fenics.model.operator import Operator
from rmhmc_fenics.model.split import require_exact_split
from rmhmc_fenics.model.workspace import Refilled, Workspace

type Response = tuple[np.ndarray, np.ndarray]
"""A direction of the unknowns, and the state's derivative along it."""


class Solution:
    """Solves the PDE at u. All methods are collective, and all arrays hold owned entries.

    The residual R is the integrals plus the point terms. In the rows of a Dirichlet value g(u) it
    is w - g(u) instead. Any number of solutions may be alive: one that finds the workspace used by
    another refills it.

    Args:
        workspace: The PDE's.
        u: The unknowns.
        start: A warm start for a nonlinear solve.
        factored: A solution at the same u with the same operator, whose factors are used.
    """

    def __init__(
        self,
        workspace: Workspace,
        u: np.ndarray,
        start: np.ndarray | None = None,
        factored: "Solution | None" = None,
    ) -> None:
        self._workspace, self._forms = workspace, workspace.forms
        self._factored, self._token = factored, object()
        self._varying = workspace.dirichlet.varying if workspace.dirichlet.formulas else None
        self.u = u
        self._factored_at: np.ndarray | None = None
        workspace.functions_hold = None
        self._forms.u.fill(u)
        terms = workspace.point_terms
        self._points = None if terms is None else terms.at_present_values()
        load = None if self._points is None else self._points.residual()
        if terms is not None and not terms.has_unknowns:
            self._points = None
        is_linear = self._forms.is_linear
        self.w = self._solve_linear(load) if is_linear else self._solve_nonlinear(load, start)

    def state(self) -> fem.Function:
        """The state as a new Function."""
        return to_function(self._forms.w.function_space, self.w, "w")

    def operator(self) -> Operator:
        """∂R/∂w, factored."""
        if self._factored is not None:
            return self._factored.operator()
        operator = self._workspace.operator
        if operator.holds is not self._token:
            self._load()
            if self._factored_at is not None:  # the same bits as the factors that were lost
                fill(self._forms.w, self._factored_at)
                self._workspace.functions_hold = None
            operator.factor(self._token)
        return operator

    def tangents(self, directions: Block) -> Block:
        """The state's derivative along each direction. One solve each."""
        sources = np.zeros((len(directions), len(self.w)))
        for variable, matrix in zip(self._forms.variables, self._workspace.couplings, strict=True):
            if matrix is not None:
                sources += self._filled(matrix).apply(variable.expand(directions))
        sources = self._free_rows(sources)
        if self._points is not None:
            self._load()
            sources += self._points.tangent_sources(directions)
        return self.forward_solve(sources)

    def forward_solve(self, sources: Block) -> Block:
        """For each row s, the x with (∂R/∂w) x + s = 0."""
        if self._varying is None:
            return self.operator().solve(-sources)
        boundary = np.zeros_like(sources)
        boundary[:, self._varying] = -sources[:, self._varying]
        lifted = self._filled(self._workspace.unconstrained).apply(boundary)
        return boundary + self.operator().solve(-sources - lifted)

    def adjoint_solve(self, sources: Block) -> Block:
        """For each row s, the λ with (∂R/∂w)ᵀ λ + s = 0."""
        adjoints = self.operator().solve(-sources, transpose=True)
        if self._varying is not None:
            fluxes = self._filled(self._workspace.unconstrained).apply_transpose(adjoints)
            adjoints[:, self._varying] = -(sources + fluxes)[:, self._varying]
        return adjoints

    def gradient(self, adjoint: np.ndarray) -> np.ndarray:
        """(∂R/∂u)ᵀ λ for one λ, without the cost of assembling the matrix."""
        self._load()
        fill(self._forms.adjoint, self._free_rows(adjoint))
        gradient = self._assembled(self._forms.gradient)
        if self._points is not None:
            gradient += self._points.gradients(adjoint[None])[0]
        return gradient

    def gradients(self, adjoints: Block) -> Block:
        """(∂R/∂u)ᵀ λ for each row."""
        free, parts = self._free_rows(adjoints), []
        for variable, matrix in zip(self._forms.variables, self._workspace.couplings, strict=True):
            if matrix is None:
                parts.append(variable.reduce(np.zeros((len(free), owned_size(variable.space)))))
            else:
                parts.append(variable.reduce(self._filled(matrix).apply_transpose(free)))
        if self._points is None:
            return side_by_side(parts)
        self._load()
        return side_by_side(parts) + self._points.gradients(adjoints)

    def varied(self, adjoints: Block, responses: tuple[Block, Block]) -> list[np.ndarray]:
        """How (∂R/∂w)ᵀ λ and (∂R/∂u)ᵀ λ change along a response at fixed λ, summed over rows."""
        self._load()
        sums = self._forms.varied_sum(len(adjoints)).assemble(self._free_rows(adjoints), *responses)
        if self._points is not None:
            sums[1] += self._points.varied_gradient(adjoints, responses[0])
        return sums

    def second_order_sources(self, first: Response, seconds: Sequence[Response]) -> Block:
        """The sources whose forward solves are the state's second derivatives."""
        self._load()
        _set(self._forms.first, first)
        sources = np.empty((len(seconds), len(self.w)))
        for source, second in zip(sources, seconds, strict=True):
            _set(self._forms.second, second)
            source[:] = self._forms.twice_varied_residual.assemble()
        sources = self._free_rows(sources)
        if self._points is not None:
            sources += self._points.second_order_sources(
                first[0], np.array([a for a, _ in seconds])
            )
        return sources

    def second_derivatives(self, adjoints: Block, responses: tuple[Block, Block]) -> np.ndarray:
        """This rank's share of λ·R″ along each pair of responses, for each λ.

        A matrix for each λ is far cheaper than a source for each pair, once there are dozens.
        """
        self._load()
        directions, tangents = responses
        blocks = [*(variable.expand(directions) for variable in self._forms.variables), tangents]
        halves = np.zeros((len(adjoints), len(directions), len(directions)))
        for (row, column), compiled in self._forms.hessian_blocks.items():
            form = matrix_form(compiled)
            for half, adjoint in zip(halves, self._free_rows(adjoints), strict=True):
                fill(self._forms.adjoint, adjoint)
                form.assemble()
                images = SparseMap(form.matrix).apply(blocks[column])
                half += blocks[row] @ images.T / (2 if row == column else 1)
        if self._points is not None:
            halves += self._points.second_derivatives(adjoints, directions) / 2
        return halves + halves.mT

    def _solve_linear(self, load: np.ndarray | None) -> np.ndarray:
        workspace, bcs = self._workspace, self._workspace.dirichlet.bcs
        # A linear operator does not read the state, so nothing is left to load for it.
        workspace.functions_hold = self._token
        source = self._free_rows(self._forms.residual_at_zero.assemble(self._forms.operator, bcs))
        given = workspace.with_boundary_values(np.zeros_like(source)) if bcs else 0.0
        if self._varying is not None:  # what is solved for is the change from the given values
            source[self._varying] = np.asarray(given)[self._varying]
        try:
            (state,) = self.forward_solve((source if load is None else source + load)[None])
            if self._factored is None and not workspace.split_is_checked:
                require_exact_split(self._forms, workspace.operator, self.u)
                workspace.split_is_checked = True
        finally:
            workspace.functions_hold = None
        return self._with_boundary_values(state, load) if bcs else state

    def _solve_nonlinear(self, load: np.ndarray | None, start: np.ndarray | None) -> np.ndarray:
        workspace = self._workspace
        try:
            first = self._with_boundary_values(workspace.guess if start is None else start, load)
            state, self._factored_at = workspace.newton.solve(first, load, self._token)
            return state
        except SolveError as error:
            if start is None:
                raise SolveError(
                    f"{error} A better `initial_guess` may help.", error.kind
                ) from None
        return self._solve_nonlinear(load, None)

    def _with_boundary_values(self, state: np.ndarray, load: np.ndarray | None) -> np.ndarray:
        state = self._workspace.with_boundary_values(state)
        if self._varying is not None and load is not None:
            state[self._varying] = -load[self._varying]
        return state

    def _free_rows(self, values: np.ndarray) -> np.ndarray:
        """Without the rows in which a Dirichlet value takes the integrals' place."""
        if self._varying is not None:
            values = values.copy()
            values[..., self._varying] = 0.0
        return values

    def _assembled(self, forms: list[VectorForm]) -> np.ndarray:
        pairs = zip(self._forms.variables, forms, strict=True)
        return side_by_side([variable.reduce(form.assemble()) for variable, form in pairs])

    def _load(self) -> None:
        if self._workspace.functions_hold is not self._token:
            self._forms.u.fill(self.u)
            fill(self._forms.w, self.w)
            self._workspace.functions_hold = self._token

    def _filled(self, matrix: Refilled) -> SparseMap:
        if matrix.holds is not self._token:
            self._load()
            matrix.form.assemble()
            matrix.holds = self._token
        return matrix.map


def _set(variation: Variation, response: Response) -> None:
    variation.u.fill(response[0])
    fill(variation.w, response[1])

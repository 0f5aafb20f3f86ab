"""The linearised PDE's matrix with its factorisation, and the count of solves."""

from collections.abc import Sequence

from dolfinx import fem

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.fem.linear_solver import LinearSolver
from rmhmc_fenics.fem.matrix_form import MatrixForm
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.fem.spaces import constrained_dofs


class Operator:
    """The matrix ∂R/∂w, which is assembled and factored anew for each u.

    Attributes:
        holds: Identifies the point at which the matrix was last filled.
        constrained: The owned degrees of freedom that have Dirichlet data.
    """

    def __init__(
        self, form: MatrixForm, bcs: Sequence[fem.DirichletBC], choice: SolverChoice
    ) -> None:
        self._form = form
        self.constrained = constrained_dofs(bcs)
        self.solver = LinearSolver(self._form.matrix, choice, self.constrained)
        self.holds: object = None
        self._is_regular = False
        self.solves = 0
        self.factorisations = 0

    def factor(self, token: object = None) -> None:
        """Assemble and factor at what the form's Functions hold now."""
        self.holds = None
        self._form.assemble()
        self.factorisations += 1
        self.solver.factor()
        if self.solver.is_graded or not self._is_regular:
            # A singular operator goes unnoticed if the load happens to lie in its range.
            self.solve(self.solver.generic_load()[None])
            self._is_regular = True
        self.holds = token

    def forget(self, repeatable: bool) -> None:
        """Make the solver independent of what it has solved before."""
        self.solver.forget(repeatable)
        self.holds = None

    def solve(
        self, loads: Block, *, rtol: float = 0.0, transpose: bool = False, checked: bool = True
    ) -> Block:
        """Solve for each row, with zero Dirichlet data. Overwrites the constrained loads."""
        if len(self.constrained):
            loads[:, self.constrained] = 0.0
        self.solves += len(loads)
        return self.solver.solve(loads, rtol=rtol, transpose=transpose, checked=checked)

"""The linearised PDE's matrix with its factors, and the guard that a linear PDE is linear."""

from dataclasses import replace

import numpy as np

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.fem.assembly import MatrixForm
from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.fem.linear_solver import LinearSolver
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.fem.spaces import constrained_dofs
from rmhmc_fenics.model.weak_form.workspace import Inputs, Workspace

NOT_A_SUM = (
    "The residual looks linear in the state, but is not the sum of its operator and its load, so "
    "its solution would be wrong. Does it hold a function of w whose derivative is zero? If not, "
    "please report this."
)
_TOLERANCE = 1e-8  # of the terms' sizes: well above rounding, and below a term that matters
_NUDGE = 1e-3  # of each unknown: enough to end a cancellation, and little enough to stay valid


class Operator:
    """The matrix ∂R/∂w, which is assembled and factored anew for each u.

    Attributes:
        holds: Identifies the point at which the matrix was last filled.
        constrained: The owned degrees of freedom that have Dirichlet data.
    """

    def __init__(self, workspace: Workspace, form: MatrixForm, choice: SolverChoice) -> None:
        self._workspace, self._form = workspace, form
        self.constrained = constrained_dofs(workspace.dirichlet.bcs)
        self.solver = LinearSolver(self._form.matrix, choice, self.constrained)
        self.holds: object = None
        self._is_regular = False
        self.solves = 0
        self.factorisations = 0

    def factor(self, inputs: Inputs, token: object = None) -> None:
        """Assemble and factor at these inputs, which the token identifies from then on."""
        self.holds = None
        self._workspace.load(inputs)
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


def require_exact_split(workspace: Workspace, operator: Operator, inputs: Inputs) -> None:
    """Refuse a residual that is not that sum, given the operator at these inputs. Collective."""
    if _adds_up(workspace, operator, inputs):
        return
    # A load that cancels at this u is all rounding errors, which no two forms share.
    nudge = _NUDGE * np.where(inputs.u == 0, 1.0, inputs.u) * (2 + np.sin(np.arange(len(inputs.u))))
    operator.factor(nudged := replace(inputs, u=inputs.u + nudge))
    if not _adds_up(workspace, operator, nudged):
        raise ValueError(NOT_A_SUM)


def _adds_up(workspace: Workspace, operator: Operator, inputs: Inputs) -> bool:
    forms = workspace.forms
    workspace.load(inputs)
    solver, load = operator.solver, forms.residual_at_zero.assemble()
    components, (loads,) = solver.components, solver.components.sizes(load)
    for index in range(components.count):
        state = solver.generic.array_r * (components.of_dof == index)
        state[operator.constrained] = 0.0
        # The operator's terms are made as large as the load, so that neither hides the other.
        (terms,) = components.term_sizes(solver.matrix, state)
        factor = (loads.sum() / terms.sum() if terms.any() else 0.0) or 1.0
        workspace.load(inputs.with_state(factor * state))
        (image,) = SparseMap(solver.matrix).apply(factor * state[None])
        miss = forms.residual.assemble() - load - image
        miss[operator.constrained] = 0.0
        if (components.sizes(miss)[0] > _TOLERANCE * (loads + factor * terms)).any():
            return False
    return True

"""The guard on a linear PDE: its residual must be its operator's action plus its value at zero."""

from dataclasses import replace

import numpy as np

from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.model.stationary.operator import Operator
from rmhmc_fenics.model.weak_form.workspace import Inputs, Workspace

NOT_A_SUM = (
    "The residual looks linear in the state, but is not the sum of its operator and its load, so "
    "its solution would be wrong. Does it hold a function of w whose derivative is zero? If not, "
    "please report this."
)
_TOLERANCE = 1e-8  # of the terms' sizes: well above rounding, and below a term that matters
_NUDGE = 1e-3  # of each unknown: enough to end a cancellation, and little enough to stay valid


def require_exact_split(workspace: Workspace, operator: Operator, inputs: Inputs) -> None:
    """Refuse a residual that is not that sum, given the operator at these inputs. Collective."""
    if _adds_up(workspace, operator, inputs):
        return
    # A load that cancels at this u is all rounding errors, which no two forms share.
    nudge = _NUDGE * np.where(inputs.u == 0, 1.0, inputs.u) * (2 + np.sin(np.arange(len(inputs.u))))
    workspace.load(nudged := replace(inputs, u=inputs.u + nudge))
    operator.factor()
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

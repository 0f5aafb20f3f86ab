"""The guard on a linear PDE: its residual must be its operator's action plus its value at zero."""

import numpy as np

from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.fem.spaces import fill
from rmhmc_fenics.model.stationary.operator import Operator
from rmhmc_fenics.model.weak_form.forms import Forms

NOT_A_SUM = (
    "The residual looks linear in the state, but is not the sum of its operator and its load, so "
    "its solution would be wrong. Does it hold a function of w whose derivative is zero? If not, "
    "please report this."
)
_TOLERANCE = 1e-8
_NUDGE = 1e-3


def require_exact_split(forms: Forms, operator: Operator, u: np.ndarray) -> None:
    """For an operator that is assembled at u. Leaves the forms' Functions changed. Collective."""
    if _adds_up(forms, operator):
        return
    # A load that cancels at this u is all rounding errors, which no two forms share.
    forms.u.fill(u + _NUDGE * np.where(u == 0, 1.0, u) * (2 + np.sin(np.arange(len(u)))))
    operator.factor()
    if not _adds_up(forms, operator):
        raise ValueError(NOT_A_SUM)


def _adds_up(forms: Forms, operator: Operator) -> bool:
    solver, load = operator.solver, forms.residual_at_zero.assemble()
    components, (loads,) = solver.components, solver.components.sizes(load)
    for index in range(components.count):
        state = solver.generic.array_r * (components.of_dof == index)
        state[operator.constrained] = 0.0
        # The operator's terms are made as large as the load, so that neither hides the other.
        (terms,) = components.term_sizes(solver.matrix, state)
        factor = (loads.sum() / terms.sum() if terms.any() else 0.0) or 1.0
        fill(forms.w, factor * state)
        (image,) = SparseMap(solver.matrix).apply(factor * state[None])
        miss = forms.residual.assemble() - load - image
        miss[operator.constrained] = 0.0
        if (components.sizes(miss)[0] > _TOLERANCE * (loads + factor * terms)).any():
            return False
    return True

"""Loads that a user states: a Constant, which takes each row of a table in turn."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_type

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import same_everywhere
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.model.loads.basis import Basis
from rmhmc_fenics.model.loads.equations import ManyLoads
from rmhmc_fenics.model.weak_form.residual import is_affine
from rmhmc_fenics.model.weak_form.workspace import Workspace

type Loads = tuple[fem.Constant, ArrayLike]

_SEPARATE = "Give each experiment a PDE of its own, and pass them to Posterior as a list."


def tabled_loads(workspace: Workspace, choice: SolverChoice, table: np.ndarray) -> ManyLoads:
    """Return a PDE whose load is in its integrals, point sources or Dirichlet values."""
    forms, comm = workspace.forms, workspace.forms.unknowns.layout.comm
    constant = forms.u.stand_ins[forms.load]
    same_everywhere(comm, "The table in loads", table.tobytes())
    if not forms.is_linear:
        raise ValueError(f"loads need a PDE that is linear in the state. {_SEPARATE}")
    if constant in forms.operator_forms[0].constants():
        raise ValueError(f"The Constant in loads is part of the PDE's operator. {_SEPARATE}")
    stated = [forms.form, *(one.expression for one in workspace.formulas)]
    stated = [part for part in stated if constant in extract_type(part, ufl.Constant)]
    values = [bc.g.value for bc in workspace.dirichlet.bcs if hasattr(bc.g, "value")]
    if not stated and not any(np.shares_memory(one, constant.value) for one in values):
        raise ValueError("The Constant in loads is in none of residual, bcs and point_sources")
    rows = table.reshape(len(table), -1)
    if all(_is_affine_in(constant, part, forms.unknowns.mesh) for part in stated):
        # The weights add up to one, and so keep what all loads have in common.
        basis = Basis.spanning(comm, np.column_stack([np.ones(len(rows)), rows]))
    else:
        basis = Basis.distinct(rows)
    return ManyLoads(workspace, choice, table, basis)


def checked_loads(loads: Any) -> tuple[fem.Constant, np.ndarray]:
    """Return the Constant and the table in a user's `loads`, if they suit each other."""
    is_pair = isinstance(loads, tuple | list) and len(loads) == 2
    if not is_pair or not isinstance(loads[0], fem.Constant):
        raise TypeError(
            "loads must be a pair: a fem.Constant, and a table with a row for each load"
        )
    constant, table = loads[0], checks.finite_array("The table in loads", loads[1])
    if not table.ndim or not len(table) or table.shape[1:] != constant.ufl_shape:
        raise ValueError(
            f"The table in loads must have a row of the Constant's shape {constant.ufl_shape} for "
            f"each load, but has the shape {table.shape}"
        )
    return constant, table


def _is_affine_in(constant: fem.Constant, stated: Any, domain: Any) -> bool:
    """Say whether a term is affine in a Constant, by way of a Function, which UFL can vary."""
    field = fem.Function(fem.functionspace(domain, ("DG", 0, constant.ufl_shape or None)))
    form = stated if isinstance(stated, ufl.Form) else stated * ufl.dx(domain=domain)
    return is_affine(ufl.replace(form, {constant: field}), field)

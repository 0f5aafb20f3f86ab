"""The `Equations` of a stationary linear PDE with many loads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from ufl.algorithms.analysis import extract_type

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.fidelity import Fidelity
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import on_root, same_everywhere
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.model.loads.stated import LoadForms, Stated
from rmhmc_fenics.model.protocol import Solution, Terms
from rmhmc_fenics.model.readings.observations import Observations
from rmhmc_fenics.model.readings.sensors import Direct, Sensors
from rmhmc_fenics.model.stationary.equations import Factored, Stationary
from rmhmc_fenics.model.weak_form.residual import is_affine
from rmhmc_fenics.model.weak_form.workspace import Inputs, Workspace

_DEPENDENT = 1e-12  # of a load's size: a smaller remainder is taken for rounding
type Loads = tuple[fem.Constant, ArrayLike]

_SEPARATE = "Give each experiment a PDE of its own, and pass them to Posterior as a list."


@dataclass(frozen=True)
class Basis:
    """Some rows of a table of loads.

    Attributes:
        weights: Entry [l, b] is the share of the solved load b in the load l.
    """

    rows: np.ndarray
    weights: np.ndarray

    @classmethod
    def spanning(cls, comm: MPI.Intracomm, table: np.ndarray) -> "Basis":
        """Choose independent rows, for states that are linear in a row. Collective."""
        return on_root(comm, lambda: cls(*_independent(table)))

    @classmethod
    def distinct(cls, table: np.ndarray) -> "Basis":
        """Choose all rows but repeats, which suits any states."""
        _, rows, copies = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return cls(rows, np.eye(len(rows))[copies.ravel()])


def _independent(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Neither a column's unit nor a row's size may decide."""
    table = table / _or_one(np.abs(table).max(axis=0))
    sizes = _or_one(np.linalg.norm(table, axis=1))
    triangle, order = linalg.qr((table / sizes[:, None]).T, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(triangle.diagonal()) > _DEPENDENT))
    weights = np.empty((len(table), rank))
    weights[order] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    return order[:rank], sizes[:, None] * weights / sizes[order[:rank]]


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)


class ManyLoads(Stationary):
    """A PDE with a table of loads, a basis of which is solved for with one factorisation."""

    def __init__(
        self, workspace: Workspace, choice: SolverChoice, table: np.ndarray, basis: Basis
    ) -> None:
        super().__init__(workspace, choice)
        self.load_forms = LoadForms(workspace, table[basis.rows])
        self.basis, self.load_count = basis, len(table)

    @property
    def solve_cost(self) -> float:
        single = super().solve_cost
        return (every := len(self.basis.rows) * single) / (1 - single + every)

    @property
    def cost(self) -> float:
        return super().cost * (1 + (len(self.basis.rows) - 1) * super().solve_cost)

    def solve(self, u: np.ndarray, fidelity: Fidelity, *_: Any) -> Solution:
        inputs = Inputs(u, fidelity.edge_width, self.load_forms.constants[0])
        solver = Factored(self, inputs, self.workspace.operator_token(inputs))
        states, weights = self._states(solver, fidelity.rtol), self.basis.weights
        return Solution(states[None], solver, self._terms(inputs, states), lambda: weights @ states)

    def sensors(self, sets: Sequence[Observations], rows: np.ndarray, count: int) -> Sensors:
        for one in sets:
            self.refuse_load_in("A reading", one.givens(self.space))
        loads, mixing = np.concatenate([one.table.loads for one in sets]), self.basis.weights
        frames = sparse.eye_array(len(mixing), format="csr")[loads]
        matrices = list(map(self._sensor_matrix, sets))
        return Sensors(sets, matrices, rows, count, frames, mixing, self._direct(sets, rows, count))

    def refuse_load_in(self, name: str, givens: list) -> None:
        """Refuse the load's Constant outside the PDE, where it keeps its own value."""
        if any(one is self.forms.load for one in givens):
            raise ValueError(
                f"{name} cannot hold the Constant in loads, which changes in the PDE alone. Use "
                "the table's numbers."
            )

    def _states(self, solver: Factored, rtol: float) -> Block:
        return self._linear_states(solver, self.load_forms.each(solver.inputs), rtol)

    def _terms(self, inputs: Inputs, states: Block) -> Terms:
        return Stated(self.load_forms, inputs, states)

    def _sensor_matrix(self, readings: Observations) -> sparse.csr_array:
        return readings.matrix(self.space)

    def _direct(self, sets: Sequence[Observations], rows: np.ndarray, count: int) -> Direct | None:
        return None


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

"""The `Equations` of a stationary linear PDE with many loads."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rmhmc_fenics.core.fidelity import Fidelity
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.model.loads.basis import Basis
from rmhmc_fenics.model.loads.stated import LoadForms, Stated
from rmhmc_fenics.model.protocol import Solution, Terms
from rmhmc_fenics.model.readings.observations import Observations
from rmhmc_fenics.model.readings.sensors import Direct, Sensors
from rmhmc_fenics.model.stationary.equations import Factored, Stationary
from rmhmc_fenics.model.weak_form.workspace import Inputs, Workspace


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

"""A stationary linear PDE with many loads, as `protocol` has it."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.fem.spaces import owned_size
from rmhmc_fenics.model.loads.basis import Basis
from rmhmc_fenics.model.loads.sensors import LoadSensors
from rmhmc_fenics.model.loads.solution import Direct, LoadedSolution, Solved
from rmhmc_fenics.model.loads.stated import LoadForms, Stated
from rmhmc_fenics.model.protocol import Experiment
from rmhmc_fenics.model.readings.observations import Observations
from rmhmc_fenics.model.readings.sensors import distinct_sensors
from rmhmc_fenics.model.stationary.equations import Factored, Stationary

# The Jacobian is formed outright if it is no dearer than a few of its products would be by solves.
_SENSORS_PER_LOAD = 8
_MOST_SENSORS = 128
_MOST_ENTRIES = 10**8


class ManyLoads(Stationary):
    """All but what the loads are, which a subclass says. Collective."""

    def __init__(self, forms: LoadForms, choice: SolverChoice, basis: Basis) -> None:
        guess = np.zeros(owned_size(forms.workspace.forms.w.function_space))
        super().__init__(forms.workspace, choice, guess)
        self.load_forms, self.basis, self.load_count = forms, basis, len(basis.weights)

    @property
    def solve_cost(self) -> float:
        single = super().solve_cost
        return (every := len(self.basis.rows) * single) / (1 - single + every)

    def solve(self, u: np.ndarray) -> Solved:
        """For each load of the basis."""
        factored = Factored(self, u)
        states = self.states(factored)
        return Solved(factored, states, [Stated(self.load_forms, factored, states)])

    def states(self, factored: Factored) -> Block:
        """Those of the basis, while the forms hold the unknowns."""
        raise NotImplementedError

    def experiment(self, sets: Sequence[Observations], rows: np.ndarray, count: int) -> Experiment:
        for one in sets:
            self.refuse_load_in("A reading", one.givens(self.space))
        distinct = distinct_sensors(sets, list(map(self.sensor_matrix, sets)))
        sensors = LoadSensors(sets, distinct, self.basis, rows, count)
        direct, (loads, reads) = self.direct(sets, rows, count), sensors.shape
        is_few = reads <= min(_SENSORS_PER_LOAD * loads, _MOST_SENSORS)
        outright = is_few and loads * reads * self.unknowns.layout.size <= _MOST_ENTRIES
        return lambda u, start, others: LoadedSolution(
            self.solve(u), self.basis.weights, sensors, direct, outright
        )

    def refuse_load_in(self, name: str, givens: list) -> None:
        """It would keep the Constant's own value under every load."""
        if any(one is self.load_forms.constant for one in givens):
            raise ValueError(
                f"{name} cannot hold the Constant in loads, which changes in the PDE alone. Use "
                "the table's numbers."
            )

    def sensor_matrix(self, readings: Observations) -> sparse.csr_array:
        """This rank's columns of the matrix that takes a state to these readings."""
        return readings.matrix(self.space)

    def direct(self, sets: Sequence[Observations], rows: np.ndarray, count: int) -> Direct:
        """With the arguments of `experiment`."""
        return Direct(np.zeros(count), sparse.csr_array((count, self.unknowns.layout.local_size)))

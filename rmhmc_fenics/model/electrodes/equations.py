"""The complete electrode model as `Equations`, in which each pattern of currents is a load."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.assembly import matrix_form
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.model.electrodes.contacts import Contacts, Impedances, WithContactTerms
from rmhmc_fenics.model.electrodes.observations import ElectrodeObservations
from rmhmc_fenics.model.loads.equations import Basis, ManyLoads
from rmhmc_fenics.model.loads.stated import Stated
from rmhmc_fenics.model.protocol import Terms
from rmhmc_fenics.model.readings.observations import Observations
from rmhmc_fenics.model.readings.sensors import Direct
from rmhmc_fenics.model.stationary.equations import Factored
from rmhmc_fenics.model.stationary.operator import Operator
from rmhmc_fenics.model.weak_form.forms import Forms
from rmhmc_fenics.model.weak_form.workspace import Inputs, Workspace

# A contact that conducts this many times better than the cells behind it leaks by rounding.
_STIFFEST = 1e10


class Electrodes(ManyLoads):
    """The equations of the body and its contacts. The forms hold the body alone. Collective."""

    def __init__(
        self,
        workspace: Workspace,
        choice: SolverChoice,
        contacts: Contacts,
        impedances: Impedances,
        currents: np.ndarray,
    ) -> None:
        # The ground takes what is left, so its own current adds nothing but rounding errors.
        basis = Basis.spanning(contacts.layout.comm, currents[:, 1:])
        super().__init__(workspace, choice, currents, basis)
        self._contacts, self._impedances, self._currents = contacts, impedances, currents
        self._sources = -(contacts.means.T @ currents[self.basis.rows].T).T.copy()
        self.forms.has_fixed_operator &= not impedances.selection.any()

    @cached_property
    def operator(self) -> Operator:
        form = _WithContacts(self.forms, self._contacts, self._impedances)
        return Operator(self.workspace, form, self.choice)

    def _states(self, solver: Factored, rtol: float) -> Block:
        return solver.forward(self._sources, rtol)

    def _terms(self, inputs: Inputs, states: Block) -> Terms:
        body = Stated(self.load_forms, inputs, states)
        if not self._impedances.selection.any():
            return body
        return WithContactTerms(body, self._contacts, self._impedances, inputs.u, states)

    def _sensor_matrix(self, readings: Observations) -> sparse.csr_array:
        if not isinstance(readings, ElectrodeObservations):
            return readings.matrix(self.space)
        if (count := readings.patterns.shape[1]) != len(self._contacts.areas):
            raise ValueError(
                f"patterns has {count} columns, for {len(self._contacts.areas)} electrodes"
            )
        return sparse.csr_array(readings.patterns) @ self._contacts.means

    def _direct(self, sets: Sequence[Observations], rows: np.ndarray, count: int) -> Direct:
        """Return the readings' share of the drop z I / |e| across each contact."""
        densities = self._currents / self._contacts.areas
        densities[:, 0] = 0.0
        drops = np.zeros((count, densities.shape[1]))
        drops[rows] = np.vstack(
            [
                densities[one.table.loads] * getattr(one, "patterns", 0.0)  # none at a point
                for one in sets
            ]
        )
        by_unknown = sparse.csr_array(self._impedances.gradients(np.eye(drops.shape[1])))
        offset = drops @ self._impedances.given * (self._contacts.layout.comm.rank == 0)
        return Direct(offset, sparse.csr_array(drops) @ by_unknown)


class _WithContacts:
    """The `MatrixForm` of the body's conduction plus the contacts' terms."""

    def __init__(self, forms: Forms, contacts: Contacts, impedances: Impedances) -> None:
        self._body, self._impedances = matrix_form(forms.operator), impedances
        self._scalars, layout = list(forms.u.scalars.values()), contacts.layout
        self._body.assemble()
        starts, columns, _ = self._body.matrix.getValuesCSR()
        rows = np.repeat(np.arange(layout.start, layout.stop), np.diff(starts))
        entries = contacts.matrix.tocoo()
        left, right = contacts.dofs[entries.row], contacts.dofs[entries.col]
        own = (left >= layout.start) & (left < layout.stop)
        self._values, self._electrodes = entries.data[own], contacts.electrodes[entries.row[own]]
        self._diagonal = np.flatnonzero(left[own] == right[own])
        self._behind = np.flatnonzero(rows == columns)[left[own][self._diagonal] - layout.start]
        self.matrix = PETSc.Mat().create(layout.comm)
        self.matrix.setSizes((layout.sizes, layout.sizes))
        self.matrix.setType(PETSc.Mat.Type.AIJ)
        keys = (np.append(rows, left[own]) - layout.start) * layout.size
        keys, self._places = np.unique(keys + np.append(columns, right[own]), return_inverse=True)
        starts = np.searchsorted(keys, np.arange(layout.local_size + 1) * layout.size)
        self._pattern = starts.astype(PETSc.IntType), (keys % layout.size).astype(PETSc.IntType)
        self.matrix.setPreallocationCSR(self._pattern)
        self._comm = layout.comm

    def assemble(self) -> None:
        scalars = np.array([one.value for one in self._scalars])
        z = self._impedances.given + self._impedances.selection @ scalars
        if not (z > 0).all():
            raise SolveError(f"A contact impedance is {z.min():g}, but must be positive.")
        self._body.assemble()
        body, contacts = self._body.matrix.getValuesCSR()[2], self._values / z[self._electrodes]
        if anywhere(self._comm, (body[self._behind] <= 0).any()):
            raise SolveError("The conductivity is not positive at an electrode.")
        if anywhere(self._comm, (contacts[self._diagonal] > _STIFFEST * body[self._behind]).any()):
            raise SolveError(
                "A contact conducts so much better than the body that rounding errors would show. "
                "For a perfect one, take z of about 1e-6 times its width over the conductivity."
            )
        values = np.bincount(self._places, np.append(body, contacts)).astype(float)
        self.matrix.setValuesCSR(*self._pattern, values)
        self.matrix.assemble()

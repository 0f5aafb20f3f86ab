"""The electrodes' terms of the residual, which no form can state as they are not local.

An electrode's potential is U = w̄ + z I / |e|, with w̄ the mean of w on it. Taking U out leaves the
term (1/z) ∫ (w - w̄)(v - v̄) for each electrode, and the load I v̄. Electrode 0 is the ground: it
has U = 0, the term (1/z) ∫ w v, and no load.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.fem.assembly import assemble_matrix
from rmhmc_fenics.fem.spaces import layout_of
from rmhmc_fenics.model.loads.stated import Stated
from rmhmc_fenics.model.protocol import Responses, Varied
from rmhmc_fenics.model.unknowns import Unknowns


class Contacts:
    """The electrodes' matrices on their *nodes*, the dofs that every rank holds. Collective.

    Attributes:
        dofs, electrodes: Each node's global number, and its electrode.
        matrix: The terms on the nodes, without the factors 1/z.
        means: This rank's columns of the matrix that gives each w̄; for the ground, 0.
        areas: Each |e|.
    """

    def __init__(self, space: fem.FunctionSpace, facets: Sequence[np.ndarray]) -> None:
        self.layout = layout = layout_of(space)
        dofs, masses = zip(*(_mass(space, one) for one in facets), strict=True)
        integrals = [mass.sum(axis=0) for mass in masses]
        self.areas = np.array([one.sum() for one in integrals])
        means = [one / one.sum() * bool(index) for index, one in enumerate(integrals)]
        blocks = [m - np.outer(a, b) for m, a, b in zip(masses, integrals, means, strict=True)]
        self.matrix = _along_diagonal(blocks)
        self.dofs = np.concatenate(dofs)
        self.electrodes = np.repeat(np.arange(len(dofs)), list(map(len, dofs)))
        own = np.flatnonzero((self.dofs >= layout.start) & (self.dofs < layout.stop))
        self._own, self._local = own, self.dofs[own] - layout.start
        shape = layout.local_size, len(self.dofs)
        self._scatter = sparse.csr_array((np.ones(len(own)), (self._local, own)), shape)
        self._starts = np.searchsorted(self.electrodes, np.arange(len(dofs)))
        self.means = _along_diagonal([mean[None] for mean in means]) @ self._scatter.T

    def gather(self, states: np.ndarray) -> np.ndarray:
        """Return the states' values at the nodes, along the last axis."""
        values = np.zeros((*states.shape[:-1], len(self.dofs)))
        values[..., self._own] = states[..., self._local]
        return total(self.layout.comm, values)

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Apply the transpose of `gather`."""
        return _applied(self._scatter, values)

    def currents(self, states: np.ndarray) -> np.ndarray:
        """Return the current that each node's contact would carry at z = 1."""
        return _applied(self.matrix, self.gather(states))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum the values over each electrode's nodes."""
        return np.add.reduceat(values, self._starts, axis=-1)


class Impedances:
    """Each electrode's z: a given number, or a scalar unknown.

    Attributes:
        selection: Takes the scalars to each unknown z.
    """

    def __init__(self, unknowns: Unknowns, stated: Sequence[float | str]) -> None:
        self.unknowns = unknowns
        self.given = np.array([0.0 if isinstance(one, str) else one for one in stated])
        self.selection = np.array([[one == n for n in unknowns.scalars] for one in stated], float)

    def changes(self, directions: np.ndarray) -> np.ndarray:
        """Return the change of z along a direction, or along rows of them. Collective."""
        return self.unknowns.scalar_values(directions) @ self.selection.T

    def gradients(self, slopes: np.ndarray) -> np.ndarray:
        """Apply the transpose of `changes`."""
        result = np.zeros((*slopes.shape[:-1], self.unknowns.layout.local_size))
        if self.unknowns.layout.comm.rank == 0:
            result[..., self.unknowns.scalar_part] = slopes @ self.selection
        return result


class WithContactTerms:
    """The `Terms` of the body, plus those of the contacts whose impedances are unknown."""

    def __init__(
        self, body: Stated, contacts: Contacts, impedances: Impedances, u: np.ndarray, states: Block
    ) -> None:
        self._body, self._contacts, self._impedances = body, contacts, impedances
        z = impedances.given + impedances.changes(u)
        self._states, self._slopes, self._curvatures = states, -(z**-2), 2 * z**-3

    def sources(self, directions: Block) -> np.ndarray:
        sources = self._body.sources(directions)
        sources += self._contacts.scatter(self._rates(directions) * self._currents)
        return sources

    def gradients(self, adjoints: np.ndarray, once: bool = False) -> Block:
        slopes = self._slopes * self._powers(self._contacts.gather(adjoints), self._currents)
        return self._body.gradients(adjoints, once) + self._impedances.gradients(slopes)

    def jacobian(self, adjoints: Block) -> np.ndarray:
        """Return (∂R/∂u)ᵀλ by load and row, for adjoints λ that serve every load."""
        powers = self._contacts.sums(self._currents[:, None] * self._contacts.gather(adjoints))
        return self._body.jacobian(adjoints) + self._impedances.gradients(self._slopes * powers)

    def varied(self, adjoints: np.ndarray, responses: Responses) -> Varied:
        contacts, (directions, tangents) = self._contacts, responses
        at_nodes, changes = contacts.gather(adjoints), self._impedances.changes(directions)
        on_nodes = np.sum(self._rates(directions) * contacts.currents(adjoints), axis=0)
        slopes = self._slopes * self._powers(at_nodes, contacts.currents(tangents))
        slopes += self._curvatures * changes * self._powers(at_nodes, self._currents)
        body = self._body.varied(adjoints, responses)
        own = self._impedances.gradients(slopes.sum(0))
        return Varied(body.on_states + contacts.scatter(on_nodes), lambda: body.on_unknowns() + own)

    def second_order_sources(self, first: Responses, second: Responses) -> np.ndarray:
        contacts, (a, of_a), (b, of_b) = self._contacts, first, second
        (both,) = self._curvatures * self._impedances.changes(a) * self._impedances.changes(b)
        mixed = self._rates(a) * contacts.currents(of_b) + self._rates(b) * contacts.currents(of_a)
        own = contacts.scatter(both[contacts.electrodes] * self._currents + mixed)
        return self._body.second_order_sources(first, second) + own

    def second_derivatives(self, adjoints: np.ndarray, responses: Responses) -> np.ndarray:
        contacts, (directions, tangents) = self._contacts, responses
        changes = self._impedances.changes(directions)
        currents, rates = contacts.currents(tangents), self._slopes * changes
        halves = np.empty((len(adjoints), len(directions), len(directions)))
        for half, row in zip(halves, contacts.gather(adjoints), strict=True):
            bends = self._curvatures * self._powers(row, self._currents) / 2
            half[:] = rates @ self._powers(row, currents).T + (bends * changes) @ changes.T
        own = (halves + halves.mT) * (contacts.layout.comm.rank == 0)
        return self._body.second_derivatives(adjoints, responses) + own

    @cached_property
    def _currents(self) -> Block:
        return self._contacts.currents(self._states)

    def _rates(self, directions: np.ndarray) -> np.ndarray:
        """Return the change of 1/z by direction and node, with an axis for the loads between."""
        rates = self._slopes * self._impedances.changes(directions)
        return rates[:, None, self._contacts.electrodes]

    def _powers(self, potentials: np.ndarray, currents: np.ndarray) -> np.ndarray:
        """Return the product of potential and current at each electrode, summed over the loads."""
        return self._contacts.sums(np.sum(potentials * currents, axis=-2))


def _mass(space: fem.FunctionSpace, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an electrode's global dofs and its dense mass matrix, on every rank."""
    domain = space.mesh
    ds = ufl.ds(
        domain=domain, subdomain_data=mesh.meshtags(domain, domain.topology.dim - 1, facets, 1)
    )
    matrix = assemble_matrix(ufl.TrialFunction(space) * ufl.TestFunction(space) * ds(1))
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
    mine = [part[values != 0] for part in (rows, columns, values)]
    rows, columns, values = map(np.concatenate, zip(*domain.comm.allgather(mine), strict=True))
    dofs = np.union1d(rows, columns)
    mass = np.zeros((len(dofs), len(dofs)))
    mass[np.searchsorted(dofs, rows), np.searchsorted(dofs, columns)] = values
    return dofs, mass


def _along_diagonal(blocks: list[np.ndarray]) -> sparse.csr_array:
    return sparse.block_diag(list(map(sparse.coo_array, blocks)), format="csr")


def _applied(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    rows = values.reshape(-1, values.shape[-1])
    return (matrix @ rows.T).T.reshape(*values.shape[:-1], matrix.shape[0])

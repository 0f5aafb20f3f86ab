"""A numbering of the degrees of freedom that follows the mesh's input, not its partition."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from rmhmc_fenics.core.layout import KeyOrder, Layout
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.fem.locate import coordinate_rounding
from rmhmc_fenics.fem.spaces import (
    global_dofs,
    input_cell_numbers,
    layout_of,
    owned_cells,
    to_function,
)


class NaturalOrder:
    """Numbers the degrees of freedom as they are first met when reading the input's cells.

    Noise, checkpoints and stored draws are in this order, which is why they do not depend on the
    number of ranks. Stored runs rely on it: it must never change.

    Attributes:
        dofs: DOLFINx's layout.
        layout: The layout of vectors in natural order.
        index: The natural number of each owned and ghost degree of freedom.
        to_dofs: Takes natural order to DOLFINx's; its transpose goes back.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space = space
        self.dofs = layout_of(space)
        self.layout = Layout.even(self.dofs.comm, self.dofs.size)
        numbers = KeyOrder(self.dofs.comm, _first_mentions(space, self.dofs)).positions
        self.index = to_function(space, numbers, "index").x.array.astype(np.int64)
        rows = sparse.csr_array(
            (np.ones(len(numbers)), numbers, np.arange(len(numbers) + 1)),
            shape=(len(numbers), self.layout.size),
        )
        self.to_dofs = SparseMap.from_rows(rows, self.dofs, self.layout)

    def function(self, values: np.ndarray, name: str) -> fem.Function:
        """Return the Function with these entries in natural order. Collective."""
        return to_function(self.space, self.to_dofs.apply(values[None])[0], name)

    def coordinates(self) -> np.ndarray:
        """Return the coordinates of this rank's entries in natural order, one row per axis."""
        points = self.space.tabulate_dof_coordinates()[: self.dofs.local_size]
        return self.to_dofs.apply_transpose(points.T[: self.space.mesh.geometry.dim])

    def lies_at(self, coordinates: np.ndarray) -> bool:
        """Say whether these are its `coordinates`, up to rounding. Collective."""
        own = self.coordinates()
        _, rounding = coordinate_rounding(self.layout.comm, own.T)
        same = own.shape == coordinates.shape and np.allclose(own, coordinates, 0, rounding)
        return not anywhere(self.layout.comm, not same)

    def matches(self, other: "NaturalOrder") -> bool:
        """Say whether a vector in natural order means the same in both. Collective."""
        return other is self or (
            other.layout.comm == self.layout.comm
            and other.space.ufl_element() == self.space.ufl_element()
            and self.lies_at(other.coordinates())
        )


def _first_mentions(space: fem.FunctionSpace, dofs: Layout) -> np.ndarray:
    """For each owned degree of freedom, its first place in the input's list of cells."""
    cells = owned_cells(space)
    cell_dofs = global_dofs(space)[space.dofmap.list[:cells]]
    width = cell_dofs.shape[1]
    places = width * input_cell_numbers(space.mesh)[:, None] + np.arange(width)
    mentions = np.column_stack([cell_dofs.ravel(), places.ravel()])
    owners = np.searchsorted(dofs.bounds, mentions[:, 0], side="right") - 1
    received = np.vstack(dofs.comm.alltoall([mentions[owners == r] for r in range(dofs.comm.size)]))
    first = np.full(dofs.local_size, np.iinfo(np.int64).max)
    np.minimum.at(first, received[:, 0] - dofs.start, received[:, 1])
    return first

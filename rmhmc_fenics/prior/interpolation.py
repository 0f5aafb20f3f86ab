"""From continuous linear elements to a discontinuous space."""

import numpy as np
from scipy import sparse

from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.fem.spaces import global_dofs, owned_cells


def interpolation_map(linear: NaturalOrder, discontinuous: NaturalOrder) -> SparseMap:
    """The interpolation matrix, on the package's communicator rather than the mesh's."""
    source, target = linear.space, discontinuous.space
    element = target.element.basix_element
    values = source.element.basix_element.tabulate(0, element.points)[0, :, :, 0]
    cells = owned_cells(target)
    rows, columns, weights = np.broadcast_arrays(
        target.dofmap.list[:cells, :, None],
        global_dofs(source)[source.dofmap.list[:cells, None, :]],
        element.interpolation_matrix @ values,
    )
    matrix = sparse.csr_array(
        (weights.ravel(), (rows.ravel(), columns.ravel())),
        shape=(discontinuous.dofs.local_size, linear.dofs.size),
    )
    return SparseMap.from_rows(matrix, discontinuous.dofs, linear.dofs)

"""Interpolation of a scalar field into another space, which may be on another mesh."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.fem.evaluation import evaluation_matrix
from rmhmc_fenics.fem.spaces import global_dofs, layout_of

_POINTS_AT_ONCE = 20_000  # bounds the memory of the search for their cells


class Transfer:
    """The `LinearMap` between owned entries. DOLFINx's own search depends on the units."""

    def __init__(self, source: fem.FunctionSpace, space: fem.FunctionSpace) -> None:
        own, self._layout = layout_of(source), layout_of(space)
        nodes = space.tabulate_dof_coordinates()[: self._layout.local_size]
        points, topology = self._layout.gather(nodes.T).T, source.mesh.topology
        cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
        # Two meshes follow a curved surface differently.
        reach = max(own.comm.allgather(source.mesh.h(topology.dim, cells).max(initial=0.0))) / 4
        parts = np.split(points, range(_POINTS_AT_ONCE, len(points), _POINTS_AT_ONCE))
        rows = [evaluation_matrix(source, one, global_dofs(source), own, 0, reach) for one in parts]
        self._matrix = sparse.csr_array(sparse.vstack(rows))
        self._transpose = sparse.csr_array(self._matrix.T)

    def apply(self, block: Block) -> Block:
        shares = np.ascontiguousarray((self._matrix @ block.T).T)
        return self._layout.local(total(self._layout.comm, shares))

    def apply_transpose(self, block: Block) -> Block:
        return (self._transpose @ self._layout.gather(block).T).T

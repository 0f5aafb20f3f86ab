"""Facets that a user names."""

import numpy as np
from dolfinx import mesh
from numpy.typing import ArrayLike

from rmhmc_fenics.core.parallel import together


def owned_boundary_facets(name: str, domain: mesh.Mesh, given: ArrayLike) -> np.ndarray:
    """Those of this rank's indices that it owns, in order, if all are outer facets. Collective."""
    topology, dim = domain.topology, domain.topology.dim - 1
    topology.create_connectivity(dim, dim + 1)
    facets = topology.index_map(dim)
    with together(domain.comm):
        given = np.asarray(given)
        if given.size and given.dtype.kind not in "iu":
            raise TypeError(f"{name} must be facet indices, got values of type {given.dtype}")
        is_ghost = (given >= facets.size_local) & (given < facets.size_local + facets.num_ghosts)
        if not np.isin(given[~is_ghost], mesh.exterior_facet_indices(topology)).all():
            raise ValueError(f"{name} holds a facet that is not on the mesh's boundary")
    return np.unique(given[~is_ghost]).astype(np.int32)

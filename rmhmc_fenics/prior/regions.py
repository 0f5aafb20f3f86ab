"""A prior on a few coefficients, one per tagged region."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from numpy.typing import ArrayLike
from scipy import sparse

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.layout import Layout
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.fem import internals, spaces
from rmhmc_fenics.fem.linear_map import DenseMap, Product, SparseMap
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.prior.base import Prior, Whitening


class RegionPrior(Prior):
    """u is constant on each region, and the constants are jointly Gaussian. Collective.

    Args:
        Q: The space ("DG", 0).
        regions: MeshTags with a tag for every cell.
        mean: One number, or one per region in the order of rising tags.
        std: Likewise. The regions are then independent.
        covariance: A matrix with a row per region, in place of `std`.

    Attributes:
        tags: The regions' tags, rising.
    """

    def __init__(
        self,
        Q: fem.FunctionSpace,
        regions: mesh.MeshTags,
        mean: ArrayLike = 0.0,
        std: ArrayLike | None = None,
        *,
        covariance: ArrayLike | None = None,
    ) -> None:
        spaces.require_nodal("Q", Q)
        if Q.dofmap.dof_layout.num_dofs != 1:
            raise ValueError("Q must be the piecewise constant space ('DG', 0)")
        order = NaturalOrder(Q)
        comm = order.dofs.comm
        tags = _tag_of_each_dof(Q, regions)
        self.tags = np.unique(np.concatenate(comm.allgather(np.unique(tags))))
        count = len(self.tags)
        if std is not None and covariance is None:
            root = np.diag(checks.one_or_each("std", std, count, above_zero=True))
        elif covariance is not None and std is None:
            root = checks.covariance_root("covariance", covariance, count)
        else:
            raise ValueError("Give the spread as one of std and covariance")

        region = np.searchsorted(self.tags, tags)
        latent = Layout.even(comm, count)
        membership = SparseMap.from_rows(
            sparse.eye_array(count, format="csr")[region], order.dofs, latent
        )
        factor = Product(DenseMap(latent.local(root.T).T, latent), membership)
        centre = checks.one_or_each("mean", mean, count)[region]
        first = np.full(count, order.layout.size)
        np.minimum.at(first, region, order.index[: len(region)])
        watched = total(comm, first, MPI.MIN)
        super().__init__(Whitening(order, centre, lambda _: factor, latent, watched))


def _tag_of_each_dof(space: fem.FunctionSpace, regions: mesh.MeshTags) -> np.ndarray:
    topology = space.mesh.topology
    if not isinstance(regions, mesh.MeshTags) or regions.dim != topology.dim:
        raise TypeError("regions must be dolfinx MeshTags of the cells")
    if not internals.tags_belong_to(regions, space.mesh):
        raise ValueError("regions and Q are on different meshes")
    cells = spaces.owned_cells(space)
    mine = regions.indices < cells
    untagged = space.mesh.comm.allreduce(cells - len(np.unique(regions.indices[mine])))
    if untagged:
        raise ValueError(f"regions must tag every cell, but {untagged} have no tag")
    tags = np.empty(cells, dtype=np.int64)
    tags[space.dofmap.list[regions.indices[mine], 0]] = regions.values[mine]
    return tags

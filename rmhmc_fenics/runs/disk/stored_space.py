"""The mesh and the element of a run, so that it opens without the program that made it."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from rmhmc_fenics.core.parallel import shared_comm
from rmhmc_fenics.core.sorting import KeyOrder
from rmhmc_fenics.fem import internals
from rmhmc_fenics.fem.spaces import input_cell_numbers, owned_cells
from rmhmc_fenics.runs.disk.pieces import Piece
from rmhmc_fenics.runs.draws.about import SpaceKind


def describe(space: fem.FunctionSpace) -> SpaceKind:
    """What `rebuild` needs besides the arrays."""
    element, shape = space.element.basix_element, internals.coordinate_map(space.mesh)
    variant = basix.LagrangeVariant(shape.variant).name if shape.degree > 2 else "unset"
    return SpaceKind(
        cell=space.mesh.basix_cell().name,
        geometry_degree=shape.degree,
        geometry_variant=variant,
        family=element.family.name,
        degree=element.degree,
        variant=element.lagrange_variant.name,
        dpc_variant=element.dpc_variant.name,
        discontinuous=element.discontinuous,
    )


def mesh_pieces(space: fem.FunctionSpace) -> dict[str, Piece]:
    """The nodes and the cells in the input's order. Collective."""
    domain, geometry, comm = space.mesh, space.mesh.geometry, shared_comm(space.mesh.comm)
    nodes = KeyOrder(comm, geometry.input_global_indices)
    cells = nodes.positions[internals.cell_nodes(domain)[: owned_cells(space)]]
    return {
        "mesh/nodes": Piece(comm, nodes.arranged(geometry.x[:, : geometry.dim])),
        "mesh/cells": Piece(comm, KeyOrder(comm, input_cell_numbers(domain)).arranged(cells)),
    }


def rebuild_mesh(
    comm: MPI.Intracomm, described: SpaceKind, nodes: np.ndarray, cells: np.ndarray
) -> mesh.Mesh:
    """From each rank's piece of the nodes and of the cells."""
    shape = basix.ufl.element(
        "Lagrange",
        described.cell,
        described.geometry_degree,
        basix.LagrangeVariant[described.geometry_variant],
        shape=(nodes.shape[1],),
    )
    partitioner = internals.partitioner(comm, cells, mesh.GhostMode.none)
    return mesh.create_mesh(comm, cells, e=shape, x=nodes, partitioner=partitioner)


def rebuild(domain: mesh.Mesh, described: SpaceKind) -> fem.FunctionSpace:
    """The space on that mesh."""
    element = basix.ufl.element(
        basix.ElementFamily[described.family],
        described.cell,
        described.degree,
        basix.LagrangeVariant[described.variant],
        basix.DPCVariant[described.dpc_variant],
        described.discontinuous,
    )
    return fem.functionspace(domain, element)

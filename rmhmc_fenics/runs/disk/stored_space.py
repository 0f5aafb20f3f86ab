"""The mesh and the element of a run, so that it opens without the program that made it."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from rmhmc_fenics.core.layout import KeyOrder
from rmhmc_fenics.fem import internals
from rmhmc_fenics.fem.spaces import input_cell_numbers, owned_cells
from rmhmc_fenics.runs.disk.files import Piece
from rmhmc_fenics.runs.draws.about import SpaceKind
from rmhmc_fenics.runs.draws.fields import Fields


def describe(space: fem.FunctionSpace) -> SpaceKind:
    """Describe the elements of a space, which `rebuild` needs besides the mesh's arrays."""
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


def geometry(fields: Fields) -> dict[str, Piece]:
    """Return the mesh's nodes and cells in the input's order, and the fields' coordinates."""
    pieces, comm = dict[str, Piece](), fields.comm
    for name, order in fields.orders.items():
        if not pieces:
            domain = order.space.mesh
            nodes = KeyOrder(comm, domain.geometry.input_global_indices)
            points = nodes.arranged(domain.geometry.x[:, : domain.geometry.dim])
            cells = nodes.positions[internals.cell_nodes(domain)[: owned_cells(order.space)]]
            cells = KeyOrder(comm, input_cell_numbers(domain)).arranged(cells)
            pieces = {"mesh/nodes": Piece(comm, points), "mesh/cells": Piece(comm, cells)}
        pieces[fields.variables[name].coordinates] = Piece(comm, order.coordinates(), axis=1)
    return pieces


def rebuild(
    comm: MPI.Intracomm, kinds: dict[str, SpaceKind], nodes: np.ndarray, cells: np.ndarray
) -> dict[str, fem.FunctionSpace]:
    """Rebuild the mesh from each rank's piece of its nodes and cells, and the spaces on it."""
    first, spaces = next(iter(kinds.values())), {}
    variant = basix.LagrangeVariant[first.geometry_variant]
    shape = basix.ufl.element(
        "Lagrange", first.cell, first.geometry_degree, variant, shape=(nodes.shape[1],)
    )
    partitioner = internals.partitioner(comm, cells, mesh.GhostMode.none)
    domain = mesh.create_mesh(comm, cells, e=shape, x=nodes, partitioner=partitioner)
    for name, kind in kinds.items():
        variants = basix.LagrangeVariant[kind.variant], basix.DPCVariant[kind.dpc_variant]
        family = basix.ElementFamily[kind.family]
        element = basix.ufl.element(family, kind.cell, kind.degree, *variants, kind.discontinuous)
        spaces[name] = fem.functionspace(domain, element)
    return spaces

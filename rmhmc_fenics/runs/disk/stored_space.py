"""The mesh and the element of a run, so that it opens without the program that made it."""

from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from rmhmc_fenics.fem.spaces import input_cell_numbers, owned_cells


def describe(space: fem.FunctionSpace) -> dict[str, Any]:
    """What `rebuild` needs besides the arrays."""
    element, shape = space.element.basix_element, space.mesh.geometry.cmaps[0]
    return {
        "cell": space.mesh.basix_cell().name,
        "geometry_degree": shape.degree,
        "geometry_variant": basix.LagrangeVariant(shape.variant).name
        if shape.degree > 2
        else "unset",
        "family": element.family.name,
        "degree": element.degree,
        "variant": element.lagrange_variant.name,
        "dpc_variant": element.dpc_variant.name,
        "discontinuous": element.discontinuous,
    }


def gather_mesh(space: fem.FunctionSpace) -> dict[str, np.ndarray]:
    """The nodes and cells in the input's order on rank 0, and nothing on the others."""
    domain, count = space.mesh, owned_cells(space)
    geometry = domain.geometry
    inputs = geometry.input_global_indices
    places = input_cell_numbers(domain)
    mine = inputs, geometry.x[:, : geometry.dim], places, inputs[geometry.dofmaps[0][:count]]
    parts = domain.comm.gather(mine)
    if parts is None:
        return {}
    inputs, nodes, places, cells = map(np.concatenate, zip(*parts, strict=True))
    used, first = np.unique(inputs, return_index=True)
    return {
        "mesh/nodes": nodes[first],
        "mesh/cells": np.searchsorted(used, cells[np.argsort(places)]),
    }


def rebuild_mesh(
    comm: MPI.Intracomm, described: dict[str, Any], nodes: np.ndarray, cells: np.ndarray
) -> mesh.Mesh:
    """From arrays that have their rows on rank 0 and none elsewhere."""
    shape = basix.ufl.element(
        "Lagrange",
        described["cell"],
        described["geometry_degree"],
        basix.LagrangeVariant[described["geometry_variant"]],
        shape=(nodes.shape[1],),
    )
    return mesh.create_mesh(comm, cells, shape, nodes)


def rebuild(domain: mesh.Mesh, described: dict[str, Any]) -> fem.FunctionSpace:
    """The space on that mesh."""
    element = basix.ufl.element(
        basix.ElementFamily[described["family"]],
        described["cell"],
        described["degree"],
        basix.LagrangeVariant[described["variant"]],
        basix.DPCVariant[described["dpc_variant"]],
        described["discontinuous"],
    )
    return fem.functionspace(domain, element)

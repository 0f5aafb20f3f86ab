"""Carrying a scalar field into another space, which may be on another mesh."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.fem.assembly import assemble_matrix
from rmhmc_fenics.fem.evaluation import evaluation_matrix
from rmhmc_fenics.fem.linear_map import LinearMap, Product, SparseMap
from rmhmc_fenics.fem.linear_solver import LinearSolver
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.fem.spaces import global_dofs, layout_of

_POINTS_AT_ONCE = 20_000  # bounds the memory of the search for their cells
_HIGHEST_DEGREE = 4  # at whose nodes a field is sampled; a coarser mesh than that is no good guide


class Interpolation:
    """The `LinearMap` between owned entries. DOLFINx's own search depends on the units."""

    def __init__(self, source: fem.FunctionSpace, space: fem.FunctionSpace) -> None:
        own, layout = layout_of(source), layout_of(space)
        nodes = space.tabulate_dof_coordinates()[: layout.local_size]
        points = layout.gather(nodes.T).T
        # Two meshes follow a curved surface differently.
        reach = max(_longest_cell(one.mesh) for one in (source, space)) / 4
        parts = np.split(points, range(_POINTS_AT_ONCE, len(points), _POINTS_AT_ONCE))
        rows = [evaluation_matrix(source, one, global_dofs(source), own, 0, reach) for one in parts]
        transpose = SparseMap.from_rows(sparse.csr_array(sparse.vstack(rows).T), own, layout)
        self.apply, self.apply_transpose = transpose.apply_transpose, transpose.apply


def projection(source: fem.FunctionSpace, space: fem.FunctionSpace) -> LinearMap:
    """Return about the L² projection into a space. Collective.

    Interpolation would turn what a coarser space cannot resolve into long waves, which a PDE feels.
    So the field is interpolated to a degree that has about as many nodes as its own space.
    """
    element, sizes = space.ufl_element(), [layout_of(one).size for one in (source, space)]
    ratio = round((sizes[0] / sizes[1]) ** (1 / space.mesh.topology.dim))
    degree = min(ratio * (element.degree + element.discontinuous), _HIGHEST_DEGREE)
    if ratio < 2 or degree <= element.degree:
        return Interpolation(source, space)
    richer = fem.functionspace(space.mesh, _sampling_element(space, degree))
    v, dx = ufl.TestFunction(space), ufl.dx(space.mesh)
    loads = SparseMap(assemble_matrix(ufl.TrialFunction(richer) * v * dx))
    return Product(Interpolation(source, richer), loads, _InverseMass(space))


def _longest_cell(domain: mesh.Mesh) -> float:
    dim = domain.topology.dim
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    return max(domain.comm.allgather(domain.h(dim, cells).max(initial=0.0)))


def _sampling_element(space: fem.FunctionSpace, degree: int) -> basix.ufl._ElementBase:
    """Return a Lagrange element. For a field that jumps, its nodes lie inside the cells."""
    cell = space.mesh.basix_cell()
    if not space.ufl_element().discontinuous:
        return basix.ufl.element("P", cell, degree)
    inside = basix.LagrangeVariant.gl_centroid
    return basix.ufl.element("P", cell, degree - 1, inside, discontinuous=True)


class _InverseMass:
    def __init__(self, space: fem.FunctionSpace) -> None:
        mass = assemble_matrix(ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)
        choice = SolverChoice(space, "rmhmc_guide_projection_", repeatable=True, lasting=True)
        self._solver = LinearSolver(mass, choice)
        self._solver.factor()

    def apply(self, block: Block) -> Block:
        return self._solver.solve(block)

    apply_transpose = apply

"""The classical thermal fin, meshed on a regular grid.

The post is 1 wide and 4 high, with the root at y = 0. On each side are four subfins, 2.5 long and
0.25 thick, with their tops at heights 1 to 4. In 3D it is extruded to a depth of 1.
"""

import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh


def fin_mesh(comm: MPI.Intracomm, resolution: int, dim: int) -> mesh.Mesh:
    """Triangles or tetrahedra, with `resolution` cells across a subfin."""
    cells, points = np.empty((0, dim + 1), dtype=np.int64), np.empty((0, dim))
    if comm.rank == 0:
        cells, points = _simplices(resolution, dim)
    cell = "triangle" if dim == 2 else "tetrahedron"
    return mesh.create_mesh(
        comm, cells, basix.ufl.element("Lagrange", cell, 1, shape=(dim,)), points
    )


def _simplices(resolution: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    size, origin = 0.25 / resolution, np.array([-3.0, 0.0, 0.0])[:dim]
    counts = np.array([24, 16, 4])[:dim] * resolution
    boxes = np.indices(counts).reshape(dim, -1).T
    x, y = (origin + size * (boxes + 0.5)).T[:2]
    boxes = boxes[(abs(x) < 0.5) | (y % 1 > 0.75)]
    # One simplex for each order in which the axes lead to the box's opposite corner.
    steps = [np.eye(dim, dtype=int)[list(order)] for order in itertools.permutations(range(dim))]
    paths = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0)))
    corners = np.ravel_multi_index((boxes[:, None, None] + paths).reshape(-1, dim).T, counts + 1)
    used, cells = np.unique(corners, return_inverse=True)
    points = origin + size * np.column_stack(np.unravel_index(used, counts + 1))
    return cells.reshape(-1, dim + 1), points


def root_facets(fin: mesh.Mesh) -> np.ndarray:
    return mesh.locate_entities_boundary(fin, fin.topology.dim - 1, lambda x: np.isclose(x[1], 0))


def sensors(dim: int) -> np.ndarray:
    """On top of the subfins and along both sides of the post; in 3D, in two rows."""
    tops = itertools.product((-2.75, -2, -1.25, 1.25, 2, 2.75), (1, 2, 3, 4))
    sides = itertools.product((-0.5, 0.5), np.add.outer(range(4), (0.125, 0.375, 0.625)).ravel())
    points = [*tops, *sides]
    return np.array(points if dim == 2 else [(*point, z) for point in points for z in (0.2, 0.8)])


def defect(x: np.ndarray) -> np.ndarray:
    """The true log conductivity: a flaw through the post, off its centre."""
    return -1.5 * np.exp(-((x[0] - 0.2) ** 2 + (x[1] - 1.4) ** 2) / 0.4**2)

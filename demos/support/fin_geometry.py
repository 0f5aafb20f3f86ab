"""The classical thermal fin, meshed on a regular grid.

The post is 1 wide and 4 high, with the root at y = 0. On each side are four subfins, 2.5 long and
0.25 thick, with their tops at heights 1 to 4. In 3D it is extruded to a depth of 1.
"""

import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh
from numpy.lib.stride_tricks import sliding_window_view


def fin_mesh(comm: MPI.Intracomm, resolution: int, dim: int) -> mesh.Mesh:
    """Triangles or tetrahedra, with `resolution` cells across a subfin."""
    cells, points = _simplices(resolution, dim, comm.rank, comm.size)
    cell = "triangle" if dim == 2 else "tetrahedron"
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dim,))
    return mesh.create_mesh(comm, cells, e=element, x=points)


def _simplices(resolution: int, dim: int, rank: int, ranks: int) -> tuple[np.ndarray, np.ndarray]:
    """This rank's share of the cells and of the points: some columns above the fin's outline."""
    size, layers = 0.25 / resolution, 4 * resolution * (dim - 2)
    x, y = size * (np.indices((24 * resolution, 16 * resolution)) + 0.5)
    is_inside = (abs(x - 3) < 0.5) | (y % 1 > 0.75)
    is_corner = sliding_window_view(np.pad(is_inside, 1), (2, 2)).any(axis=(2, 3))

    def own_columns(in_plane: np.ndarray, height: int) -> np.ndarray:
        feet = np.array_split(np.argwhere(in_plane), ranks)[rank]
        heights = np.tile(np.arange(height), len(feet))
        return np.column_stack([feet.repeat(height, axis=0), heights])

    # One simplex for each order in which the axes lead to a box's opposite corner.
    steps = [np.eye(3, dtype=int)[list(order)] for order in itertools.permutations(range(dim))]
    paths = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0)))
    i, j, k = (own_columns(is_inside, max(layers, 1))[:, None, None] + paths).reshape(-1, 3).T
    cells = (is_corner.cumsum().reshape(is_corner.shape)[i, j] - 1) * (layers + 1) + k
    points = [-3.0, 0.0, 0.0] + size * own_columns(is_corner, layers + 1)
    return cells.reshape(-1, dim + 1), np.ascontiguousarray(points[:, :dim])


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

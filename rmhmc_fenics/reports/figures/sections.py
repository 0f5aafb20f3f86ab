"""What can be drawn of a field: itself in 1D and 2D, and slices through it in 3D."""

from dataclasses import dataclass, replace

import basix
import numpy as np
from dolfinx import fem, mesh

from rmhmc_fenics.fem.spaces import input_cell_numbers, owned, owned_cells

_SIMPLICES = {2: [[0, 1]], 3: [[0, 1, 2]], 4: [[0, 1, 3], [0, 3, 2]]}
_OFF_THE_NODES = 1e-6  # of the mesh's extent: far above rounding, and too little to see


@dataclass(frozen=True)
class Section:
    """Segments or triangles, with a field's values at their corners.

    Attributes:
        corners: The coordinates, by piece, corner and axis of space.
        axes: The axes of space along which it extends.
        plane: The axis across a slice, and where the slice is on that axis.
    """

    corners: np.ndarray
    values: np.ndarray
    axes: tuple[int, ...]
    plane: tuple[int, float] | None = None

    def exp(self) -> "Section":
        """Return the same section of the field's exponential."""
        return replace(self, values=np.exp(self.values))

    @property
    def extents(self) -> np.ndarray:
        """The section's lengths along its axes."""
        return np.ptp(self.corners, axis=(0, 1))[list(self.axes)]


def sections(
    function: fem.Function, through: np.ndarray, is_shown: np.ndarray | None = None
) -> list[Section]:
    """Return a field's sections on rank 0, in 3D through the given point. Collective.

    Owned cells whose flag in `is_shown` is false have the value NaN.
    """
    domain = function.function_space.mesh
    corners, gdim = _corners(function.function_space), domain.geometry.dim
    if domain.topology.dim < 3:
        simplices = _SIMPLICES[corners.shape[1]]
        pieces = corners[:, simplices].reshape(-1, len(simplices[0]), 3)
        cells = np.repeat(np.arange(len(corners)), len(simplices))
        return _gathered(function, is_shown, pieces, cells, tuple(range(gdim)))
    found = []
    for across, axes in ((2, (0, 1)), (1, (0, 2)), (0, (1, 2))):
        cut = _cut(domain, corners, across, through[across])
        found += _gathered(function, is_shown, *cut, axes, (across, float(through[across])))
    if not domain.comm.bcast(len(found)):
        raise ValueError(f"No slice through {through.tolist()} meets the mesh")
    return found


def most_unusual_point(function: fem.Function) -> np.ndarray:
    """Find the middle of the cell in which a field is farthest from its average. Collective."""
    space, values = function.function_space, owned(function)
    comm, cells = space.mesh.comm, owned_cells(space)
    average = comm.allreduce(values.sum()) / comm.allreduce(len(values))
    gaps = np.abs(function.x.array[space.dofmap.list[:cells]].mean(axis=1) - average)
    offers = []
    if cells:
        cell = np.lexsort((input_cell_numbers(space.mesh), -np.nan_to_num(gaps)))[0]
        middle = _corners(space)[cell].mean(axis=0)
        offers = [(-gaps[cell], input_cell_numbers(space.mesh)[cell], middle.tolist())]
    return np.array(min(comm.allreduce(offers))[2])


def _corners(space: fem.FunctionSpace) -> np.ndarray:
    domain, cells = space.mesh, np.arange(owned_cells(space), dtype=np.int32)
    domain.topology.create_connectivity(domain.topology.dim, domain.topology.dim)
    nodes = mesh.entities_to_geometry(domain, domain.topology.dim, cells)
    return domain.geometry.x[nodes[:, : len(basix.geometry(domain.basix_cell()))]]


def _cut(
    domain: mesh.Mesh, corners: np.ndarray, across: int, place: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles in which a plane meets the cells, and the cell of each."""
    heights = corners[..., across] - place
    ends = domain.comm.allgather([heights.min(initial=0.0), heights.max(initial=0.0)])
    # A plane on a face of the part is moved a little inwards, and so is one through nodes.
    heights -= _OFF_THE_NODES * (np.min(ends) + np.max(ends) or np.ptp(ends))
    cells = np.flatnonzero((heights.min(axis=1) < 0) & (heights.max(axis=1) >= 0))
    start, end = np.transpose(basix.topology(domain.basix_cell())[1])
    corners, first, second = corners[cells], heights[cells][:, start], heights[cells][:, end]
    is_met = (first < 0) != (second < 0)
    share = first / np.where(is_met, first - second, 1.0)
    points = corners[:, start] + share[..., None] * (corners[:, end] - corners[:, start])

    # The points of a cell form a convex polygon, which is fanned out from its first.
    counts = is_met.sum(axis=1)
    middles = (points * is_met[..., None]).sum(axis=1) / counts[:, None]
    offsets = np.delete(points - middles[:, None], across, axis=2)
    angles = np.where(is_met, np.arctan2(offsets[..., 1], offsets[..., 0]), np.inf)
    points = np.take_along_axis(points, np.argsort(angles)[..., None], axis=1)
    rows, second_corner = np.nonzero(np.arange(2, len(start)) < counts[:, None])
    fans = np.column_stack([0 * rows, second_corner + 1, second_corner + 2])
    return points[rows[:, None], fans], cells[rows]


def _gathered(
    function: fem.Function,
    is_shown: np.ndarray | None,
    pieces: np.ndarray,
    cells: np.ndarray,
    axes: tuple[int, ...],
    plane: tuple[int, float] | None = None,
) -> list[Section]:
    values = np.empty(pieces.shape[:2])
    if len(cells):
        at = np.repeat(cells, pieces.shape[1]).astype(np.int32)
        values.flat = function.eval(pieces.reshape(-1, 3), at)
        values[[] if is_shown is None else ~is_shown[cells]] = np.nan
    parts = function.function_space.mesh.comm.gather((pieces, values))
    if parts is None:
        return []
    pieces, values = map(np.concatenate, zip(*parts, strict=True))
    return [Section(pieces, values, axes, plane)] if len(pieces) else []

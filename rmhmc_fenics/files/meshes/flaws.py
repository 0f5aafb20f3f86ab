"""A mesh may have flaws whatever its format: flat or folded cells, and pieces not joined."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

from rmhmc_fenics.fem.locate import point_label

_MOST_PIECES = 20  # that are tested, since each takes a search over all other nodes
_NEIGHBOURS = 8  # nearest cells in which a node is looked for: time against a missed contact
_TOUCHING = 1e-6  # of a cell's width: above rounding, and below any gap that is meant
# For each corner in VTK's order, its neighbours along the axes of a right-handed frame.
_FRAMES = {
    "quad": [[1, 3], [2, 0], [3, 1], [0, 2]],
    "hexahedron": [
        *([1, 3, 4], [2, 0, 5], [3, 1, 6], [0, 2, 7]),
        *([7, 5, 0], [4, 6, 1], [5, 7, 2], [6, 4, 3]),
    ],
}


def flaws(kind: str, points: np.ndarray, cells: np.ndarray, path: Path) -> Iterator[str]:
    """Refuse flat cells, and describe the other flaws in words that go on from the file's name."""
    try:
        is_folded = _folded_cells(kind, points, cells)
    except ValueError as error:
        raise ValueError(f"{path} cannot be used: {error}.") from None
    if is_folded.any():
        yield (
            f"has {is_folded.sum()} cell(s) that fold over themselves, as at "
            f"{point_label(points[cells[is_folded][0]].mean(axis=0))}. Results there are wrong."
        )
    if (joint := _unfused_place(points, cells)) is not None:
        yield (
            f"is in pieces that touch without sharing nodes, as at {point_label(joint)}, so "
            "nothing flows between them. Unless that is a crack, fuse them: in Gmsh, with "
            "BooleanFragments or Coherence."
        )


def _folded_cells(kind: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Tell which cells are inside out at some corners, as when a file orders those another way."""
    frames = _FRAMES.get(kind, [list(range(1, cells.shape[1]))])
    volumes = np.array(
        [
            np.linalg.det(points[cells[:, others]] - points[cells[:, [corner]]])
            for corner, others in enumerate(frames)
        ]
    )
    has_repeats = (np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)
    for cell in np.flatnonzero(has_repeats | ~volumes.any(axis=0)):
        middle = points[cells[cell]].mean(axis=0).tolist()
        raise ValueError(f"the {kind} at {middle} is flat, or has one node at two corners")
    return (volumes.min(axis=0) < 0) & (volumes.max(axis=0) > 0)


def _unfused_place(points: np.ndarray, cells: np.ndarray) -> np.ndarray | None:
    """Find a node at which pieces of the mesh touch but are not joined, if there is one."""
    corners = points[cells]
    low, high = corners.min(axis=1), corners.max(axis=1)
    coincident = spatial.KDTree(points).query_pairs(
        _TOUCHING * (high - low).min(), output_type="ndarray"
    )
    if len(coincident):
        return points[coincident.min()]
    links = np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()
    graph = sparse.coo_array((np.ones(cells.size, dtype=bool), links), (len(points),) * 2)
    count, piece = connected_components(graph, directed=False)
    slack = _TOUCHING * (high - low)
    for index in range(min(count, _MOST_PIECES) if count > 1 else 0):
        own, others = np.flatnonzero(piece[cells[:, 0]] == index), points[piece != index]
        tree = spatial.KDTree((low + high)[own] / 2)
        near = own[tree.query(others, np.arange(min(_NEIGHBOURS, len(own))) + 1)[1]]
        inside = ((low - slack)[near] <= others[:, None]) & (
            others[:, None] <= (high + slack)[near]
        )
        if len(touching := np.flatnonzero(inside.all(axis=2).any(axis=1))):
            return others[touching[0]]
    return None

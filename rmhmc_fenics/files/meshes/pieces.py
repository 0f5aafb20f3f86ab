"""Finding parts of a mesh that touch but share no nodes, so that nothing flows between them."""

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

_MOST_PIECES = 20  # that are tested, since each takes a search over all other nodes
_NEIGHBOURS = 8  # nearest cells in which a node is looked for: time against a missed contact
_TOUCHING = 1e-6  # of a cell's width: above rounding, and below any gap that is meant


def unfused_place(points: np.ndarray, cells: np.ndarray) -> np.ndarray | None:
    """A node at which the mesh is not joined, if there is one."""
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

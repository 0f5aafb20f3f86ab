"""Finding cells whose corners make no proper cell, as when a file orders them in another way."""

import numpy as np

# For each corner in VTK's order, its neighbours along the axes of a right-handed frame.
_NEIGHBOURS = {
    "quad": [[1, 3], [2, 0], [3, 1], [0, 2]],
    "hexahedron": [
        *([1, 3, 4], [2, 0, 5], [3, 1, 6], [0, 2, 7]),
        *([7, 5, 0], [4, 6, 1], [5, 7, 2], [6, 4, 3]),
    ],
}


def folded_cells(kind: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Whether each cell is turned inside out at some of its corners. Flat cells raise an error."""
    frames = _NEIGHBOURS.get(kind, [list(range(1, cells.shape[1]))])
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

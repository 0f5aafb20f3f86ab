"""A mesh file's content as plain arrays, from Gmsh or XDMF."""

from dataclasses import dataclass, field

import numpy as np

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}


@dataclass
class RawMesh:
    """Nodes, and blocks of (element type, node numbers in VTK's order, tags or None).

    `names` maps the dimension and name of a group to its tag.
    """

    points: np.ndarray
    blocks: list[tuple[str, np.ndarray, np.ndarray | None]]
    names: dict[tuple[int, str], int] = field(default_factory=dict)

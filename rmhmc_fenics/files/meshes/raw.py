"""A raw mesh is a mesh file's content as plain arrays, whatever its format."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "hexahedron": 8}
FACETS = {
    "line": "vertex",
    "triangle": "line",
    "quad": "line",
    "tetra": "triangle",
    "hexahedron": "quad",
}
# The corners of each cell's faces, from 0, in the order of Abaqus's S1, S2 and so on.
FACES = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [
        *([0, 1, 2, 3], [4, 7, 6, 5]),  # the bottom and the top
        *([0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]),
    ],
}

_NAMES_OF_TAGS = re.compile(
    "physical|tag|mark|region|material|subdomain|entityid|medit:ref|group|zone|layer", re.I
)
_NO_TAGS = re.compile("geometrical|bounding|original|ghost|global|rank|partition|^cell_?id", re.I)

type Members = list[tuple[str, np.ndarray]]
"""Elements of a group: pairs of a type, and node numbers with a row for each element."""


@dataclass
class RawMesh:
    """A raw mesh has nodes, and blocks of (element type, nodes in VTK's order, tags or None).

    Attributes:
        names: From the dimension and the name of a group to its tag.
        doubts: What the user must be warned of, as it goes on from the file's name.
    """

    points: np.ndarray
    blocks: list[tuple[str, np.ndarray, np.ndarray | None]] = field(default_factory=list)
    names: dict[tuple[int, str], int] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def add(self, kind: str, nodes: np.ndarray, label: str = "", tags: Any = None) -> None:
        """Add a block. Gmsh writes the tag 0 for an element in no group."""
        if tags is not None and label == "gmsh:physical" and not tags.all():
            self.blocks.append((kind, nodes, None))
            nodes, tags = nodes[tags != 0], tags[tags != 0]
        self.blocks.append((kind, nodes, tags))

    def add_group(self, name: str, members: Members, tag: int) -> None:
        """Add elements that have this tag, and this name unless it is empty."""
        for kind, nodes in members:
            if len(nodes):
                own = self.names.setdefault((DIMENSIONS.get(kind, -1), name), tag) if name else tag
                self.add(kind, nodes, tags=np.full(len(nodes), own))

    def free_tag(self) -> int:
        """The first that is positive, and above all that are taken."""
        taken = (int(tags.max(initial=0)) for *_, tags in self.blocks if tags is not None)
        return max(taken, default=0) + 1

    def array_of_tags(self, arrays: Mapping[str, np.ndarray], wanted: str | None) -> str:
        """The name of the array of whole numbers that is named as tags are, or of the first."""
        whole = [name for name, array in arrays.items() if _is_whole(np.asarray(array))]
        if wanted is not None:
            if wanted not in whole:
                raise ValueError(f"it has no cell array {wanted!r} of whole numbers, but {whole}")
            return wanted
        for fits in (
            lambda name: "physical" in name,
            _NAMES_OF_TAGS.search,
            lambda name: not _NO_TAGS.search(name),
        ):
            if names := list(filter(fits, whole)):
                self.doubt_among(names)
                return names[0]
        return ""

    def doubt_among(self, names: list[str]) -> None:
        """Note that the first of these arrays is taken for the tags, if there are several."""
        if len(names) > 1:
            self.doubts.append(
                f"has its tags taken from {names[0]!r}, and not from {names[1:]}. Say which is "
                "meant, by `tags`."
            )


def _is_whole(array: np.ndarray) -> bool:
    is_column = array.dtype.kind in "iuf" and array.size == len(array)
    return is_column and bool(((array == np.round(array)) & (np.abs(array) < 2**31)).all())

"""A mesh file's content as plain arrays, whatever its format."""

import contextlib
import io
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}

_NAMES_OF_TAGS = re.compile(
    "physical|tag|mark|region|material|subdomain|entityid|medit:ref|group|zone|layer", re.I
)
_NO_TAGS = re.compile("geometrical|bounding|original|ghost|global|rank|partition|^cell_?id", re.I)


@dataclass
class RawMesh:
    """Nodes, and blocks of (element type, node numbers in VTK's order, tags or None).

    `names` maps the dimension and name of a group to its tag. `wanted` is the cell array that holds
    the tags, if the user has said; `candidates` lists those that may, if that is not clear.
    """

    points: np.ndarray
    blocks: list[tuple[str, np.ndarray, np.ndarray | None]]
    names: dict[tuple[int, str], int] = field(default_factory=dict)
    wanted: str | None = None
    candidates: list[str] = field(default_factory=list)

    def add(self, kind: str, nodes: np.ndarray, label: str = "", tags: Any = None) -> None:
        """Add a block. Gmsh writes the tag 0 for an element in no group."""
        if tags is not None and label == "gmsh:physical" and not tags.all():
            self.blocks.append((kind, nodes, None))
            nodes, tags = nodes[tags != 0], tags[tags != 0]
        self.blocks.append((kind, nodes, tags))

    def tags_among(self, arrays: dict[str, np.ndarray]) -> tuple[str, np.ndarray | None]:
        """The array of a whole number per element that is named as tags are, or else the first."""
        if self.wanted is not None and arrays and self.wanted not in arrays:
            raise ValueError(f"it has no cell array {self.wanted!r}, but only {list(arrays)}")
        whole = [name for name, array in arrays.items() if _is_whole(np.asarray(array))]
        for fits in (
            lambda name: name == self.wanted,
            lambda name: "physical" in name,
            _NAMES_OF_TAGS.search,
            lambda name: not _NO_TAGS.search(name),
        ):
            if names := list(filter(fits, whole)):
                self.candidates = self.candidates or names * (len(names) > 1)
                return names[0], np.ravel(arrays[names[0]]).astype(np.int64)
        return "", None


def _is_whole(array: np.ndarray) -> bool:
    is_column = array.dtype.kind in "iuf" and array.size == len(array)
    return is_column and bool(((array == np.round(array)) & (np.abs(array) < 2**31)).all())


def read_with_meshio(path: Path, wanted: str | None, file_format: str | None = None) -> RawMesh:
    """Tags are a cell array, and named sets of cells."""
    import meshio

    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            source = meshio.read(path, file_format)
    except SystemExit:  # meshio's way to refuse a file
        raise ValueError(f"meshio says: {' '.join(said.getvalue().split())}") from None
    raw = RawMesh(source.points, [], wanted=wanted)
    for index, block in enumerate(source.cells):
        arrays = {name: parts[index] for name, parts in source.cell_data.items()}
        raw.add(block.type, block.data, *raw.tags_among(arrays))
    for name, entry in source.field_data.items():
        if np.shape(entry) == (2,):
            raw.names[int(entry[1]), name] = int(entry[0])
    tag = max((int(tags.max(initial=0)) for *_, tags in raw.blocks if tags is not None), default=0)
    for name, members in source.cell_sets.items():
        tag += 1
        for block, rows in zip(source.cells, members, strict=False):
            if rows is not None and len(rows) and not name.startswith("gmsh:"):
                own = raw.names.setdefault((block.dim, name), tag)
                raw.add(block.type, block.data[rows], tags=np.full(len(rows), own))
    return raw

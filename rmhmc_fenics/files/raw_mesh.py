"""A mesh file's content as plain arrays, whatever its format."""

import contextlib
import io
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}

_NAMES_OF_TAGS = re.compile("physical|tag|mark|region|material|domain|entityid|ref|group", re.I)
_NO_TAGS = re.compile("geometrical|bounding|original|ghost|global|rank|partition", re.I)


@dataclass
class RawMesh:
    """Nodes, and blocks of (element type, node numbers in VTK's order, tags or None).

    `names` maps the dimension and name of a group to its tag.
    """

    points: np.ndarray
    blocks: list[tuple[str, np.ndarray, np.ndarray | None]]
    names: dict[tuple[int, str], int] = field(default_factory=dict)

    def add(self, kind: str, nodes: np.ndarray, label: str = "", tags: Any = None) -> None:
        """Add a block. Gmsh writes the tag 0 for an element in no group."""
        if tags is not None and label == "gmsh:physical" and not tags.all():
            self.blocks.append((kind, nodes, None))
            nodes, tags = nodes[tags != 0], tags[tags != 0]
        self.blocks.append((kind, nodes, tags))


def tags_among(arrays: dict[str, np.ndarray]) -> tuple[str, np.ndarray | None]:
    """The array of one whole number per element that is named as tags are, or else the first."""
    for name in sorted(arrays, key=lambda n: ("physical" not in n, not _NAMES_OF_TAGS.search(n))):
        array = np.asarray(arrays[name])
        is_whole = array.dtype.kind in "iuf" and (array == np.round(array)).all()
        if is_whole and array.size == len(array) and not _NO_TAGS.search(name):
            return name, array.ravel().astype(np.int64)
    return "", None


def read_with_meshio(path: Path, file_format: str | None = None) -> RawMesh:
    """Tags are a cell array, and named sets of cells."""
    import meshio

    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            source = meshio.read(path, file_format)
    except SystemExit:  # meshio's way to refuse a file
        raise ValueError(f"meshio says: {' '.join(said.getvalue().split())}") from None
    raw = RawMesh(source.points, [])
    for index, block in enumerate(source.cells):
        arrays = {name: parts[index] for name, parts in source.cell_data.items()}
        raw.add(block.type, block.data, *tags_among(arrays))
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

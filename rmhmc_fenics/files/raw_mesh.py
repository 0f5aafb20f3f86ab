"""A mesh file's content as plain arrays, from Gmsh or XDMF."""

import contextlib
import io
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}

_XDMF_CELLS = {
    "polyvertex": "vertex",
    "polyline": "line",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
}


@dataclass
class RawMesh:
    """Nodes, and blocks of (element type, node numbers in VTK's order, tags or None).

    `names` maps the name of a group to its dimension and tag.
    """

    points: np.ndarray
    blocks: list[tuple[str, np.ndarray, np.ndarray | None]]
    names: dict[str, tuple[int, int]] = field(default_factory=dict)


def read_raw(path: Path) -> RawMesh:
    """Read a file, with one kind of error for all that can be wrong inside it."""
    readers = {".msh": _gmsh, ".xdmf": _xdmf, ".xmf": _xdmf}
    if not path.exists():
        raise FileNotFoundError(f"The mesh file {path} does not exist")
    if path.suffix.lower() not in readers:
        raise ValueError(f"{path}: a mesh file must end in .msh or .xdmf")
    try:
        with contextlib.redirect_stderr(io.StringIO()) as complaints:
            raw = readers[path.suffix.lower()](path)
    except Exception as error:
        kind = "a Gmsh 2.2 or 4.1" if path.suffix.lower() == ".msh" else "an XDMF"
        raise ValueError(f"{path} cannot be read as {kind} mesh: {error!r}") from None
    if "not closed" in complaints.getvalue():
        raise ValueError(f"{path} is cut short: {complaints.getvalue().strip()}")
    return raw


def _gmsh(path: Path) -> RawMesh:
    import meshio

    source = meshio.gmsh.read(path)
    tags = source.cell_data.get("gmsh:physical", [None] * len(source.cells))
    blocks = [(b.type, b.data, t) for b, t in zip(source.cells, tags, strict=True)]
    names = {name: (int(dim), int(tag)) for name, (tag, dim) in source.field_data.items()}
    # Of an element in several groups, version 4.1 gives the first as its tag and the rest here.
    for name, members in source.cell_sets.items():
        for block, first, chosen in zip(source.cells, tags, members, strict=False):
            if name in names and len(chosen) and first is not None and first[0] != names[name][1]:
                blocks.append(
                    (block.type, block.data[chosen], np.full(len(chosen), names[name][1]))
                )
    return RawMesh(source.points, blocks, names)


def _xdmf(path: Path) -> RawMesh:
    """meshio reads one grid only, and DOLFINx only its own layout, which has a grid per tag set."""
    grids = [g for g in ElementTree.parse(path).iter("Grid") if g.find("Topology") is not None]
    topologies = [topology for grid in grids for topology in grid.findall("Topology")]
    kinds = [(t.get("TopologyType") or t.get("Type") or "").lower() for t in topologies]
    if "mixed" in kinds:
        return _mixed_xdmf(path)
    (nodes, *_) = (item for grid in grids for item in grid.findall("Geometry/DataItem"))
    blocks = []
    for grid, topology, kind in zip(grids, topologies, kinds, strict=True):
        elements = _data(path, topology[0]).astype(np.int64)
        per_cell = grid.findall("Attribute[@Center='Cell']/DataItem")
        tags = _tags_among([_data(path, item) for item in per_cell])
        blocks.append((_XDMF_CELLS.get(kind, kind), elements.reshape(len(elements), -1), tags))
    return RawMesh(_data(path, nodes), blocks)


def _mixed_xdmf(path: Path) -> RawMesh:
    import meshio

    source = meshio.xdmf.read(path)
    data = sorted(source.cell_data.items(), key=lambda item: "physical" not in item[0])
    tags = [_tags_among([arrays[i] for _, arrays in data]) for i in range(len(source.cells))]
    blocks = [(block.type, block.data, t) for block, t in zip(source.cells, tags, strict=True)]
    return RawMesh(source.points, blocks)


def _tags_among(arrays: list[np.ndarray]) -> np.ndarray | None:
    """The first array of one whole number per element."""
    whole = (a for a in arrays if a.size == len(a) and (a == np.round(a)).all())
    return next((array.ravel().astype(np.int64) for array in whole), None)


def _data(path: Path, item: ElementTree.Element) -> np.ndarray:
    import h5py

    text, shape = (item.text or "").strip(), [int(n) for n in item.attrib["Dimensions"].split()]
    if item.get("Format", "XML") == "XML":
        return np.array(text.split(), dtype=float).reshape(shape)
    if item.get("Format") != "HDF":
        raise ValueError(f"data in the format {item.get('Format')} are not supported")
    name, _, dataset = text.rpartition(":")
    with h5py.File(path.parent / name, "r") as file:
        return file[dataset][()].reshape(shape)

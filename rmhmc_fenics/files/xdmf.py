"""XDMF meshes, as DOLFINx and meshio write them."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from rmhmc_fenics.files.raw_mesh import RawMesh

_XDMF_CELLS = {
    "polyvertex": "vertex",
    "polyline": "line",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
}
_MIXED_CELLS = {
    1: ("vertex", 1),
    2: ("line", 2),
    4: ("triangle", 3),
    5: ("quad", 4),
    6: ("tetra", 4),
    9: ("hexahedron", 8),
}


def read_xdmf(path: Path, wanted: str | None) -> RawMesh:
    """meshio reads one grid only, and loses its place after a point; DOLFINx reads its own only."""
    grids = [g for g in ElementTree.parse(path).iter("Grid") if g.find("Topology") is not None]
    topologies = [topology for grid in grids for topology in grid.findall("Topology")]
    kinds = [(t.get("TopologyType") or t.get("Type") or "").lower() for t in topologies]
    nodes = [item for grid in grids for item in grid.findall("Geometry/DataItem")]
    if not nodes:
        raise ValueError("it has no grid with nodes and elements")
    raw = RawMesh(_data(path, nodes[0]), [], wanted=wanted)
    for grid, topology, kind in zip(grids, topologies, kinds, strict=True):
        elements = _data(path, topology[0]).astype(np.int64)
        attributes = grid.findall("Attribute[@Center='Cell']")
        label, tags = raw.tags_among(
            {one.get("Name", ""): _data(path, one[0]) for one in attributes}
        )
        blocks: Iterable = [(_XDMF_CELLS.get(kind, kind), elements.reshape(len(elements), -1))]
        done = 0
        for name, block in _unmixed(elements.ravel()) if kind == "mixed" else blocks:
            own = None if tags is None else tags[done : done + len(block)]
            raw.add(name, block, label, own)
            done += len(block)
    return raw


def _unmixed(numbers: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each element is its type, for points and lines a count, and then its nodes."""
    start = 0
    while start < len(numbers):
        if (code := int(numbers[start])) not in _MIXED_CELLS:
            raise ValueError(f"it has elements of XDMF's type {code}, which are not first-order")
        name, count = _MIXED_CELLS[code]
        width = 1 + count + (code <= 2)
        end = start
        while end < len(numbers) and numbers[end] == code:
            end += width
        yield name, numbers[start:end].reshape(-1, width)[:, -count:]
        start = end


def _data(path: Path, item: ElementTree.Element) -> np.ndarray:
    text, shape = (item.text or "").strip(), [int(n) for n in item.attrib["Dimensions"].split()]
    if item.get("Format", "XML") == "XML":
        return np.array(text.split(), dtype=float).reshape(shape)
    if item.get("Format") != "HDF":
        raise ValueError(f"data in the format {item.get('Format')} are not supported")
    name, _, dataset = text.rpartition(":")
    with h5py.File(path.parent / name, "r") as file:
        return file[dataset][()].reshape(shape)

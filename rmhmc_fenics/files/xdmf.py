"""XDMF meshes, as DOLFINx and meshio write them."""

from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np

from rmhmc_fenics.files.raw_mesh import RawMesh

_XDMF_CELLS = {
    "polyvertex": "vertex",
    "polyline": "line",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
}


def read_xdmf(path: Path) -> RawMesh:
    """meshio reads files with one grid only, and DOLFINx only those in its own layout."""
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
    text, shape = (item.text or "").strip(), [int(n) for n in item.attrib["Dimensions"].split()]
    if item.get("Format", "XML") == "XML":
        return np.array(text.split(), dtype=float).reshape(shape)
    if item.get("Format") != "HDF":
        raise ValueError(f"data in the format {item.get('Format')} are not supported")
    name, _, dataset = text.rpartition(":")
    with h5py.File(path.parent / name, "r") as file:
        return file[dataset][()].reshape(shape)

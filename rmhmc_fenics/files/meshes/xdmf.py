"""This is the reader of XDMF meshes, as DOLFINx and meshio write them."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from rmhmc_fenics.files.meshes.raw import CORNERS, Members, RawMesh

_XDMF_CELLS = {
    "polyvertex": "vertex",
    "polyline": "line",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
}
_MIXED_CELLS = {1: "vertex", 2: "line", 4: "triangle", 5: "quad", 6: "tetra", 9: "hexahedron"}


def read_xdmf(path: Path, wanted: str | None) -> RawMesh:
    """meshio reads one grid only, and loses its place after a point; DOLFINx reads its own only."""
    grids = [g for g in ElementTree.parse(path).iter("Grid") if g.find("Topology") is not None]
    geometries = [
        _points(path, one) for grid in grids for one in grid.findall("Geometry") if len(one)
    ]
    if not geometries:
        raise ValueError("it has no grid with nodes and elements")
    if not all(np.array_equal(one, geometries[0]) for one in geometries):
        raise ValueError("it has grids with different nodes. Save one mesh alone")
    raw = RawMesh(geometries[0])
    if any(grid.find("Set") is not None for grid in grids):
        raw.doubts.append("has a <Set>, which is not read. Save its tags as a cell array.")
    found = [(_elements(path, grid.findall("Topology")[0]), _arrays(path, grid)) for grid in grids]
    if wanted is not None:
        every = {name: one for _, arrays in found for name, one in arrays.items()}
        if wanted not in every:
            raw.array_of_tags(every, wanted)  # which refuses, and lists the arrays
        # The cells are numbered as they first come, whichever grid has the wanted tags.
        raw.blocks += [(kind, nodes, None) for blocks, _ in found for kind, nodes in blocks]
    # Each kind of element has the tags of one array, unless those of several share no number.
    taken: dict[str, dict[str, set[int]]] = {}
    for blocks, arrays in sorted(found, key=lambda grid: wanted not in grid[1]):
        label, done = raw.array_of_tags(arrays, wanted if wanted in arrays else None), 0
        for kind, nodes in blocks:
            own = slice(done, done + len(nodes))
            tags = np.ravel(arrays[label])[own].astype(np.int64) if label else None
            done, others = own.stop, taken.setdefault(kind, {})
            if tags is not None and label not in others:
                if wanted in others:
                    tags = None
                elif any(one & set(tags.tolist()) for one in others.values()):
                    raw.doubt_among([*others, label])
                    tags = None
                else:
                    others[label] = set(tags.tolist())
            raw.add(kind, nodes, label, tags)
        if label and done != len(arrays[label]):
            raise ValueError(f"its array {label!r} has not one entry for each element")
    return raw


def _points(path: Path, geometry: ElementTree.Element) -> np.ndarray:
    kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    arrays = [_data(path, item) for item in geometry.findall("DataItem")]
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([one.ravel() for one in arrays])
    if kind not in ("X", "XY", "XYZ"):
        raise ValueError(f"its geometry is of the type {kind}, and does not list the nodes")
    is_table = arrays[0].ndim == 2 and arrays[0].shape[1] <= 3
    return arrays[0] if is_table else arrays[0].reshape(-1, len(kind))


def _elements(path: Path, topology: ElementTree.Element) -> Members:
    written = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    if topology.get("Order") or not len(topology):
        raise ValueError(f"its {written} topology does not list the nodes in XDMF's order")
    kind, numbers = _XDMF_CELLS.get(written, written), _data(path, topology[0]).astype(np.int64)
    width = int(topology.get("NodesPerElement") or CORNERS.get(kind, 1))
    rows = numbers if numbers.ndim == 2 else numbers.reshape(-1, width)
    blocks = _unmixed(numbers.ravel()) if kind == "mixed" else [(kind, rows)]
    return [(kind, nodes - int(topology.get("BaseOffset", 0))) for kind, nodes in blocks]


def _arrays(path: Path, grid: ElementTree.Element) -> dict[str, np.ndarray]:
    attributes = grid.findall("Attribute[@Center='Cell']")
    return {one.get("Name", ""): _data(path, one[0]) for one in attributes}


def _unmixed(numbers: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each element is its type, for points and lines a count, and then its nodes."""
    start = 0
    while start < len(numbers):
        if (code := int(numbers[start])) not in _MIXED_CELLS:
            raise ValueError(f"it has elements of XDMF's type {code}, which are not first-order")
        name = _MIXED_CELLS[code]
        count = CORNERS[name]
        width = 1 + count + (code <= 2)
        end = start
        while end < len(numbers) and numbers[end] == code:
            if code <= 2 and numbers[end + 1] != count:
                raise ValueError("it has several points or lines in one element")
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

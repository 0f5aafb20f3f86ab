"""Legacy DOLFIN's XML meshes. meshio would leave out their facets' tags."""

import gzip
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rmhmc_fenics.files.meshes.raw import RawMesh

_SIMPLICES = ("vertex", "line", "triangle", "tetra")


def read_dolfin_xml(path: Path, facet_file: Path | None) -> RawMesh:
    """With the tags inside it, and those in the files that dolfin-convert writes beside it."""
    root = _parsed(path)
    if (found := root.find("mesh")) is None:
        raise ValueError("it has no <mesh>")
    if found.get("celltype") in ("quadrilateral", "hexahedron"):
        raise ValueError(f"its cells are of the type {found.get('celltype')}, and no simplices")
    vertices, cells = _in_order(found.find("vertices")), _in_order(found.find("cells"))
    points = np.array([[float(one.get(axis, 0)) for axis in "xyz"] for one in vertices])
    width = sum(f"v{corner}" in cells[0].attrib for corner in range(4))
    nodes = np.array([[int(one.get(f"v{corner}")) for corner in range(width)] for one in cells])
    raw = RawMesh(points, [(_SIMPLICES[width - 1], nodes, None)])

    stem, _, ending = path.name.rpartition(".xml")
    beside = [path.with_name(f"{stem}_{kind}_region.xml{ending}") for kind in ("physical", "facet")]
    files = [file for file in (beside[0], facet_file or beside[1]) if file.exists()]
    for tree in (root, *map(_parsed, files)):
        for tags in (*tree.iter("mesh_value_collection"), *tree.iter("mesh_function")):
            if len(tags) and tags[0].tag in ("value", "entity"):
                _add_tags(raw, np.sort(nodes, axis=1), tags)
    return raw


def _parsed(path: Path) -> Any:
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        return ElementTree.parse(file).getroot()


def _in_order(parent: Any) -> list:
    return sorted(parent, key=lambda one: int(one.get("index")))


def _add_tags(raw: RawMesh, cells: np.ndarray, tags: Any) -> None:
    dim, top = int(tags.get("dim")), cells.shape[1] - 1
    values = np.array([int(one.get("value")) for one in tags], dtype=object)
    kept = values < 2**31  # DOLFIN's mark for no tag is the largest unsigned number
    if tags[0].tag == "entity" and dim != top:
        raise ValueError(
            "its facets' tags go by DOLFIN's own numbers. Read them with DOLFIN, and write them "
            "again with File(...) << tags"
        )
    nodes = cells[[int(one.get("cell_index", one.get("index"))) for one in tags]]
    if dim == top - 1:  # facet i is opposite to vertex i, except on an interval
        local = np.array([int(one.get("local_entity")) for one in tags])[:, None]
        nodes = nodes[(np.arange(top + 1) == local) == (top == 1)].reshape(len(nodes), top)
    if dim >= top - 1:
        raw.add(_SIMPLICES[dim], nodes[kept], tags=values[kept].astype(np.int64))

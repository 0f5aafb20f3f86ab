"""This reads Exodus II files. meshio would need another package, and drops blocks and side sets."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from rmhmc_fenics.files.meshes.raw import FACES, FACETS, Members, RawMesh
from rmhmc_fenics.files.text import decoded

# By the first three letters of an element's type, and its number of nodes.
_KINDS = {("TRI", 3): "triangle", ("QUA", 4): "quad", ("TET", 4): "tetra", ("HEX", 8): "hexahedron"}
_KINDS |= {("SHE", 3): "triangle", ("SHE", 4): "quad", ("SPH", 1): "vertex"}
_KINDS |= {(name, 2): "line" for name in ("BAR", "BEA", "TRU", "EDG")}
# Exodus numbers a solid's sides from this one of its FACES. A shell has its two faces before all.
_FIRST_SIDE = {"tetra": 1, "hexahedron": 2}

type _Block = tuple[str, np.ndarray, str]
"""The kind of its elements, their nodes, and their type as the file has it."""


def read_exodus(path: Path) -> RawMesh:
    """Element blocks, side sets and node sets have their ids as tags, and their names."""
    arrays, types = _variables(path)
    axes = [arrays[name] for name in ("coordx", "coordy", "coordz") if name in arrays]
    raw = RawMesh(np.array(axes or arrays["coord"], dtype=float).T)
    blocks: list[_Block] = []
    for key, name, tag in _sets(arrays, "eb", "connect"):
        nodes, written = arrays[key].astype(np.int64) - 1, types[key].upper()
        if (kind := _KINDS.get((written[:3], nodes.shape[1]))) is None:
            raise ValueError(
                f"it has {written} elements of {nodes.shape[1]} nodes, which are not read"
            )
        blocks.append((kind, nodes, written))
        raw.add_group(name, [(kind, nodes)], tag)
    sets = [
        (name, tag, arrays[key].astype(np.int64) - 1, arrays[key.replace("elem", "side")] - 1)
        for key, name, tag in _sets(arrays, "ss", "elem_ss")
    ]
    for name, tag, elements, sides in sets:
        used = np.concatenate([one[3] for one in sets])
        raw.add_group(name, _sides(blocks, elements, sides, raw.points.shape[1], used), tag)
    for key, name, tag in _sets(arrays, "ns", "node_ns"):
        raw.add_group(name, [("vertex", arrays[key].astype(np.int64)[:, None] - 1)], tag)
    return raw


def _variables(path: Path) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The arrays that describe the mesh, and the type of each block's elements."""
    with path.open("rb") as file:
        if file.read(4) == b"CDF\x05":
            raise ValueError("it is in NetCDF's CDF-5 form. Convert it: nccopy -k nc4 IN OUT")
    is_hdf5 = h5py.is_hdf5(path)
    with h5py.File(path, "r") if is_hdf5 else netcdf_file(path, mmap=False) as file:
        stored: Any = file if is_hdf5 else file.variables
        wanted = r"coord[xyz]?|connect\d+|(eb|ss|ns)_(names|prop1)|(elem_ss|side_ss|node_ns)\d+"
        arrays = {name: np.array(stored[name][:]) for name in stored if re.fullmatch(wanted, name)}
        types = {
            name: stored[name].attrs["elem_type"] if is_hdf5 else stored[name].elem_type
            for name in arrays
            if name.startswith("connect")
        }
    texts = {name: one if isinstance(one, str) else decoded(one) for name, one in types.items()}
    return arrays, texts


def _sets(arrays: dict[str, np.ndarray], kind: str, prefix: str) -> Iterator[tuple[str, str, int]]:
    """The array, the name and the id of each block or set that is not empty, in their order."""
    numbers = (name.removeprefix(prefix) for name in arrays if name.startswith(prefix))
    for number in sorted(map(int, numbers)):
        names, ids = arrays.get(f"{kind}_names"), arrays.get(f"{kind}_prop1")
        name = b"" if names is None else names[number - 1].tobytes().partition(b"\0")[0]
        tag = number if ids is None else int(ids[number - 1])
        yield f"{prefix}{number}", decoded(name).strip(), tag


def _sides(
    blocks: list[_Block], elements: np.ndarray, sides: np.ndarray, gdim: int, used: np.ndarray
) -> Members:
    """The facets of a side set. Elements count through the blocks, and `used` has all sides."""
    found, first = [], 0
    for kind, nodes, written in blocks:
        is_own = (first <= elements) & (elements < first + len(nodes))
        own, rows = sides[is_own], nodes[elements[is_own] - first]
        first += len(nodes)
        if not len(own):
            continue
        is_shell = "SHELL" in written
        if kind == "triangle" and gdim == 3 and not is_shell:  # programs differ in this
            if (used == 2).all():
                raise ValueError("its triangles' side 3 may be their first edge or their last")
            is_shell = bool(used.max() > 2)
        if is_shell:
            found.append((kind, rows[own < 2]))
            own, rows = own[own >= 2] - 2, rows[own >= 2]
        corners = np.roll(FACES[kind], -_FIRST_SIDE.get(kind, 0), axis=0)
        if len(own) and not 0 <= own.min() <= own.max() < len(corners):
            raise ValueError(f"a side set has a side that its {written} elements lack")
        found.append((FACETS[kind], np.take_along_axis(rows, corners[own], axis=1)))
    if len(elements) and not 0 <= elements.min() <= elements.max() < first:
        raise ValueError("a side set has an element that is in no block")
    return found

"""The formats that meshio reads for us, with guards against what it gets wrong without a word."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from rmhmc_fenics.files.meshes.raw import RawMesh
from rmhmc_fenics.files.text import decoded

_NASTRAN = ".bdf", ".fem", ".nas"
_NASTRAN_CELLS = "CTRIA3", "CTRIAR", "CQUAD4", "CQUADR", "CTETRA", "CHEXA"
_TESTED = ".vtu", ".vtk", ".mesh", ".meshb", ".su2", *_NASTRAN
_VTK_POINTS_AND_LINES = "2", "4"  # sets of them, which cannot be the cells of a larger mesh


def read_with_meshio(path: Path, wanted: str | None, file_format: str | None = None) -> RawMesh:
    """Tags are a cell array, and named sets of cells."""
    suffix = path.suffix.lower()
    data = path.read_bytes() if suffix in (*_TESTED, ".msh") else b""
    _require_readable(suffix, data)
    with tempfile.TemporaryDirectory() as folder:
        if suffix == ".mesh":  # meshio would round the coordinates of version 1 to 7 digits
            path = Path(folder, path.name)
            data = re.sub(rb"(?m)^\s*([A-Z][a-z]+)[ \t]+(\d+)\s*$", rb"\1\n\2", data)  # counts
            path.write_bytes(re.sub(rb"(MeshVersionFormatted)\s+[01]\b", rb"\1 2", data))
        source, said = _read(path, file_format)
    raw = RawMesh(source.points)
    if skipped := re.findall(r"cannot handle \(type (\d+)\)", said):
        if set(skipped) - set(_VTK_POINTS_AND_LINES):
            raise ValueError(
                f"it has cells of VTK's type {max(skipped, key=int)}, which meshio skips"
            )
        raw.doubts.append("has sets of points or lines in one cell, which are passed over.")
    if suffix not in _TESTED:
        raw.doubts.append(
            "is of a format that meshio reads, but that is not tested here. Look at its cells and "
            "groups, or convert it to Gmsh 4.1 or XDMF." + f" meshio says: {said}" * bool(said)
        )
    if suffix in _NASTRAN and np.any(source.point_data.get("nastran:ref", 0)):
        raise ValueError("it has nodes in a coordinate system of their own, which is not applied")
    _add_blocks(raw, source, wanted)
    if suffix == ".su2":
        _name_markers(raw, data)
    return raw


def _require_readable(suffix: str, data: bytes) -> None:
    is_open = data.count(b"(") != data.count(b")") and not re.search(rb"\([23]01\d", data)
    if (suffix == ".msh" and is_open) or (suffix in _NASTRAN and b"\nENDDATA" not in data):
        raise ValueError("it is cut short")  # meshio would wait for the rest for ever
    if suffix == ".vtu" and len(re.findall(rb"<Piece\s", data.partition(b"<AppendedData")[0])) > 1:
        raise ValueError("it has several pieces. Merge them, as ParaView's Clean to Grid does")
    if suffix in _NASTRAN:
        bulk = data.partition(b"BEGIN BULK")[2].partition(b"\nENDDATA")[0]
        known = "|".join(("GRID\\*?", *_NASTRAN_CELLS))
        cards = rb"(?im)^ *(?:INCLUDE|GRID|GRDSET|C(?:TRIA|QUAD|TETRA|HEXA|PENTA|PYRA)).*"
        for line in map(decoded, re.findall(cards, bulk)):
            if not re.match(f"({known})[ ,]", line) or "\t" in line:
                raise ValueError(f"it has the card {line.strip()[:30]!r}, which meshio skips")


def _read(path: Path, file_format: str | None) -> tuple[Any, str]:
    """meshio's mesh, and what it said."""
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            source = meshio.read(path, file_format)
    except SystemExit:  # meshio's way to refuse a file
        raise ValueError(f"meshio says: {' '.join(said.getvalue().split())}") from None
    return source, " ".join(said.getvalue().split())


def _add_blocks(raw: RawMesh, source: Any, wanted: str | None) -> None:
    arrays = {name: np.concatenate(parts) for name, parts in source.cell_data.items() if parts}
    label = raw.array_of_tags(arrays, wanted)
    for index, block in enumerate(source.cells):
        tags = np.ravel(source.cell_data[label][index]).astype(np.int64) if label else None
        raw.add(block.type, block.data, label, tags)
    for name, entry in source.field_data.items():
        if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu":
            raw.names[int(entry[1]), name] = int(entry[0])
    for tag, (name, rows) in enumerate(source.cell_sets.items(), raw.free_tag()):
        if not name.startswith("gmsh:"):
            pairs = zip(source.cells, rows, strict=True)
            raw.add_group(name, [(b.type, b.data[own]) for b, own in pairs if own is not None], tag)


def _name_markers(raw: RawMesh, data: bytes) -> None:
    """meshio numbers SU2's named boundaries on from the one before, and drops their names."""
    dim, tag, taken = raw.points.shape[1] - 1, 0, set()
    for name in map(decoded, re.findall(rb"^\s*MARKER_TAG\s*=\s*(.*?)\s*$", data, re.M)):
        tag = int(name) if name.isdecimal() else tag + 1
        if tag in taken or raw.names.setdefault((dim, name), tag) != tag:
            raise ValueError(f"its marker {name!r} has the number or the name of another")
        taken.add(tag)

"""Gmsh's .msh files, versions 2 and 4."""

import re
import struct
import tempfile
from collections.abc import Callable
from pathlib import Path

import meshio
import numpy as np

from rmhmc_fenics.files.meshes.raw import RawMesh, decoded


def read_gmsh(path: Path) -> RawMesh:
    """meshio reads nodes and elements.

    Version 4's groups are read here: meshio keeps only the first group of an entity, and fails
    if some entities have none.
    """
    data = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    header = re.search(rb"\$MeshFormat\s+(\S+) (\d) (\d)", data)
    if header is None:
        raise ValueError("it has no $MeshFormat. If it is of Gmsh's version 1, save it as 4.1")
    version, binary = header[1].decode(errors="replace"), header[2] == b"1"
    if version[0] not in "24":
        raise ValueError(f"it is of Gmsh's version {version}. Save it as 4.1")
    if b"$PartitionedEntities" in data:
        raise ValueError("it is partitioned. Save it whole")
    if b"$EndElements" not in data:
        raise ValueError("it has no elements, or is cut short")
    if data.count(b"$EndElements") > 1 or data.count(b"$EndNodes") > 1:
        raise ValueError("it has several sections of nodes or elements. Save it again with Gmsh")
    version = "4.0" if version == "4" else version
    data = b"".join([data[: header.start(1)], version.encode(), data[header.end(1) :]])
    for unused in (b"Periodic", b"Parametrizations", b"ElementData", b"NodeData"):
        _, data = _cut(unused, data)
    listing, data = _cut(b"PhysicalNames", data)
    entities, data = _cut(b"Entities", data)
    found = re.findall(r'(\d)[ \t]+(\d+)[ \t]+"(.*)"', decoded(listing))
    names = {(int(dim), name): int(tag) for dim, tag, name in found}
    for _, _, name in (one for one in found if names[int(one[0]), one[2]] != int(one[1])):
        raise ValueError(f"two of its physical groups are called {name!r}")
    with tempfile.NamedTemporaryFile() as rest:
        rest.write(data)
        rest.flush()
        try:
            source = meshio.gmsh.read(rest.name)
        except Exception:
            raise ValueError(
                f"its nodes or elements are not as version {version} has them. It may be damaged, "
                "or have parametric nodes: save it with Mesh.SaveParametric = 0"
            ) from None

    raw = RawMesh(source.points, [], names)
    if version[0] == "2":
        physical = source.cell_data.get("gmsh:physical", [None] * len(source.cells))
        for block, tags in zip(source.cells, physical, strict=True):
            raw.add(block.type, block.data, "gmsh:physical", tags)
        return raw
    take = _numbers(entities, binary, int(header[3]))
    groups = _groups(take, 6 if version == "4.0" else 3) if entities else {}
    for block, entity in zip(source.cells, source.cell_data["gmsh:geometrical"], strict=True):
        tags = [np.full(len(block), abs(tag)) for tag in groups.get((block.dim, entity[0]), ())]
        raw.blocks += [(block.type, block.data, tag) for tag in tags or [None]]
    return raw


def _cut(section: bytes, data: bytes) -> tuple[bytes, bytes]:
    """A section's content, and the file without it."""
    whole = re.compile(
        rb"\$%b[ \t\r]*\n(.*?)\$End%b[ \t\r]*(?:\n|$)" % (section, section), re.DOTALL
    )
    return b"".join(whole.findall(data)), whole.sub(b"", data)


def _numbers(content: bytes, binary: bool, size_bytes: int) -> Callable[[str, int], list]:
    """A function that takes the next numbers of a kind: "i" (int), "d" (double) or "n" (size)."""
    words, offset = content.split(), 0

    def take(kind: str, count: int) -> list:
        nonlocal offset
        if not binary:
            offset += count
            return [
                (float if kind == "d" else int)(word) for word in words[offset - count : offset]
            ]
        layout = struct.Struct(f"={count}{kind.replace('n', 'Q' if size_bytes == 8 else 'I')}")
        offset += layout.size
        return list(layout.unpack_from(content, offset - layout.size))

    return take


def _groups(take: Callable[[str, int], list], per_point: int) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity, by its dimension and number."""
    groups = {}
    for dim, count in enumerate(take("n", 4)):
        for _ in range(count):
            (entity,), _box = take("i", 1), take("d", 6 if dim else per_point)
            groups[dim, entity] = take("i", take("n", 1)[0])
            if dim:
                take("i", take("n", 1)[0])  # its boundary
    return groups

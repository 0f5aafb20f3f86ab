"""Gmsh's .msh files, versions 2.2 and 4.1."""

import re
import struct
import tempfile
from collections.abc import Callable
from pathlib import Path

import meshio
import numpy as np

from rmhmc_fenics.files.raw_mesh import RawMesh


def read_gmsh(path: Path) -> RawMesh:
    """meshio reads nodes and elements.

    Version 4.1's groups are read here: meshio keeps only the first group of an entity, and fails
    if some entities have none.
    """
    data = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    header = re.search(rb"\$MeshFormat\s+(\S+) (\d) (\d)", data)
    if header is None or header[1] not in (b"2.2", b"4.1") or b"$PartitionedEntities" in data:
        raise ValueError("it has no such header, or is partitioned")
    if b"$EndElements" not in data:
        raise ValueError("it has no elements, or is cut short")
    listing, data = _cut(b"PhysicalNames", data)
    entities, data = _cut(b"Entities", data)
    found = re.findall(r'(\d) (\d+) "(.*)"', listing.decode(errors="replace"))
    names = {(int(dim), name): int(tag) for dim, tag, name in found}
    with tempfile.NamedTemporaryFile() as rest:
        rest.write(data)
        rest.flush()
        source = meshio.gmsh.read(rest.name)

    if header[1] == b"2.2":
        tags = source.cell_data.get("gmsh:physical", [None] * len(source.cells))
        blocks = [(b.type, b.data, t) for b, t in zip(source.cells, tags, strict=True)]
        return RawMesh(source.points, blocks, names)
    groups = _groups(_numbers(entities, header[2] == b"1", int(header[3]))) if entities else {}
    blocks = []
    for block, entity in zip(source.cells, source.cell_data["gmsh:geometrical"], strict=True):
        tags = [np.full(len(block), abs(tag)) for tag in groups.get((block.dim, entity[0]), ())]
        blocks += [(block.type, block.data, tag) for tag in tags or [None]]
    return RawMesh(source.points, blocks, names)


def _cut(section: bytes, data: bytes) -> tuple[bytes, bytes]:
    """A section's content, and the file without it."""
    match = re.search(
        rb"\$%b[ \t\r]*\n(.*?)\$End%b[ \t\r]*\n" % (section, section), data, re.DOTALL
    )
    return (match[1], data[: match.start()] + data[match.end() :]) if match else (b"", data)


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


def _groups(take: Callable[[str, int], list]) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity, by its dimension and number."""
    groups = {}
    for dim, count in enumerate(take("n", 4)):
        for _ in range(count):
            (entity,), _box = take("i", 1), take("d", 6 if dim else 3)
            groups[dim, entity] = take("i", take("n", 1)[0])
            if dim:
                take("i", take("n", 1)[0])  # its boundary
    return groups

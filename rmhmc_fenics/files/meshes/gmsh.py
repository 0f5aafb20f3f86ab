"""Gmsh's .msh files, versions 2 and 4.

meshio would keep only the first group of an entity, and fill the memory if a count is damaged.
"""

import re
import warnings
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from rmhmc_fenics.files.meshes.raw import CORNERS, RawMesh
from rmhmc_fenics.files.text import decoded

_KINDS = {15: "vertex", 1: "line", 2: "triangle", 3: "quad", 4: "tetra", 5: "hexahedron"}

type _Block = tuple[str, np.ndarray, list[np.ndarray]]
"""The kind of its elements, their nodes' tags, and their physical tags in each of their groups."""


def read_gmsh(path: Path) -> RawMesh:
    """Tags are physical groups."""
    data = path.read_bytes()
    header = re.search(rb"\$MeshFormat\s+(\S+) (\d) (\d)", data)
    if header is None:
        raise ValueError("it has no $MeshFormat. If it is of Gmsh's version 1, save it as 4.1")
    version = header[1].decode(errors="replace")
    if version[0] not in "24":
        raise ValueError(f"it is of Gmsh's version {version}. Save it as 4.1")
    if b"$PartitionedEntities" in data:
        raise ValueError("it is partitioned. Save it whole")
    if b"$ParametricNodes" in data:
        raise ValueError("it has parametric nodes. Save it as 4.1")
    if b"$EndElements" not in data:
        raise ValueError("it has no elements, or is cut short")
    nodes, elements, entities = (
        _Numbers(name, _section(name, data), header[2] == b"1", int(header[3]))
        for name in ("Nodes", "Elements", "Entities")
    )
    if version[0] == "2":
        (labels, points), blocks = nodes.with_labels(nodes.line(), 3), _elements_2(elements)
    else:
        is_old = version in ("4", "4.0")
        groups = _groups(entities, is_old) if b"$Entities" in data else {}
        (labels, points), blocks = _nodes_4(nodes, is_old), _elements_4(elements, groups, is_old)

    raw, order = RawMesh(points, names=_names(data)), np.argsort(labels, kind="stable")
    if not len(labels) or not np.diff(labels[order]).all():
        raise ValueError("it has no nodes, or two with one number")
    for kind, listed, tags in blocks:
        rows = order[np.searchsorted(labels, listed, sorter=order) % len(order)]
        if (labels[rows] != listed).any():
            raise ValueError("it has elements whose nodes are missing")
        for own in tags:
            raw.add(kind, rows, "gmsh:physical", own)
        if not tags:
            raw.add(kind, rows)
    nodes.require_end()
    elements.require_end()
    return raw


def _section(name: str, data: bytes) -> bytes:
    """Its content, which is empty if the file has none."""
    starts = list(re.finditer(rb"\$%b[ \t\r]*\n" % name.encode(), data))
    if len(starts) > 1:
        raise ValueError(f"it has several sections ${name}. Save it again with Gmsh")
    return data[starts[0].end() : data.find(b"$End" + name.encode())] if starts else b""


def _names(data: bytes) -> dict[tuple[int, str], int]:
    names: dict[tuple[int, str], int] = {}
    listing = decoded(_section("PhysicalNames", data))
    for dim, tag, name in re.findall(r'(\d)[ \t]+(\d+)[ \t]+"(.*)"', listing):
        if names.setdefault((int(dim), name), int(tag)) != int(tag):
            raise ValueError(f"two of its physical groups are called {name!r}")
    return names


class _Numbers:
    """A section's numbers, from text or binary data, taken in turn."""

    def __init__(self, name: str, content: bytes, is_binary: bool, size_bytes: int) -> None:
        self._name, self._content, self.is_binary, self._place = name, content, is_binary, 0
        self._types = {"int": "<i4", "size": f"<u{size_bytes}", "double": "<f8"}
        if not is_binary:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # as NumPy before 2.3 tells of a word in the text
                self._values = np.fromstring(content.strip(), sep=" ")

    def take(self, kind: str, count: int) -> np.ndarray:
        """The next numbers of a kind: "int", "size" or "double"."""
        if self.is_binary:
            values = self._records(np.dtype(self._types[kind]), count)
        else:
            values = self._values[self._advance(count, len(self._values)) : self._place]
        return values if kind == "double" else values.astype(np.int64)

    def one(self, kind: str) -> int:
        """The next whole number."""
        return int(self.take(kind, 1)[0])

    def line(self) -> int:
        """A count that stands on a line of text even in a binary file."""
        if not self.is_binary:
            return self.one("size")
        self._place = self._content.index(b"\n") + 1
        return int(self._content[: self._place])

    def with_labels(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The labels and the coordinates of nodes, each of which has its label before them."""
        if self.is_binary:
            rows = self._records(np.dtype([("label", "<i4"), ("x", "<f8", width)]), count)
            return rows["label"].astype(np.int64), rows["x"][:, :3]
        rows = self.take("double", count * (1 + width)).reshape(count, 1 + width)
        return rows[:, 0].astype(np.int64), rows[:, 1:4]

    def require_end(self) -> None:
        """Refuse numbers that the section's counts leave over."""
        rest = (
            self._content[self._place :].strip() if self.is_binary else self._values[self._place :]
        )
        if len(rest):
            raise ValueError(f"its section ${self._name} holds more than it says")

    def _records(self, dtype: np.dtype, count: int) -> np.ndarray:
        first = self._advance(count * dtype.itemsize, len(self._content))
        return np.frombuffer(self._content, dtype, count, first)

    def _advance(self, step: int, end: int) -> int:
        first, self._place = self._place, self._place + step
        if not first <= self._place <= end:
            raise ValueError(f"its section ${self._name} holds less than it says")
        return first


def _kind(code: int) -> str:
    if code not in _KINDS:
        raise ValueError(
            f"it has elements of Gmsh's type {code}. Only first-order lines, triangles, "
            "quadrilaterals, tetrahedra and hexahedra are supported"
        )
    return _KINDS[code]


def _elements_2(numbers: _Numbers) -> Iterator[_Block]:
    """An element's first tag is its group. One that is in several groups is listed again."""

    def runs() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        left, is_binary = numbers.line(), numbers.is_binary
        while left > 0:
            first, second, tag_count = numbers.take("int", 3).tolist()
            kind, count = (_kind(first), second) if is_binary else (_kind(second), 1)
            rows = numbers.take("int", count * (is_binary + tag_count + CORNERS[kind]))
            rows, left = rows.reshape(count, -1)[:, int(is_binary) :], left - count
            yield kind, rows[:, tag_count:], np.abs(rows[:, 0]) * (tag_count > 0)

    for kind, alike in groupby(runs(), lambda run: run[0]):
        _, nodes, tags = zip(*alike, strict=True)
        yield kind, np.vstack(nodes), [np.concatenate(tags)]


def _groups(numbers: _Numbers, is_old: bool) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity, by its dimension and number."""
    groups = {}
    for dim, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            entity, _box = numbers.one("int"), numbers.take("double", 6 if dim or is_old else 3)
            groups[dim, entity] = numbers.take("int", numbers.one("size")).tolist()
            if dim:
                numbers.take("int", numbers.one("size"))  # its boundary
    return groups


def _blocks_4(numbers: _Numbers, is_old: bool) -> Iterator[tuple[int, int, int, int]]:
    """Each block's dimension, entity, third number and length. Its content follows."""
    for _ in range(numbers.take("size", 2 if is_old else 4)[0]):
        first, second, third = numbers.take("int", 3).tolist()
        dim, entity = (second, first) if is_old else (first, second)
        yield dim, entity, third, numbers.one("size")


def _nodes_4(numbers: _Numbers, is_old: bool) -> tuple[np.ndarray, np.ndarray]:
    labels, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for dim, _, is_parametric, count in _blocks_4(numbers, is_old):
        width = 3 + np.clip(dim, 0, 3).item() * bool(is_parametric)
        if is_old:
            own, places = numbers.with_labels(count, width)
        else:
            own, places = numbers.take("size", count), numbers.take("double", count * width)
        labels.append(own)
        points.append(places.reshape(count, 3 if is_old else width)[:, :3])
    return np.concatenate(labels), np.vstack(points)


def _elements_4(numbers: _Numbers, groups: dict, is_old: bool) -> Iterator[_Block]:
    for dim, entity, code, count in _blocks_4(numbers, is_old):
        width = 1 + CORNERS[kind := _kind(code)]
        rows = numbers.take("int" if is_old else "size", count * width).reshape(count, width)
        yield kind, rows[:, 1:], [np.full(count, abs(tag)) for tag in groups.get((dim, entity), ())]

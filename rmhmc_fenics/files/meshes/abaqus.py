"""This reads Abaqus files. meshio would misplace their sets, and knows no parts or surfaces."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from rmhmc_fenics.files.meshes.abaqus_cards import Card, cards
from rmhmc_fenics.files.meshes.raw import CORNERS, FACES, FACETS, RawMesh

# Elements that differ in their physics or their integration alone have the same nodes.
_PLANE = "CPS|CPEG?|CG?AX|(DCC?|AC|EMC|COH)(2D|AX)|(M|R|SFM)3D|D?S|STRI"
_KINDS = {
    "line": r"(T[23]D|DCC?1D|R2D)2[A-Z]*|B[23][13]H?",
    "triangle": rf"({_PLANE})3[A-Z]*",
    "quad": rf"({_PLANE})4([A-Z]+5?)?",
    "tetra": r"(C|DCC?|AC|EMC|FC|Q)3D4[A-Z]*",
    "hexahedron": r"(C|DCC?|AC|EMC|FC|Q|EC|COH)3D8[A-Z]*",
}
# These make or move nodes and elements, so the mesh would be another without them.
_NOT_READ = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION"}

type _Element = tuple[str, tuple[int, ...]]
"""Its kind, and its nodes' rows among the file's points."""


@dataclass
class _Scope:
    """A scope is the whole model or one instance. It numbers its nodes and elements itself.

    Attributes:
        nodes: Each node's row among the file's points.
        sets: By "ELSET", "SURFACE" or "NSET" and the name in capitals: the name as it is first
            written, and the members. A node is a member as a vertex.
    """

    nodes: dict[int, int] = field(default_factory=dict)
    elements: dict[int, _Element] = field(default_factory=dict)
    sets: dict[tuple[str, str], tuple[str, list[_Element]]] = field(default_factory=dict)

    def members(self, keyword: str, name: str) -> list[_Element]:
        """Those of a set, which is made if it is new."""
        return self.sets.setdefault((keyword, name.upper()), (name, []))[1]


def read_abaqus(path: Path) -> RawMesh:
    """Element sets are groups of cells or facets, surfaces of facets, and node sets of points."""
    model = _Model()
    model.read(cards(path))
    return model.as_raw()


class _Model:
    """A model is the mesh that a file's keywords build."""

    def __init__(self) -> None:
        self._points: list[list[float]] = []
        self._whole = _Scope()
        self._instances: dict[str, tuple[str, _Scope]] = {}
        self._listed: dict[str, int] = {}  # the order of the names of *Elset, whose tags come first
        self._doubts: list[str] = []

    def read(self, found: list[Card]) -> None:
        """Take all keywords. Parts count through their instances, or as they are without any."""
        parts: dict[str, list[Card]] = {}
        waiting = iter(found)
        has_instances = any(card.keyword == "INSTANCE" for card in found)
        for card in waiting:
            if card.keyword not in ("PART", "INSTANCE"):
                self._take(card, self._whole)
                continue
            name, inner = card.parameters.get("NAME", ""), []
            while (one := next(waiting, None)) and one.keyword != f"END{card.keyword}":
                inner.append(one)
            if card.keyword == "PART":
                parts[name.upper()] = inner
            elif (part := card.parameters.get("PART", "")).upper() in parts:
                self._place(name, parts[part.upper()] + inner, card)
            else:
                raise ValueError(f"{card.place}: there is no part {part!r}")
            if not has_instances:
                self._place(name, inner, replace(card, lines=[]))

    def as_raw(self) -> RawMesh:
        """A set in an instance is called INSTANCE.SET, and also SET if no other is."""
        scopes = [("", self._whole), *self._instances.values()]
        raw = RawMesh(np.reshape(self._points, (-1, 3)), doubts=list(dict.fromkeys(self._doubts)))
        for _, scope in scopes:
            raw.blocks += [(*block, None) for block in _blocks(list(scope.elements.values()))]
        counts = Counter(key for _, scope in scopes for key in scope.sets)
        sets = [(key, prefix, *own) for prefix, scope in scopes for key, own in scope.sets.items()]
        sets.sort(key=lambda one: (one[0][0] != "ELSET", self._listed.get(one[0][1], np.inf)))
        for tag, (key, prefix, name, members) in enumerate(sets, 1):
            whole_name = f"{prefix}.{name}" if prefix else name
            is_plain = counts[key] == 1 or not prefix
            raw.add_group(name if is_plain else whole_name, _blocks(members), tag)
            for dim, _ in [one for one in raw.names if one[1] == name and is_plain]:
                raw.names.setdefault((dim, whole_name), raw.names[dim, name])
        return raw

    def _place(self, name: str, inner: list[Card], instance: Card) -> None:
        """Add an instance: its part, moved and then turned about an axis."""
        scope, first = _Scope(), len(self._points)
        self._instances[name.upper() + "'" * (name.upper() in self._instances)] = name, scope
        for card in inner:
            self._take(card, scope)
        try:
            rows = [list(map(_number, row)) for row in instance.rows()]
            shift = rows.pop(0) if rows and len(rows[0]) <= 3 else []
            points = np.reshape(self._points[first:], (-1, 3)) + np.array([*shift, 0, 0, 0][:3])
            for *ends, degrees in rows:
                start, end = np.reshape(ends, (2, 3))
                if not (length := np.linalg.norm(end - start)):
                    raise ValueError("the axis has no direction")
                turn = Rotation.from_rotvec((end - start) / length * degrees, degrees=True)
                points = (points - start) @ turn.as_matrix().T + start
        except ValueError as error:
            raise ValueError(
                f"{instance.place}: its placement is not understood: {error}"
            ) from None
        self._points[first:] = points.tolist()

    def _take(self, card: Card, scope: _Scope) -> None:
        try:
            is_local = card.keyword == "SYSTEM" and card.lines
            is_polar = card.keyword == "NODE" and card.parameters.get("SYSTEM", "R").upper() != "R"
            if is_local or is_polar or card.keyword in _NOT_READ:
                raise ValueError("it makes or moves nodes. Save the mesh with each one written out")
            if card.keyword == "NODE":
                self._nodes(card, scope)
            elif card.keyword == "ELEMENT":
                self._elements(card, scope)
            elif card.keyword in ("ELSET", "NSET"):
                self._set(card, scope)
            elif card.keyword == "SURFACE":
                self._surface(card, scope)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{card.place}, *{card.keyword}: {error}") from None

    def _nodes(self, card: Card, scope: _Scope) -> None:
        members = scope.members("NSET", card.named("NSET")) if "NSET" in card.parameters else []
        for label, *coordinates in card.rows():
            point = [*map(_number, coordinates[:3]), 0.0, 0.0, 0.0][:3]
            if (row := scope.nodes.setdefault(int(label), len(self._points))) == len(self._points):
                self._points.append(point)
            self._points[row] = point  # a node that is given again takes its last place
            members.append(("vertex", (row,)))

    def _elements(self, card: Card, scope: _Scope) -> None:
        written = card.named("TYPE").upper()
        kind = next((kind for kind, names in _KINDS.items() if re.fullmatch(names, written)), None)
        if kind is None:
            raise ValueError(
                f"the type {written} is none of the first-order lines, triangles, quadrilaterals, "
                "tetrahedra and hexahedra"
            )
        if "AX" in written:
            doubt = "is axisymmetric, but is read as a plane: put the radius in your forms."
            self._doubts.append(doubt)
        numbers, width = list(map(int, card.entries())), 1 + CORNERS[kind]
        if len(numbers) % width:
            raise ValueError(f"a {written} has {width - 1} nodes, but some here have not")
        members = scope.members("ELSET", card.named("ELSET")) if "ELSET" in card.parameters else []
        for first in range(0, len(numbers), width):
            label, *nodes = numbers[first : first + width]
            if missing := [node for node in nodes if node not in scope.nodes]:
                raise ValueError(
                    f"the element {label} has the node {missing[0]}, which is not given"
                )
            element = kind, tuple(scope.nodes[node] for node in nodes)
            if scope.elements.setdefault(label, element) != element:
                raise ValueError(f"two elements have the number {label}")
            members.append(element)

    def _set(self, card: Card, scope: _Scope) -> None:
        keyword, name, source = card.keyword, card.named(card.keyword), scope
        if "INSTANCE" in card.parameters:
            source = self._instance(card.named("INSTANCE"))
        entries = card.entries()
        if "GENERATE" in card.parameters:  # numbers that nothing has are passed over there
            labels = source.elements if keyword == "ELSET" else source.nodes
            spans = [
                range(int(a), int(b) + 1, int(step[0]) if step else 1)
                for a, b, *step in card.rows()
            ]
            entries = [str(one) for span in spans for one in _among(span, labels)]
        found = [one for entry in entries for one in self._meant(keyword, entry, source)]
        if keyword == "NSET" and "ELSET" in card.parameters:
            elements = self._meant("ELSET", card.named("ELSET"), source)
            found += [("vertex", (node,)) for _, nodes in elements for node in nodes]
        members = scope.members(keyword, name)
        members[:] = dict.fromkeys(members + found)
        if keyword == "ELSET":
            self._listed.setdefault(name.upper(), len(self._listed))

    def _surface(self, card: Card, scope: _Scope) -> None:
        kind, name = card.parameters.get("TYPE", "ELEMENT").upper(), card.named("NAME")
        if kind not in ("ELEMENT", "NODE") or card.parameters.keys() & {"COMBINE", "CROP"}:
            self._doubts.append(f"has a surface {name!r} that lists no faces, and is not read.")
            return
        members = scope.members("SURFACE", name)
        for entry, *face in card.rows():
            meant = self._meant("NSET" if kind == "NODE" else "ELSET", entry, scope)
            if kind == "NODE":
                members += meant
            elif face:
                members += [_face(one, face[0].upper()) for one in meant]
            else:
                members += self._free_faces(meant)

    def _free_faces(self, elements: list[_Element]) -> list[_Element]:
        """Those of these elements that no other element of their kind has."""
        scopes = self._whole, *(scope for _, scope in self._instances.values())
        kinds = {kind for kind, _ in elements}
        every = (one for scope in scopes for one in scope.elements.values() if one[0] in kinds)
        counts = Counter(frozenset(face[1]) for one in every for face in _faces(one))
        return [face for one in elements for face in _faces(one) if counts[frozenset(face[1])] == 1]

    def _meant(self, keyword: str, entry: str, scope: _Scope) -> list[_Element]:
        """The elements or nodes that a number or a set's name stands for, also in an instance."""
        if (keyword, entry.upper()) in scope.sets and not entry.isdecimal():
            return list(scope.sets[keyword, entry.upper()][1])
        if entry.isdecimal() and keyword == "ELSET" and int(entry) in scope.elements:
            return [scope.elements[int(entry)]]
        if entry.isdecimal() and keyword == "NSET" and int(entry) in scope.nodes:
            return [("vertex", (scope.nodes[int(entry)],))]
        instance, dot, inner = entry.rpartition(".")
        if not dot:
            raise ValueError(
                f"no {'element' if keyword == 'ELSET' else 'node'} or set is {entry!r}"
            )
        return self._meant(keyword, inner.strip('"'), self._instance(instance.strip('"')))

    def _instance(self, name: str) -> _Scope:
        if name.upper() not in self._instances:
            raise ValueError(f"there is no instance {name!r}")
        return self._instances[name.upper()][1]


def _number(text: str) -> float:
    """Fortran's, which may be left empty for zero."""
    return float(text.upper().replace("D", "E") or 0)


def _among(span: range, labels: dict) -> list[int]:
    """Whichever of the two is shorter is gone through."""
    shorter, longer = (labels, span) if span.stop - span.start > len(labels) else (span, labels)
    return [label for label in shorter if label in longer]


def _faces(element: _Element) -> list[_Element]:
    kind, nodes = element
    return [(FACETS[kind], tuple(nodes[corner] for corner in face)) for face in FACES[kind]]


def _face(element: _Element, label: str) -> _Element:
    """A face or an edge by its label. Either side of a shell or a beam is the element itself."""
    if label in ("SPOS", "SNEG"):
        return element
    faces, number = _faces(element), re.fullmatch(r"(?:S|E|END)([1-6])", label)
    if number is None or int(number[1]) > len(faces):
        raise ValueError(f"a {element[0]} has no face {label!r}")
    return faces[int(number[1]) - 1]


def _blocks(elements: list[_Element]) -> list[tuple[str, np.ndarray]]:
    by_kind: dict[str, list] = {}
    for kind, nodes in elements:
        by_kind.setdefault(kind, []).append(nodes)
    return [(kind, np.array(rows, dtype=np.int64)) for kind, rows in by_kind.items()]

"""A mesh with its named groups of cells, facets and points."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import mesh

from rmhmc_fenics.core import checks


@dataclass(frozen=True)
class TaggedMesh:
    """What `read_mesh` returns.

    Attributes:
        mesh: The DOLFINx mesh.
        facet_tags, cell_tags: MeshTags. An entity in several groups has the lowest of their tags.
    """

    mesh: mesh.Mesh
    facet_tags: mesh.MeshTags
    cell_tags: mesh.MeshTags
    _groups: dict[str, dict[int, np.ndarray]] = field(repr=False)
    _names: dict[str, dict[str, int]] = field(repr=False)

    def facets(self, name_or_tag: str | int) -> np.ndarray:
        """This rank's facets in a group. An unknown one is refused with a list of the known."""
        return self._group("facet", name_or_tag)

    def cells(self, name_or_tag: str | int) -> np.ndarray:
        """This rank's cells in a group."""
        return self._group("cell", name_or_tag)

    def points(self, name_or_tag: str | int) -> np.ndarray:
        """The coordinates of a group of points, such as wells: one row each, on every rank."""
        return self._group("point", name_or_tag)

    def _group(self, kind: str, name_or_tag: str | int) -> np.ndarray:
        wanted = str(name_or_tag).strip()
        number = int(wanted) if wanted.removeprefix("-").isdecimal() else None
        tags = {other: _tag(wanted, names, number) for other, names in self._names.items()}
        if (tag := tags[kind]) is not None and tag in self._groups[kind]:
            return self._groups[kind][tag]
        labels = {tag: f" ({name!r})" for name, tag in self._names[kind].items()}
        known = ", ".join(f"{tag}{labels.get(tag, '')}" for tag in self._groups[kind])
        advice = f"Its {kind}s have no tags: in Gmsh, add physical groups."
        if wanted in self._names[kind]:
            advice = "That group is empty. Gmsh's version 2 loses groups under Mesh.SaveAll."
        if known:
            advice = f"Its {kind} tags are: {known}.{checks.guess(wanted, self._names[kind])}"
        if kind == "facet" and tags["cell"] in self._groups["cell"]:
            advice += (
                f" {name_or_tag!r} is a group of this {self.mesh.topology.dim}D mesh's cells. If "
                "the part has one more dimension, give its interior a physical group too."
            )
        elif kind != "point" and wanted in self._names["point"]:
            advice += f" {wanted!r} is a group of nodes: save it as a surface, or as a side set."
        raise ValueError(f"The mesh has no {kind}s tagged {name_or_tag!r}. {advice}")


def _tag(wanted: str, names: dict[str, int], otherwise: int | None) -> int | None:
    """By the exact name, or else in any letter case, as Abaqus takes it."""
    alike = {tag for name, tag in names.items() if name.lower() == wanted.lower()}
    return names.get(wanted, alike.pop() if len(alike) == 1 else otherwise)

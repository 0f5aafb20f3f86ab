"""A user's mesh with its tags, on any number of ranks."""

import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import graph, io, mesh

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.parallel import shared_comm, together
from rmhmc_fenics.fem import internals
from rmhmc_fenics.fem.locate import point_label
from rmhmc_fenics.files.dolfin_xml import read_dolfin_xml
from rmhmc_fenics.files.pieces import unfused_place
from rmhmc_fenics.files.raw_mesh import DIMENSIONS, RawMesh, read_with_meshio
from rmhmc_fenics.files.text import require_size

_LARGEST_FILE = 2**31

# Basix's name for each cell, and its order of VTK's vertices.
_CELLS = {
    "line": ("interval", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quad": ("quadrilateral", [0, 1, 3, 2]),
    "tetra": ("tetrahedron", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}

type Groups = dict[tuple[int, int], np.ndarray]
"""The nodes of the entities with each dimension and tag."""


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
        tags = {other: names.get(wanted, number) for other, names in self._names.items()}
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
        raise ValueError(f"The mesh has no {kind}s tagged {name_or_tag!r}. {advice}")


def read_mesh(
    path: str | os.PathLike,
    comm: MPI.Intracomm | None = None,
    *,
    facet_file: str | os.PathLike | None = None,
    tags: str | None = None,
) -> TaggedMesh:
    """Read a mesh of first-order cells of one kind, with its tags. Collective.

    Rank 0 reads the file. A flat mesh at z = 0 becomes two-dimensional.

    Args:
        path: A file of at most 2 GiB, from Gmsh, XDMF, DOLFIN or anything that meshio reads.
        comm: The ranks to split it over. By default all.
        facet_file: A second file with the same nodes that holds the tagged facets.
        tags: The cell array that holds the tags, in a file with several.
    """
    comm = shared_comm(comm or MPI.COMM_WORLD)
    points, cells, outline = np.empty((0, 0)), np.empty((0, 0)), None
    groups: Groups = {}
    with together(comm):
        if comm.rank == 0:
            raw = _with_facets(Path(path).expanduser(), facet_file, tags)
            kind, points, cells, groups = _sorted_out(raw, Path(path))
            widths = {key: nodes.shape[1] for key, nodes in sorted(groups.items())}
            marked, joint = _tagged_points(raw, points.shape[1]), unfused_place(points, cells)
            outline = kind, points.shape[1], widths, raw.names, marked, joint, raw.candidates
    kind, gdim, widths, names, marked, joint, candidates = comm.bcast(outline)
    if candidates:
        message = (
            f"The tags of {path} are taken from {candidates[0]!r}, and not from {candidates[1:]}."
        )
        warnings.warn(f"{message} Say which is meant, by `tags`.", SamplingWarning, stacklevel=2)
    if joint is not None:
        warnings.warn(
            f"{path} is in pieces that touch without sharing nodes, as at {point_label(joint)}, so "
            "nothing flows between them. Unless that is a crack, fuse them: in Gmsh, with "
            "BooleanFragments or Coherence.",
            SamplingWarning,
            stacklevel=2,
        )

    name, vertices = _CELLS[kind]
    element = basix.ufl.element("Lagrange", name, 1, shape=(gdim,))
    cells, points = cells.reshape(-1, len(vertices))[:, vertices], points.reshape(-1, gdim)
    ghosted = internals.ghosting_partitioner() if comm.size > 1 else None
    domain = mesh.create_mesh(comm, cells, e=element, x=points, partitioner=ghosted)
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    found: dict[int, dict[int, np.ndarray]] = {dim - 1: {}, dim: {}}
    for (of_dim, tag), width in widths.items():
        nodes = groups.get((of_dim, tag), np.empty((0, width), dtype=np.int64))
        found[of_dim][tag] = _entities(domain, of_dim, nodes, f"{path}: tag {tag}")
    facet_tags, cell_tags = (_meshtags(domain, of_dim, found[of_dim]) for of_dim in (dim - 1, dim))
    named = {
        kind: {name: tag for (of_dim, name), tag in names.items() if of_dim == wanted}
        for kind, wanted in (("point", 0), ("facet", dim - 1), ("cell", dim))
    }
    members = {"point": marked, "facet": found[dim - 1], "cell": found[dim]}
    return TaggedMesh(domain, facet_tags, cell_tags, members, named)


def _read(path: Path, tags: str | None, dolfin_facets: Path | None = None) -> RawMesh:
    """Read a file, with one kind of error for all that can be wrong inside it."""
    # meshio and h5py are loaded only by those who use them.
    from rmhmc_fenics.files.gmsh import read_gmsh
    from rmhmc_fenics.files.xdmf import read_xdmf

    require_size(path, _LARGEST_FILE)
    suffix = path.suffix.lower()
    try:
        if _is_dolfin(path):
            return read_dolfin_xml(path, dolfin_facets)
        if suffix == ".msh":
            with path.open("rb") as file:
                is_ansys = file.read(100).lstrip().startswith(b"(")
            return read_with_meshio(path, tags, "ansys") if is_ansys else read_gmsh(path)
        return (
            read_xdmf(path, tags) if suffix in (".xdmf", ".xmf") else read_with_meshio(path, tags)
        )
    except Exception as error:
        reason = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
        advice = " If the file is whole, convert it to Gmsh 4.1 or XDMF." * (suffix != ".msh")
        raise ValueError(
            f"{path} cannot be read as a mesh: {reason.rstrip('.')}.{advice}"
        ) from None


def _is_dolfin(path: Path) -> bool:
    return path.name.lower().endswith((".xml", ".xml.gz"))


def _with_facets(path: Path, facet_file: str | os.PathLike | None, tags: str | None) -> RawMesh:
    if not facet_file:
        return _read(path, tags)
    facet_file = Path(facet_file).expanduser()
    require_size(facet_file, _LARGEST_FILE)
    if _is_dolfin(path):
        return _read(path, tags, facet_file)
    raw, extra = _read(path, tags), _read(facet_file, None)
    shared = min(raw.points.shape[1], extra.points.shape[1])
    if not np.array_equal(raw.points[:, :shared], extra.points[:, :shared]):
        raise ValueError(f"{facet_file} does not have the same nodes as the mesh")
    return RawMesh(
        raw.points, raw.blocks + extra.blocks, raw.names | extra.names, tags, raw.candidates
    )


def _tagged_points(raw: RawMesh, gdim: int) -> dict[int, np.ndarray]:
    """They need not be nodes of any cell."""
    found: dict[int, list[int]] = {}
    for kind, nodes, tags in raw.blocks:
        if kind == "vertex" and tags is not None:
            for node, tag in zip(nodes.ravel().tolist(), tags.tolist(), strict=True):
                found.setdefault(tag, []).append(node)
    return {tag: raw.points[nodes, :gdim].astype(float) for tag, nodes in sorted(found.items())}


def _sorted_out(raw: RawMesh, path: Path) -> tuple[str, np.ndarray, np.ndarray, Groups]:
    """The kind of cell, the nodes in use, the cells, and the tagged cells and facets."""
    if unknown := {kind for kind, *_ in raw.blocks} - DIMENSIONS.keys():
        raise ValueError(
            f"{path} has elements of type {', '.join(sorted(unknown))}. Only first-order lines, "
            "triangles, quadrilaterals, tetrahedra and hexahedra are supported."
        )
    dim = max((DIMENSIONS[kind] for kind, *_ in raw.blocks), default=0)
    kinds = sorted({kind for kind, *_ in raw.blocks if DIMENSIONS[kind] == dim})
    if not dim or len(kinds) > 1:
        raise ValueError(f"{path} must have cells of one kind, but has {kinds if dim else 'none'}")
    cells = _distinct(np.vstack([nodes for kind, nodes, _ in raw.blocks if kind == kinds[0]]))
    used = np.unique(cells)
    if used[0] < 0 or used[-1] >= len(raw.points) or not np.isfinite(raw.points[used]).all():
        raise ValueError(f"{path} has cells whose nodes are missing or not finite")
    points = raw.points[used].astype(float)
    while points.shape[1] > dim and np.abs(points[:, -1]).max() <= 1e-12 * np.ptp(points):
        points = points[:, :-1]
    if points.shape[1] > dim:
        raise ValueError(
            f"{path} has {dim}D cells in {points.shape[1]}D space. Put a flat mesh at z = 0; in "
            "Gmsh, give the interior a physical group too, or it is not saved."
        )

    numbers = np.full(len(raw.points), -1)
    numbers[used] = np.arange(len(used))
    parts: dict[tuple[int, int], list[np.ndarray]] = {}
    for kind, nodes, tags in raw.blocks:
        if tags is not None and DIMENSIONS[kind] >= dim - 1:
            for tag in np.unique(tags).tolist():
                parts.setdefault((DIMENSIONS[kind], tag), []).append(numbers[nodes[tags == tag]])
    groups = {key: _distinct(np.vstack(blocks)) for key, blocks in parts.items()}
    if any((nodes < 0).any() for nodes in groups.values()):
        raise ValueError(f"{path} has tagged facets that belong to no cell")
    return kinds[0], points, numbers[cells], groups


def _distinct(elements: np.ndarray) -> np.ndarray:
    """Gmsh 2.2 repeats an element for each group that it is in."""
    _, first = np.unique(np.sort(elements, axis=1), axis=0, return_index=True)
    return elements[np.sort(first)].astype(np.int64)


def _entities(domain: mesh.Mesh, dim: int, nodes: np.ndarray, label: str) -> np.ndarray:
    """This rank's numbers of the entities that rank 0 lists by their nodes."""
    local, values = io.distribute_entity_data(domain, dim, nodes, np.ones(len(nodes), np.int32))
    found = mesh.meshtags_from_entities(domain, dim, graph.adjacencylist(local), values).indices
    owned = np.count_nonzero(found < domain.topology.index_map(dim).size_local)
    if missing := domain.comm.allreduce(len(nodes) - owned):
        raise ValueError(f"{label} has {missing} element(s) that are no facets of the mesh")
    return found.copy()


def _meshtags(domain: mesh.Mesh, dim: int, groups: dict[int, np.ndarray]) -> mesh.MeshTags:
    entities = np.concatenate([np.empty(0, dtype=np.int32), *groups.values()])
    tags = np.repeat(list(groups), [len(group) for group in groups.values()]).astype(np.int32)
    entities, first = np.unique(entities, return_index=True)
    return mesh.meshtags(domain, dim, entities, tags[first])

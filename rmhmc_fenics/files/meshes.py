"""A user's mesh with its tags, on any number of ranks."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import graph, io, mesh

from rmhmc_fenics.core.parallel import shared_comm, together
from rmhmc_fenics.files.raw_mesh import DIMENSIONS, RawMesh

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
    _facets: dict[int, np.ndarray] = field(repr=False)
    _names: dict[str, int] = field(repr=False)

    def facets(self, name_or_tag: str | int) -> np.ndarray:
        """This rank's facets in a group. An unknown one is refused with a list of the known."""
        wanted = str(name_or_tag).strip()
        tag = self._names.get(wanted, int(wanted) if wanted.removeprefix("-").isdecimal() else None)
        if tag is not None and tag in self._facets:
            return self._facets[tag]
        labels = {tag: f" ({name!r})" for name, tag in self._names.items()}
        known = ", ".join(f"{tag}{labels.get(tag, '')}" for tag in self._facets)
        advice = "Its facets have no tags: in Gmsh, add physical groups."
        raise ValueError(
            f"The mesh has no facets tagged {name_or_tag!r}. "
            + (f"Its facet tags are: {known}." if known else advice)
        )


def read_mesh(
    path: str | os.PathLike,
    comm: MPI.Intracomm | None = None,
    *,
    facet_file: str | os.PathLike | None = None,
) -> TaggedMesh:
    """Read a Gmsh (2.2 or 4.1) or XDMF mesh of first-order cells of one kind. Collective.

    Rank 0 reads the file. A flat mesh at z = 0 becomes two-dimensional.

    Args:
        path: A .msh or .xdmf file.
        comm: The ranks to split it over. By default all.
        facet_file: A second file with the same nodes that holds the tagged facets.
    """
    comm = shared_comm(comm or MPI.COMM_WORLD)
    points, cells, outline = np.empty((0, 0)), np.empty((0, 0)), None
    groups: Groups = {}
    with together(comm):
        if comm.rank == 0:
            raw = _with_facets(_read(Path(path)), facet_file)
            kind, points, cells, groups = _sorted_out(raw, Path(path))
            widths = {key: nodes.shape[1] for key, nodes in sorted(groups.items())}
            outline = kind, points.shape[1], widths, raw.names
    kind, gdim, widths, names = comm.bcast(outline)

    name, vertices = _CELLS[kind]
    element = basix.ufl.element("Lagrange", name, 1, shape=(gdim,))
    cells, points = cells.reshape(-1, len(vertices))[:, vertices], points.reshape(-1, gdim)
    ghosted = (
        mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2) if comm.size > 1 else None
    )
    domain = mesh.create_mesh(comm, cells, element, points, ghosted)
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    found: dict[int, dict[int, np.ndarray]] = {dim - 1: {}, dim: {}}
    for (of_dim, tag), width in widths.items():
        nodes = groups.get((of_dim, tag), np.empty((0, width), dtype=np.int64))
        found[of_dim][tag] = _entities(domain, of_dim, nodes, f"{path}: tag {tag}")
    facet_names = {name: tag for (of_dim, name), tag in names.items() if of_dim == dim - 1}
    tags = (_meshtags(domain, of_dim, found[of_dim]) for of_dim in (dim - 1, dim))
    return TaggedMesh(domain, next(tags), next(tags), found[dim - 1], facet_names)


def _read(path: Path) -> RawMesh:
    """Read a file, with one kind of error for all that can be wrong inside it."""
    # meshio and h5py are loaded only by those who use them.
    from rmhmc_fenics.files.gmsh import read_gmsh
    from rmhmc_fenics.files.xdmf import read_xdmf

    if not path.exists():
        raise FileNotFoundError(f"The mesh file {path} does not exist")
    is_gmsh = path.suffix.lower() == ".msh"
    if not is_gmsh and path.suffix.lower() not in (".xdmf", ".xmf"):
        raise ValueError(f"{path}: a mesh file must end in .msh or .xdmf")
    try:
        return (read_gmsh if is_gmsh else read_xdmf)(path)
    except Exception as error:
        kind = "a Gmsh 2.2 or 4.1" if is_gmsh else "an XDMF"
        reason = str(error) or type(error).__name__
        raise ValueError(f"{path} cannot be read as {kind} mesh: {reason}") from None


def _with_facets(raw: RawMesh, facet_file: str | os.PathLike | None) -> RawMesh:
    if facet_file is None:
        return raw
    extra = _read(Path(facet_file))
    shared = min(raw.points.shape[1], extra.points.shape[1])
    if not np.array_equal(raw.points[:, :shared], extra.points[:, :shared]):
        raise ValueError(f"{facet_file} does not have the same nodes as the mesh")
    return RawMesh(raw.points, raw.blocks + extra.blocks, raw.names | extra.names)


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

"""A user's mesh file becomes a DOLFINx mesh with tags here, on any number of ranks."""

import os
import warnings
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import graph, io, mesh

from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.parallel import shared_comm, together
from rmhmc_fenics.fem import internals
from rmhmc_fenics.files.meshes.dolfin_xml import read_dolfin_xml
from rmhmc_fenics.files.meshes.flaws import flaws
from rmhmc_fenics.files.meshes.raw import CORNERS, DIMENSIONS, FACETS, RawMesh
from rmhmc_fenics.files.meshes.tagged import TaggedMesh
from rmhmc_fenics.files.text import require_size

_LARGEST_FILE = 2**31  # bytes: a file is read whole, so this bounds the memory
_FARTHEST = 1e30  # so that products of coordinates stay finite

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
        path: A file of at most 2 GiB, from Gmsh, Abaqus, Salome, Exodus, XDMF, VTK and more.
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
            doubts = [*raw.doubts, *flaws(kind, points, cells, Path(path))]
            marked = _tagged_points(raw, points.shape[1])
            outline = kind, points.shape[1], widths, raw.names, marked, doubts
    kind, gdim, widths, names, marked, doubts = comm.bcast(outline)
    for doubt in doubts:
        warnings.warn(f"{path} {doubt}", SamplingWarning, stacklevel=2)

    name, vertices = _CELLS[kind]
    element = basix.ufl.element("Lagrange", name, 1, shape=(gdim,))
    cells, points = cells.reshape(-1, len(vertices))[:, vertices], points.reshape(-1, gdim)
    ghosted = internals.partitioner(comm, cells, mesh.GhostMode.shared_facet)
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
    require_size(path, _LARGEST_FILE)
    try:
        raw = _by_format(path, tags, dolfin_facets)
        for kind, nodes, own in raw.blocks:
            if own is not None and (len(own) != len(nodes) or (np.abs(own) >= 2**31).any()):
                raise ValueError("its tags are not one for each element, or have over nine digits")
            if kind in CORNERS and nodes.shape[1:] != (CORNERS[kind],):
                raise ValueError(f"it has a {kind} of {nodes.shape[-1]} nodes")
            if kind in CORNERS and not ((nodes >= 0) & (nodes < len(raw.points))).all():
                raise ValueError("it has elements whose nodes are missing")
    except Exception as error:
        reason = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
        advice = " If the file is whole, convert it to Gmsh 4.1 or XDMF."
        if isinstance(error, ImportError):
            advice = f" Install {error.name} to read this format."
        advice *= path.suffix.lower() != ".msh" and "no cell array" not in reason
        raise ValueError(
            f"{path} cannot be read as a mesh: {reason.rstrip('.')}.{advice}"
        ) from None
    return raw


def _by_format(path: Path, tags: str | None, dolfin_facets: Path | None) -> RawMesh:
    # meshio and h5py are loaded only by those who use them.
    from rmhmc_fenics.files.meshes import abaqus, exodus, gmsh, med, through_meshio, xdmf

    suffix = path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(100).lstrip()
    if suffix == ".msh" and head.startswith(b"("):
        return through_meshio.read_with_meshio(path, tags, "ansys")
    if suffix in (".xdmf", ".xmf"):
        return xdmf.read_xdmf(path, tags)
    readers = {".msh": gmsh.read_gmsh, ".inp": abaqus.read_abaqus, ".med": med.read_med}
    readers |= dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), exodus.read_exodus)
    if suffix not in readers and not _is_dolfin(path):
        return through_meshio.read_with_meshio(path, tags)
    raw = readers[suffix](path) if suffix in readers else read_dolfin_xml(path, dolfin_facets)
    if tags is not None:
        raw.doubts.append(f"has groups and no arrays of tags, so tags={tags!r} has no effect.")
    return raw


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
    doubts = raw.doubts + extra.doubts
    return RawMesh(raw.points, raw.blocks + extra.blocks, raw.names | extra.names, doubts)


def _tagged_points(raw: RawMesh, gdim: int) -> dict[int, np.ndarray]:
    """Return each group of points' coordinates. They need not be nodes of any cell."""
    found: dict[int, list[int]] = {}
    for kind, nodes, tags in raw.blocks:
        if kind == "vertex" and tags is not None:
            for node, tag in zip(nodes.ravel().tolist(), tags.tolist(), strict=True):
                found.setdefault(tag, []).append(node)
    distinct = {tag: list(dict.fromkeys(nodes)) for tag, nodes in sorted(found.items())}
    return {tag: raw.points[nodes, :gdim].astype(float) for tag, nodes in distinct.items()}


def _sorted_out(raw: RawMesh, path: Path) -> tuple[str, np.ndarray, np.ndarray, Groups]:
    """The kind of cell, the nodes in use, the cells, and the tagged cells and facets."""
    if unknown := {kind for kind, *_ in raw.blocks} - DIMENSIONS.keys():
        raise ValueError(
            f"{path} has elements of type {', '.join(sorted(unknown))}. Only first-order lines, "
            "triangles, quadrilaterals, tetrahedra and hexahedra are supported."
        )
    filled = {kind for kind, nodes, _ in raw.blocks if len(nodes)}
    dim = max((DIMENSIONS[kind] for kind in filled), default=0)
    kinds = sorted(kind for kind in filled if DIMENSIONS[kind] == dim)
    if not dim or len(kinds) > 1:
        raise ValueError(f"{path} must have cells of one kind, but has {kinds if dim else 'none'}")
    cells = _distinct(np.vstack([nodes for kind, nodes, _ in raw.blocks if kind == kinds[0]]))
    used = np.unique(cells)
    if not (np.abs(raw.points[used]) < _FARTHEST).all():
        raise ValueError(f"{path} has nodes that are not finite, or beyond {_FARTHEST:g}")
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
        if tags is not None and len(nodes) and DIMENSIONS[kind] >= dim - 1:
            if kind not in (kinds[0], FACETS[kinds[0]]):
                raise ValueError(f"{path} has a tagged {kind}, which is no facet of a {kinds[0]}")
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

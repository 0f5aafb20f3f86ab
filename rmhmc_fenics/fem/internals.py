"""The one place that reaches below DOLFINx's public interface, or tells its versions apart."""

# ruff: noqa: SLF001

import copy
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import cpp, fem, graph, la, mesh
from petsc4py import PETSc

from rmhmc_fenics.core.version import release

_RELEASE = release(dolfinx.__version__)

# FFCx 0.9 sends every warning of the process to a log that shows nothing unless it is set up.
if _RELEASE < (0, 10) and not logging.getLogger().handlers:
    logging.captureWarnings(capture=False)

# Of two kernels for one tag, which two quadrature rules can cause, 0.9 calls one of them twice.
ONE_RULE_PER_TAG = _RELEASE < (0, 10)
CAN_SET_ALL_ENTRIES = hasattr(PETSc.Mat, "setValuesCOO")  # petsc4py 3.22 cannot
CAN_SOLVE_TRANSPOSED_BLOCKS = PETSc.Sys.getVersion() >= (3, 24)

# The compiled assemblers are called directly: their Python wrappers take longer than a small mesh.

_BATCH = 2**14  # cells or facets: fewer take more calls, and more overflow the cache
_MOST_COEFFICIENTS = 127  # DOLFINx numbers them with one byte

type _Integral = tuple[Any, int, np.ndarray, list[int]]
"""Its kind, its kernel's address, its cells or facets, and the coefficients that it reads."""


@dataclass(frozen=True)
class CompiledForm:
    """The sum of some of DOLFINx's forms."""

    parts: list[fem.Form]

    @property
    def spaces(self) -> list:
        """The spaces of its arguments, as DOLFINx's C++ objects."""
        return self.parts[0].function_spaces

    def local_value(self) -> float:
        """Assemble this rank's share of a form with no argument."""
        return sum(map(fem.assemble_scalar, self.parts))


class Batches:
    """A form's kernels as linear forms on a few cells each, whose packed coefficients fit a cache.

    Args:
        places: For a bilinear form, gives a row for each cell: where in the array the entries of
            its matrix go. DOLFINx would search for each, which takes twice as long as the kernel.
            The form must be one that `has_cell_matrices`.
    """

    def __init__(self, form: CompiledForm, places: Callable[[], np.ndarray] | None = None) -> None:
        space = form.spaces[0] if places is None else _numbered(form.spaces[0], places)
        self._form = form  # which keeps the kernels loaded
        self._parts = [
            (part._cpp_object, _batches(part, space) if _can_split(part) else [part._cpp_object])
            for part in form.parts
        ]

    def add_to(self, array: np.ndarray) -> None:
        """Add to owned and ghost entries."""
        for whole, batches in self._parts:
            constants = cpp.fem.pack_constants(whole)
            for batch in batches:
                cpp.fem.assemble_vector(array, batch, constants, cpp.fem.pack_coefficients(batch))


def has_cell_matrices(form: CompiledForm) -> bool:
    """Say whether each kernel fills one cell's matrix, which needs no later transformation."""
    is_transformed = any(space.element.needs_dof_transformations for space in form.spaces)
    return not is_transformed and all(map(_can_split, form.parts))


def _can_split(form: fem.Form) -> bool:
    kinds = {fem.IntegralType.cell, fem.IntegralType.exterior_facet}
    return form.integral_types <= kinds and form.ufcx_form.num_coefficients <= _MOST_COEFFICIENTS


def _numbered(space: Any, places: Callable[[], np.ndarray]) -> Any:
    """Return the space with these as its cells' dofs. They are large, and copied twice."""
    topology, table = space.mesh.topology, places()
    counts = [cpp.mesh.cell_num_entities(topology.cell_type, dim) for dim in range(topology.dim)]
    inside = [*([[]] * count for count in counts), [list(range(table.shape[1]))]]
    layout = cpp.fem.ElementDofLayout(1, inside, inside, [], [])
    cells = cpp.graph.AdjacencyList_int32(table)
    del table
    dofmap = cpp.fem.DofMap(layout, space.dofmap.index_map, 1, cells, 1)
    shape = [space.value_shape] if _RELEASE < (0, 10) else []
    return cpp.fem.FunctionSpace_float64(space.mesh, space.element, dofmap, *shape)


def _batches(form: fem.Form, space: Any) -> list[Any]:
    batches: dict[int, list[_Integral]] = {}
    for kind, kernel, entities, read in _integrals(form):
        for number, first in enumerate(range(0, len(entities), _BATCH)):
            some = entities[first : first + _BATCH]
            batches.setdefault(number, []).append((kind, kernel, some, read))
    return [_joined(form, [space], integrals) for integrals in batches.values()]


def _integrals(form: fem.Form) -> Iterator[_Integral]:
    whole, compiled = form._cpp_object, form.ufcx_form
    for kind in whole.integral_types:
        first, last = compiled.form_integral_offsets[kind.value : kind.value + 2]
        for index in range(first, last):
            integral = compiled.form_integrals[index]
            key = compiled.form_integral_ids[index] if _RELEASE < (0, 10) else index - first
            if _RELEASE < (0, 10) and key not in whole.integral_ids(kind):
                continue
            kernel = int(form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
            read = [j for j in range(compiled.num_coefficients) if integral.enabled_coefficients[j]]
            yield kind, kernel, whole.domains(kind, key), read


def _joined(form: fem.Form, spaces: list[Any], integrals: list[_Integral]) -> Any:
    """Return a form of these integrals, with the coefficients and the mesh of another."""
    whole, by_kind = form._cpp_object, dict[Any, list]()
    for kind, kernel, entities, read in integrals:
        found = by_kind.setdefault(kind, [])
        found.append((len(found), kernel, entities.ravel(), np.array(read, np.int8)))
    no_maps: Any = {} if _RELEASE < (0, 10) else []
    rest: tuple = whole.coefficients, [], whole.needs_facet_permutations, no_maps, whole.mesh
    return cpp.fem.Form_float64(spaces, by_kind, *rest)


def sparsity_pattern(form: CompiledForm) -> Any:
    """Return the pattern of all parts of a bilinear form, not yet finalised."""
    if _RELEASE < (0, 10):
        integrals = [(*one[:3], list[int]()) for part in form.parts for one in _integrals(part)]
        return cpp.fem.create_sparsity_pattern(_joined(form.parts[0], form.spaces, integrals))
    pattern = fem.create_sparsity_pattern(form.parts[0])
    for part in form.parts[1:]:
        fem.build_sparsity_pattern(pattern, part)
    return pattern


def add_lifting(array: np.ndarray, form: CompiledForm, bcs: Sequence[fem.DirichletBC]) -> None:
    """Add a bilinear form's action on the boundary values."""
    conditions = [bc._cpp_object for bc in bcs]
    for part in form.parts:
        constants, coefficients = _packed(part)
        cpp.fem.apply_lifting(
            array, [part._cpp_object], [constants], [coefficients], [conditions], [], -1.0
        )


def assemble_csr(matrix: la.MatrixCSR, form: CompiledForm) -> None:
    """Add a bilinear form to one of DOLFINx's own matrices."""
    for part in form.parts:
        cpp.fem.assemble_matrix(matrix._cpp_object, part._cpp_object, *_packed(part), [])


def assemble_petsc(matrix: PETSc.Mat, form: CompiledForm, bcs: Sequence[fem.DirichletBC]) -> None:
    """Add a bilinear form, with the identity in constrained rows and columns. Collective."""
    conditions = [bc._cpp_object for bc in bcs]
    for part in form.parts:
        cpp.fem.petsc.assemble_matrix(matrix, part._cpp_object, *_packed(part), conditions)
    if bcs:
        matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)
        cpp.fem.petsc.insert_diagonal(matrix, form.spaces[0], conditions, 1.0)
    matrix.assemble()


def petsc_matrix(comm: MPI.Intracomm, pattern: Any) -> PETSc.Mat:
    """Create an empty matrix with this sparsity pattern, on any communicator. Collective."""
    immortal = cpp.la.petsc.create_matrix(comm, pattern, "aij")
    # DOLFINx 0.11 never releases that Python object, so the matrix moves to another.
    matrix = copy.copy(immortal)
    immortal.destroy()
    return matrix


def constrained_part(space: fem.FunctionSpace, bc: fem.DirichletBC) -> list[int] | None:
    """Return the indices that lead to a condition's subspace, or None if it is on no such."""
    part = bc._cpp_object.function_space
    return list(part.component()) if space._cpp_object.contains(part) else None


def owned_dofs(bc: fem.DirichletBC) -> np.ndarray:
    """Return the owned dofs that a condition constrains. 0.9 miscounts them for a vector."""
    dofs, dofmap = bc.dof_indices()[0], bc._cpp_object.function_space.dofmap
    return dofs[dofs < dofmap.index_map.size_local * dofmap.index_map_bs]


def tags_belong_to(tags: mesh.MeshTags, domain: Any) -> bool:
    """Say whether the tags were made for this mesh, which may be the one that a form holds."""
    return tags._cpp_object.topology is getattr(domain, "_cpp_object", domain).topology


def cell_nodes(domain: mesh.Mesh) -> np.ndarray:
    """Return each cell's rows of the geometry's points."""
    return domain.geometry.dofmap if _RELEASE < (0, 11) else domain.geometry.dofmaps[0]


def coordinate_map(domain: mesh.Mesh) -> Any:
    """Return the map from the reference cell to the mesh's cells."""
    return domain.geometry.cmap if _RELEASE < (0, 11) else domain.geometry.cmaps[0]


def partitioner(comm: MPI.Intracomm, cells: np.ndarray, ghost_mode: mesh.GhostMode) -> Any:
    """Return the partitioner for `create_mesh`, given each rank's cells. Collective."""
    if comm.size == 1:
        return None
    # ParMETIS, which DOLFINx prefers where it has it, fails on a single cell.
    is_single = comm.allreduce(len(cells)) == 1 and hasattr(graph, "partitioner_scotch")
    arguments: list[Any] = [graph.partitioner_scotch()] if is_single else []
    arguments += [ghost_mode] if _RELEASE < (0, 11) else [ghost_mode, 2]  # cells at a facet
    return mesh.create_cell_partitioner(*arguments)


def _packed(form: fem.Form) -> tuple:
    return cpp.fem.pack_constants(form._cpp_object), cpp.fem.pack_coefficients(form._cpp_object)

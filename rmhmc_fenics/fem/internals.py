"""The one place that reaches below DOLFINx's public interface."""

# ruff: noqa: SLF001

import copy
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, fem, la, mesh
from petsc4py import PETSc

from rmhmc_fenics.fem.jit import CompiledForm

# The compiled assemblers are called directly: their Python wrappers take longer than a small mesh.

_BATCH = 2**14  # cells or facets
_MOST_COEFFICIENTS = 127  # DOLFINx numbers them with one byte


class Batches:
    """A form's kernels as linear forms on a few cells each, whose packed coefficients fit a cache.

    Args:
        places: For a bilinear form, a row for each cell: where in the array the entries of its
            matrix go. DOLFINx would search for each, which takes twice as long as the kernel.
            The form must be one that `has_cell_matrices`.
    """

    def __init__(self, form: CompiledForm, places: np.ndarray | None = None) -> None:
        space = form.spaces[0] if places is None else _numbered(form.spaces[0], places)
        self._form = form  # which keeps the kernels loaded
        self._batches = []
        for part in form.parts:
            self._batches += _batches(part, space) if _can_split(part) else [part._cpp_object]

    def add_to(self, array: np.ndarray) -> None:
        """Add to owned and ghost entries."""
        for batch in self._batches:
            packed = cpp.fem.pack_constants(batch), cpp.fem.pack_coefficients(batch)
            cpp.fem.assemble_vector(array, batch, *packed)


def has_cell_matrices(form: CompiledForm) -> bool:
    """Whether each kernel fills one cell's matrix, which needs no transformation afterwards."""
    is_transformed = any(space.element.needs_dof_transformations for space in form.spaces)
    return not is_transformed and all(map(_can_split, form.parts))


def _can_split(form: fem.Form) -> bool:
    kinds = {fem.IntegralType.cell, fem.IntegralType.exterior_facet}
    return form.integral_types <= kinds and form.ufcx_form.num_coefficients <= _MOST_COEFFICIENTS


def _numbered(space: Any, places: np.ndarray) -> Any:
    """The space with these as its cells' degrees of freedom."""
    topology = space.mesh.topology
    counts = [cpp.mesh.cell_num_entities(topology.cell_type, dim) for dim in range(topology.dim)]
    inside = [*([[]] * count for count in counts), [list(range(places.shape[1]))]]
    layout = cpp.fem.ElementDofLayout(1, inside, inside, [], [])
    cells = cpp.graph.AdjacencyList_int32(places)
    dofmap = cpp.fem.DofMap(layout, space.dofmap.index_map, 1, cells, 1)
    return cpp.fem.FunctionSpace_float64(space.mesh, space.element, dofmap)


def _batches(form: fem.Form, space: Any) -> list[Any]:
    whole, compiled, batches = form._cpp_object, form.ufcx_form, dict[int, dict]()
    for kind in whole.integral_types:
        for index in range(whole.num_integrals(kind, 0)):
            integral = compiled.form_integrals[compiled.form_integral_offsets[kind.value] + index]
            kernel = int(form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
            read = [j for j in range(compiled.num_coefficients) if integral.enabled_coefficients[j]]
            entities = whole.domains(kind, index)
            for number, first in enumerate(range(0, len(entities), _BATCH)):
                found = batches.setdefault(number, {}).setdefault(kind, [])
                some = entities[first : first + _BATCH].ravel()
                found.append((len(found), kernel, some, np.array(read, np.int8)))
    rest: tuple = (
        whole.coefficients,
        whole.constants,
        whole.needs_facet_permutations,
        [],
        whole.mesh,
    )
    return [cpp.fem.Form_float64([space], integrals, *rest) for integrals in batches.values()]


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
    """An empty matrix with this sparsity pattern, on any communicator. Collective."""
    immortal = cpp.la.petsc.create_matrix(comm, pattern, "aij")
    # DOLFINx 0.11 never releases that Python object, so the matrix moves to another.
    matrix = copy.copy(immortal)
    immortal.destroy()
    return matrix


def constrained_part(space: fem.FunctionSpace, bc: fem.DirichletBC) -> list[int] | None:
    """The indices that lead to the subspace that a condition is on; None if it is on no such."""
    part = bc._cpp_object.function_space
    return list(part.component()) if space._cpp_object.contains(part) else None


def tags_belong_to(tags: mesh.MeshTags, domain: mesh.Mesh) -> bool:
    """Whether the tags were made for this mesh."""
    return tags._cpp_object.topology is domain.topology._cpp_object


def _packed(form: fem.Form) -> tuple:
    return cpp.fem.pack_constants(form._cpp_object), cpp.fem.pack_coefficients(form._cpp_object)

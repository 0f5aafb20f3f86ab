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


def assemble_vector(array: np.ndarray, form: CompiledForm) -> None:
    """Add a linear form to owned and ghost entries."""
    for part in form.parts:
        cpp.fem.assemble_vector(array, part._cpp_object, *_packed(part))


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

"""Forms that are compiled on first use and assembled many times into the same storage."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import cpp, fem, la
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from rmhmc_fenics.core.parallel import shared_comm
from rmhmc_fenics.fem.jit import compile_form
from rmhmc_fenics.fem.spaces import owned_size


class VectorForm:
    """A linear form on `space`, which may turn out to be zero."""

    def __init__(self, form: ufl.Form, space: fem.FunctionSpace) -> None:
        self._form = form
        self._storage = fem.create_vector(space)
        self._array = self._storage.array
        self._owned = self._array[: owned_size(space)]

    @cached_property
    def _compiled(self) -> fem.Form | None:
        form = expand_derivatives(self._form)
        return None if form.empty() else compile_form(form)

    def assemble(
        self, lifted: fem.Form | None = None, bcs: Sequence[fem.DirichletBC] = ()
    ) -> np.ndarray:
        """The owned entries, plus the action of `lifted` on the boundary values. Collective."""
        self._array.fill(0.0)
        if self._compiled is not None:
            form = self._compiled._cpp_object
            cpp.fem.assemble_vector(self._array, form, *_packed(form))
        if bcs:
            fem.apply_lifting(self._array, [lifted], [bcs], alpha=-1.0)
        self._storage.scatter_reverse(la.InsertMode.add)
        return self._owned.copy()


def create_matrix(form: fem.Form) -> PETSc.Mat:
    """An empty matrix for a bilinear form, on the package's communicator. Collective."""
    pattern = fem.create_sparsity_pattern(form)
    pattern.finalize()
    immortal = cpp.la.petsc.create_matrix(shared_comm(form.mesh.comm), pattern, "aij")
    # DOLFINx 0.11 never releases that Python object, so the matrix moves to another.
    matrix = copy.copy(immortal)
    immortal.destroy()
    return matrix


def assemble_into(matrix: PETSc.Mat, form: fem.Form, bcs: Sequence[fem.DirichletBC] = ()) -> None:
    """Overwrite the matrix; constrained rows and columns become the identity's. Collective."""
    matrix.zeroEntries()
    compiled, conditions = form._cpp_object, [bc._cpp_object for bc in bcs]
    cpp.fem.petsc.assemble_matrix(matrix, compiled, *_packed(compiled), conditions)
    if conditions:
        matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)
        cpp.fem.petsc.insert_diagonal(matrix, form.function_spaces[0], conditions, 1.0)
    matrix.assemble()


def _packed(form: object) -> tuple:
    """For DOLFINx's compiled assemblers, whose Python wrappers take longer than a small mesh."""
    return cpp.fem.pack_constants(form), cpp.fem.pack_coefficients(form)


def assemble_matrix(form: ufl.Form) -> PETSc.Mat:
    """Compile and assemble a bilinear form. Collective."""
    compiled = compile_form(form)
    matrix = create_matrix(compiled)
    assemble_into(matrix, compiled)
    return matrix

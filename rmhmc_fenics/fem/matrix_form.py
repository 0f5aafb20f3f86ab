"""Bilinear forms that are assembled many times into the same PETSc matrix."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from rmhmc_fenics.core.parallel import shared_comm
from rmhmc_fenics.fem import internals
from rmhmc_fenics.fem.jit import CompiledForm, compile_form
from rmhmc_fenics.fem.spaces import constrained_dofs, owned_size


class MatrixForm(Protocol):
    """Owns a matrix, whose constrained rows and columns are the identity's."""

    matrix: PETSc.Mat

    def assemble(self) -> None:
        """Overwrite the matrix, at what the form's Functions hold now. Collective."""


def matrix_form(form: CompiledForm, bcs: Sequence[fem.DirichletBC] = ()) -> MatrixForm:
    """A form with its empty matrix, on the package's communicator. Collective."""
    # DOLFINx assembles into its own matrices for some block sizes only.
    unblocked = all(space.dofmap.bs == 1 for space in form.spaces)
    return (_Staged if unblocked else _Direct)(form, bcs)


def assemble_matrix(form: ufl.Form) -> PETSc.Mat:
    """Compile and assemble a bilinear form once. Collective."""
    direct = _Direct(compile_form(form), ())
    direct.assemble()
    return direct.matrix


def _pattern(form: CompiledForm) -> Any:
    pattern, (rows, columns) = fem.create_sparsity_pattern(form.parts[0]), form.spaces
    for part in form.parts[1:]:
        fem.build_sparsity_pattern(pattern, part)
    if rows is columns:  # PETSc's factorisations need a diagonal where no integral reaches, too
        pattern.insert_diagonal(np.arange(rows.dofmap.index_map.size_local, dtype=np.int32))
    pattern.finalize()
    return pattern


class _Direct:
    """DOLFINx hands PETSc one cell at a time."""

    def __init__(self, form: CompiledForm, bcs: Sequence[fem.DirichletBC]) -> None:
        self._form, self._bcs = form, bcs
        self.matrix = internals.petsc_matrix(shared_comm(form.spaces[0].mesh.comm), _pattern(form))

    def assemble(self) -> None:
        self.matrix.zeroEntries()
        internals.assemble_petsc(self.matrix, self._form, self._bcs)


class _Staged:
    """DOLFINx fills a matrix of its own, which PETSc takes in one piece. That is a third quicker.

    Constrained entries are left out of PETSc's, which also makes its factors smaller.
    """

    def __init__(self, form: CompiledForm, bcs: Sequence[fem.DirichletBC]) -> None:
        self._form, self._stage = form, la.matrix_csr(_pattern(form))
        self._values = self._stage.data
        rows = np.repeat(np.arange(len(self._stage.indptr) - 1), np.diff(self._stage.indptr))
        local = rows, self._stage.indices
        numbers, is_free = [], np.ones(len(rows), dtype=bool)
        for axis, indices in enumerate(local):
            index_map = self._stage.index_map(axis)
            known = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
            numbers.append(known[indices])
            if bcs:
                # The matrix has ghost columns that the space lacks, so their owners are asked.
                marks = la.vector(index_map)
                marks.array[constrained_dofs(bcs)] = 1.0
                marks.scatter_forward()
                is_free &= marks.array[indices] == 0
        is_own_diagonal = (numbers[0] == numbers[1]) & (rows < self._stage.index_map(0).size_local)
        self._ones = np.flatnonzero(is_own_diagonal & ~is_free)
        sizes = [(owned_size(space), PETSc.DECIDE) for space in form.spaces]
        self.matrix = PETSc.Mat().create(shared_comm(form.spaces[0].mesh.comm))
        self.matrix.setSizes(sizes)
        self.matrix.setType(PETSc.Mat.Type.AIJ)
        kept = (np.where(is_free | is_own_diagonal, n, -1).astype(PETSc.IntType) for n in numbers)
        self.matrix.setPreallocationCOO(*kept)

    def assemble(self) -> None:
        self._values.fill(0.0)
        internals.assemble_csr(self._stage, self._form)
        self._values[self._ones] = 1.0
        self.matrix.setValuesCOO(self._values, PETSc.InsertMode.INSERT)

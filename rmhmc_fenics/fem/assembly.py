"""Forms that are assembled many times, into the same vector or the same PETSc matrix."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from scipy import sparse
from ufl.algorithms import expand_derivatives

from rmhmc_fenics.core.parallel import shared_comm
from rmhmc_fenics.fem import internals
from rmhmc_fenics.fem.jit import CompiledForm, compile_form
from rmhmc_fenics.fem.spaces import constrained_dofs, owned_size

_CELLS_AT_ONCE = 2**14  # bounds the temporary arrays of indices


class VectorForm:
    """A linear form on `space`, which may turn out to be zero."""

    def __init__(self, form: ufl.Form, space: fem.FunctionSpace) -> None:
        self._form = form
        self._storage = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        self._array = self._storage.array
        self._owned = self._array[: owned_size(space)]

    @cached_property
    def _batches(self) -> internals.Batches | None:
        form = expand_derivatives(self._form)
        return None if form.empty() else internals.Batches(compile_form(form))

    def assemble(
        self, lifted: CompiledForm | None = None, bcs: Sequence[fem.DirichletBC] = ()
    ) -> np.ndarray:
        """Assemble the owned entries, plus `lifted`'s action on the boundary values. Collective."""
        self._array.fill(0.0)
        if self._batches is not None:
            self._batches.add_to(self._array)
        if bcs:
            assert lifted is not None
            internals.add_lifting(self._array, lifted, bcs)
        self._storage.scatter_reverse(la.InsertMode.add)
        return self._owned.copy()


class MatrixForm(Protocol):
    """Owns a matrix, whose constrained rows and columns are the identity's."""

    matrix: PETSc.Mat

    def assemble(self) -> None:
        """Overwrite the matrix, at what the form's Functions hold now. Collective."""


def matrix_form(form: CompiledForm, bcs: Sequence[fem.DirichletBC] = ()) -> MatrixForm:
    """Return a form with its empty matrix, on the package's communicator. Collective."""
    # DOLFINx assembles into its own matrices for some block sizes only.
    unblocked = all(space.dofmap.bs == 1 for space in form.spaces)
    return (_Staged if unblocked and internals.CAN_SET_ALL_ENTRIES else _Direct)(form, bcs)


def assemble_matrix(form: ufl.Form) -> PETSc.Mat:
    """Compile and assemble a bilinear form on scalar spaces once. Collective.

    DOLFINx adds up the ranks' shares, since PETSc would in the order in which they arrive.
    """
    compiled = compile_form(form)
    stage = la.matrix_csr(_pattern(compiled))
    internals.assemble_csr(stage, compiled)
    stage.scatter_reverse()
    height, columns = stage.index_map(0).size_local, stage.index_map(1)
    own = slice(stage.indptr[height])
    entries = (
        stage.data[own],
        _global_numbers(columns)[stage.indices[own]],
        stage.indptr[: height + 1],
    )
    rows = sparse.csr_array(entries, (height, columns.size_global)).sorted_indices()
    return PETSc.Mat().createAIJ(
        [(owned_size(space), PETSc.DECIDE) for space in compiled.spaces],
        csr=(rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data),
        comm=shared_comm(compiled.spaces[0].mesh.comm),
    )


def _global_numbers(index_map: Any) -> np.ndarray:
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return numbers.astype(PETSc.IntType)


def _pattern(form: CompiledForm) -> Any:
    pattern, (rows, columns) = internals.sparsity_pattern(form), form.spaces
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
    """DOLFINx fills the values of a CSR matrix, which PETSc takes in one piece. That is quicker.

    Constrained entries are left out of PETSc's, which also makes its factors smaller.
    """

    def __init__(self, form: CompiledForm, bcs: Sequence[fem.DirichletBC]) -> None:
        stage = la.matrix_csr(_pattern(form))
        rows = np.repeat(np.arange(len(stage.indptr) - 1, dtype=np.int32), np.diff(stage.indptr))
        self._add: Callable[[], None]
        if internals.has_cell_matrices(form) and len(rows):
            self._values = np.zeros(len(rows))
            batches = internals.Batches(form, partial(_places, form, stage))
            self._add = partial(batches.add_to, self._values)
        else:
            self._values, self._add = stage.data, partial(internals.assemble_csr, stage, form)
        numbers, is_free = [], np.ones(len(rows), dtype=bool)
        for axis, indices in enumerate((rows, stage.indices)):
            index_map = stage.index_map(axis)
            numbers.append(_global_numbers(index_map)[indices])
            if bcs:
                # The matrix has ghost columns that the space lacks, so their owners are asked.
                marks = la.vector(index_map)
                marks.array[constrained_dofs(bcs)] = 1.0
                marks.scatter_forward()
                is_free &= (marks.array == 0)[indices]
        is_own_diagonal = (numbers[0] == numbers[1]) & (rows < stage.index_map(0).size_local)
        self._ones = np.flatnonzero(is_own_diagonal & ~is_free)
        del rows, stage, indices  # before PETSc makes its own tables
        sizes = [(owned_size(space), PETSc.DECIDE) for space in form.spaces]
        self.matrix = PETSc.Mat().create(shared_comm(form.spaces[0].mesh.comm))
        self.matrix.setSizes(sizes)
        self.matrix.setType(PETSc.Mat.Type.AIJ)
        self.matrix.setPreallocationCOO(
            *(np.where(is_free | is_own_diagonal, n, -1) for n in numbers)
        )

    def assemble(self) -> None:
        self._values.fill(0.0)
        self._add()
        self._values[self._ones] = 1.0
        self.matrix.setValuesCOO(self._values, PETSc.InsertMode.INSERT)


def _places(form: CompiledForm, stage: la.MatrixCSR) -> np.ndarray:
    """Find each cell's entries among the values. One that no integral reaches gets 0."""
    rows, columns = (space.dofmap.map() for space in form.spaces)
    numbers = np.arange(len(stage.indices), dtype=np.int32)
    shape = len(stage.indptr) - 1, max(stage.indices.max(), columns.max()) + 1
    table = sparse.csr_array((numbers, stage.indices, stage.indptr), shape)
    places = np.empty((len(rows), rows.shape[1] * columns.shape[1]), dtype=np.int32)
    for first in range(0, len(rows), _CELLS_AT_ONCE):
        cells = slice(first, first + _CELLS_AT_ONCE)
        pairs = np.broadcast_arrays(rows[cells, :, None], columns[cells, None, :])
        places[cells] = table[pairs[0].ravel(), pairs[1].ravel()].reshape(-1, places.shape[1])
    return places

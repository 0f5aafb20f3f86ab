"""Solves with one matrix whose values change, each checked by its true residual."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.errors import Failure, SamplingWarning, SolveError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import anywhere, total
from rmhmc_fenics.fem import internals
from rmhmc_fenics.fem.linear_map import row_by_row
from rmhmc_fenics.fem.scaling import Components
from rmhmc_fenics.fem.solver_choice import (
    Kind,
    Options,
    SolverChoice,
    quick_galerkin_products,
    temporary_prefix,
)

# A direct solver reports success on a singular matrix. Rounding alone leaves about 1e-16 times
# the condition number, so a residual above this means that the solution has few digits left.
_LARGEST_RESIDUAL = 1e-4
_GRADED = 1e9  # a diagonal that spans more leaves its small rows fewer than seven digits
_ASYMMETRY = 1e-12  # of a row's size: above what rounding leaves in a symmetric assembly
_COLUMNS_AT_ONCE = 32  # more share a pass over the factors, but take more memory
_DIRECT = ("lu", "cholesky", "redundant")
_ADVICE = (
    "It is singular or nearly so: a boundary condition may be missing, or a coefficient far too "
    "large or small."
)
_FELL_BACK = (
    "Multigrid did not converge for this operator, so a direct solver is used. The result is "
    "right, but takes more time and memory. `petsc_options` can choose another solver."
)


class LinearSolver:
    """The solver of one matrix, which owns its KSPs. All methods are collective.

    What it returns depends on the matrix's present values alone, except that multigrid keeps the
    interpolation that it built for the first ones.
    """

    def __init__(
        self, matrix: PETSc.Mat, choice: SolverChoice, constrained: Sequence[int] | np.ndarray = ()
    ) -> None:
        self.matrix = self._scaled = matrix
        self.components = Components(choice.space, constrained)
        self._scales: np.ndarray | None = None
        self._free = np.delete(np.arange(len(self.components.of_dof)), np.asarray(constrained, int))
        self._is_exact = False
        self.is_graded = False  # if so, large rows can hide the errors in small ones
        self._factorings, self._avoids_multigrid = 0, False
        self._choice = choice
        self._comm = matrix.comm.tompi4py()
        self._solvers: dict[Kind, PETSc.KSP] = {}
        self._options: dict[Kind, Options] = {}
        self._exact_tests: dict[Kind, tuple[float, int]] = {}  # of solvers that may be loosened
        self._spoilt: set[Kind] = set()
        self._kind = self._first_kind = Kind.GENERAL
        self._solution, self._load = matrix.createVecs()
        self._work, self.generic = matrix.createVecs()
        self.generic.array[:] = 1 + np.sin(np.arange(*matrix.getOwnershipRange()) ** 2.0) / 2

    @property
    def ksp(self) -> PETSc.KSP:
        """The solver in use."""
        return self._solvers[self._kind]

    def forget(self, repeatable: bool) -> None:
        """Drop what was kept from earlier values, and choose the solvers anew.

        A direct solver keeps only its ordering, which is dear and does not depend on the values.
        """
        self._choice = replace(self._choice, repeatable=repeatable)
        self._factorings, self._avoids_multigrid = 0, False
        self._solvers = {
            kind: ksp
            for kind, ksp in self._solvers.items()
            if ksp.pc.getType() in _DIRECT
            and not self._choice.user_options()
            and self._choice.options(kind) == self._options[kind]
        }

    def factor(self) -> None:
        """Prepare for the matrix's present values."""
        self._factorings += 1
        self._equilibrate()
        # Symmetry is tested each time, as an operator can have it at one u and lack it at the
        # next; and row by row, as large rows would hide small ones.
        self._scaled.mult(self.generic, self._work)
        self._scaled.multTranspose(self.generic, self._solution)
        self._scaled.getDiagonal(self._load)
        if not math.isfinite(self._work.norm(PETSc.NormType.N1)):
            raise SolveError("The operator holds NaN or infinity.", Failure.OVERFLOW)
        self.is_graded = self._spans_many_orders(self._load.array_r)
        self._solution.axpy(-1.0, self._work)
        self._work.pointwiseMaxAbs(self._work, self._load)
        differs = self._solution.maxPointwiseDivide(self._work) > _ASYMMETRY
        kind = Kind.GENERAL if differs else Kind.SYMMETRIC
        self._use(Kind.NEEDS_PIVOTING if self._avoids_multigrid else kind)
        self._first_kind = self._kind

    def solve(
        self, loads: Block, *, rtol: float = 0.0, transpose: bool = False, checked: bool = True
    ) -> Block:
        """Solve for each row. Factors that have passed a check need not be `checked` each time.

        An iterative solver may stop at the relative residual `rtol`, unless the user has set one.

        Raises:
            SolveError: If a solve did not converge or its residual is not small.
        """
        if not checked and self._scales is None and len(loads) == 1 and self._is_exact:
            ksp, is_transposed = self.ksp, transpose and self._kind is not Kind.SYMMETRIC
            self._load.setArray(loads)
            (ksp.solveTranspose if is_transposed else ksp.solve)(self._load, self._solution)
            return self._solution.getArray(readonly=True)[None].copy()
        if self._scales is None:
            return self._solve_somehow(loads, transpose, rtol)
        before, after = self._scales[:: -1 if transpose else 1]
        return after * self._solve_somehow(before * loads, transpose, rtol)

    def generic_load(self) -> np.ndarray:
        """Return a right-hand side with a part in every direction, in the equations' units."""
        return self.generic.array_r / (1.0 if self._scales is None else self._scales[0])

    def _spans_many_orders(self, diagonal: np.ndarray) -> bool:
        sizes = np.abs(diagonal.take(self._free))
        sizes = sizes if sizes.all() else sizes[sizes > 0]
        ends = [sizes.max(), -sizes.min()] if len(sizes) else [0.0, -np.inf]
        largest, least = total(self._comm, np.array(ends), MPI.MAX).tolist()
        return bool(largest > -least * _GRADED)

    def _equilibrate(self) -> None:
        self._scales = self.components.equilibration(self.matrix)
        if self._scaled is not self.matrix:
            self.matrix.copy(self._scaled, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        elif self._scales is not None:
            self._scaled, self._solvers = self.matrix.copy(), {}
        if self._scales is not None:
            self._load.array[:], self._solution.array[:] = self._scales
            self._scaled.diagonalScale(self._load, self._solution)

    def _solve_somehow(self, loads: Block, transpose: bool, rtol: float) -> Block:
        """Solve with the first choice, or by a factorisation with pivoting if that fails."""
        if rtol and self._first_kind in self._exact_tests:
            self._kind = self._first_kind  # a loose result must not depend on earlier failures
        kind = self._kind
        try:
            return self._solve(loads, transpose and kind is not Kind.SYMMETRIC, rtol)
        except SolveError as error:
            if not self._may_fall_back() or error.kind is Failure.OVERFLOW:
                raise
        was_direct = self.ksp.pc.getType() in _DIRECT
        try:
            self._use(Kind.NEEDS_PIVOTING)
        except SolveError:
            self._kind = kind  # whose factors are still there for other loads
            raise
        solutions = self._solve(loads, transpose, rtol)
        if not was_direct:
            # Only the first matrix decides for the others, so that no solve depends on the path.
            self._avoids_multigrid = self._factorings == 1
            warnings.warn(_FELL_BACK, SamplingWarning, stacklevel=1)
        return solutions

    def _may_fall_back(self) -> bool:
        return self._kind is not Kind.NEEDS_PIVOTING and (
            self.ksp.pc.getType() in _DIRECT or self._choice.is_direct(Kind.NEEDS_PIVOTING)
        )

    def _use(self, kind: Kind) -> None:
        self._kind = kind
        if kind in self._spoilt:
            self._spoilt.remove(kind)
            self._solvers.pop(kind, None)
        try:
            self._set_up(kind)
        except SolveError:
            self._solvers.pop(kind, None)  # MUMPS does not always recover
            if kind is Kind.NEEDS_PIVOTING or not self._choice.is_direct(Kind.NEEDS_PIVOTING):
                raise
            self._use(Kind.NEEDS_PIVOTING)

    def _set_up(self, kind: Kind) -> None:
        if kind in self._solvers:
            self.ksp.setOperators(self._scaled)
            try:
                self.ksp.setUp()
            except PETSc.Error as error:
                raise SolveError(f"PETSc could not set up the preconditioner: {error}") from None
        else:
            self._solvers[kind] = self._created(kind)
        pc = self.ksp.pc
        self._is_exact = pc.getType() in _DIRECT
        if pc.getType() in _DIRECT and anywhere(self._comm, pc.getFailedReason()):
            raise SolveError(f"The operator could not be factored. {_ADVICE}")

    def _created(self, kind: Kind) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._comm)
        options = self._options[kind] = self._choice.options(kind)
        with temporary_prefix(options) as prefix, quick_galerkin_products(self._comm.size):
            try:
                ksp.setOptionsPrefix(prefix)
                ksp.setOperators(self._scaled)
                ksp.setFromOptions()
                ksp.setUp()
                ksp.pc.setUpOnBlocks()
            except PETSc.Error as error:
                message = f"PETSc could not set up a solver with the options {options}: {error}"
                raise SolveError(message) from None
        self._exact_tests.pop(kind, None)
        if self._choice.may_be_loose and ksp.getType() != "preonly":
            self._exact_tests[kind] = ksp.rtol, ksp.getNormType()
        return ksp

    def _solve(self, loads: Block, transpose: bool, rtol: float) -> Block:
        ksp = self.ksp
        multiply = self._scaled.multTranspose if transpose else self._scaled.mult
        takes_blocks = internals.CAN_SOLVE_TRANSPOSED_BLOCKS or not transpose
        if len(loads) > 2 and ksp.getType() == "preonly" and takes_blocks:
            solutions, loads = np.zeros(loads.shape), np.require(loads, requirements=["C", "W"])
            for first in range(0, len(loads), _COLUMNS_AT_ONCE):
                rows = slice(first, first + _COLUMNS_AT_ONCE)
                self._at_once(loads[rows], solutions[rows], transpose)
            # One blend of the rows, each at its own scale, shows a failure of any.
            sizes = np.sqrt(total(self._comm, np.einsum("ij,ij->i", loads, loads)))
            blend = (1.5 + np.sin(np.arange(len(loads)) ** 2.0)) / np.where(sizes > 0, sizes, 1.0)
            self._solution.array[:], self._load.array[:] = blend @ solutions, blend @ loads
            multiply(self._solution, self._work)
            self._work.axpy(-1.0, self._load)
            self._check(self._work.norm(), float(np.linalg.norm(blend * sizes)))
            return solutions

        is_loose = self._set_convergence_test(rtol)

        def solve_and_check(load: PETSc.Vec, solution: PETSc.Vec) -> None:
            (ksp.solveTranspose if transpose else ksp.solve)(load, solution)
            if is_loose and ksp.getConvergedReason() > 0:
                return
            multiply(solution, self._work)
            self._work.axpy(-1.0, load)
            self._check(self._work.norm(), load.norm())

        return row_by_row(solve_and_check, loads, self._load, self._solution)

    def _set_convergence_test(self, rtol: float) -> bool:
        """Set the solver's tolerance, and say whether that is looser than its own."""
        if self._kind not in self._exact_tests:
            return False
        ksp, (exact, norm) = self.ksp, self._exact_tests[self._kind]
        is_loose = rtol > exact
        ksp.setTolerances(rtol=max(exact, rtol))
        if ksp.getType() == "cg":  # whose preconditioned norm costs one more cycle
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED if is_loose else norm)
        return is_loose

    def _at_once(self, loads: Block, solutions: Block, transpose: bool) -> None:
        sizes = (self._load.getSizes(), (PETSc.DECIDE, len(loads)))
        left, right = (
            PETSc.Mat().createDense(sizes, array=rows.T, comm=self._comm)
            for rows in (loads, solutions)
        )
        (self.ksp.matSolveTranspose if transpose else self.ksp.matSolve)(left, right)
        left.destroy()
        right.destroy()

    def _check(self, miss: float, size: float) -> None:
        if not math.isfinite(size):
            raise SolveError("A right-hand side holds NaN or infinity.", Failure.OVERFLOW)
        reason = self.ksp.getConvergedReason()
        if reason < 0 or not miss <= _LARGEST_RESIDUAL * size:
            # A copied factorisation shows its failure only now, and would not forget it.
            if self.ksp.pc.getType() == "redundant":
                self._spoilt.add(self._kind)
            why = reason_name(PETSc.KSP, reason) if reason < 0 else "an inaccurate result"
            raise SolveError(
                f"A solve with the operator ({self.ksp.getType()}, {self.ksp.pc.getType()}) did "
                f"not converge: {why}, relative residual {miss / (size or 1.0):.1e}. {_ADVICE}"
            )


def reason_name(solver: type, reason: int) -> str:
    """Return PETSc's name for why a KSP or SNES stopped."""
    names = vars(solver.ConvergedReason).items()  # type: ignore[attr-defined]
    return next((name for name, value in names if value == reason), str(reason))

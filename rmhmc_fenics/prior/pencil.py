"""The prior's elliptic operator, what SLEPc finds out about it, and its mass matrix's root."""

import copy
from dataclasses import replace
from functools import cached_property
from itertools import dropwhile

import numpy as np
from numpy.polynomial import Chebyshev
from petsc4py import PETSc
from slepc4py import SLEPc

from rmhmc_fenics.core.errors import Failure, SolveError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem.linear_map import SparseMap, row_by_row
from rmhmc_fenics.fem.linear_solver import LinearSolver
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.fem.solver_choice import SolverChoice

_ALL_PAIRS_UP_TO = 1500  # unknowns; LAPACK then takes seconds, and misses no repeated eigenvalue
_LEAST_RATIO = 1e-7  # of two lengths; its square would leave no digit of the mass matrix
_LENGTHS_HELD = 6  # factored at once: those of a few chains, and of a proposal
_ROUGHLY = 1e-2  # for bounds, which `widened` pads by more than this
_ACCURACY = 1e-9  # about that of the dense factor, so that both methods give the same draws


class TurnTaker:
    """Solves with one of many matrices of one pattern, which take turns in a few solvers.

    A new solver would order the unknowns again, which takes longer than to factor.
    """

    def __init__(
        self, matrix: PETSc.Mat, choice: SolverChoice, room: dict[object, LinearSolver]
    ) -> None:
        self._matrix, self._choice, self._room, self._token = matrix, choice, room, object()

    def solve(self, loads: Block, *, rtol: float = 0.0) -> Block:
        """Solve for each row, after factoring if another matrix has had its turn. Collective."""
        if (solver := self._room.pop(self._token, None)) is None:
            if len(self._room) < _LENGTHS_HELD:
                solver = LinearSolver(self._matrix.copy(), self._choice)
            else:
                solver = self._room.pop(next(iter(self._room)))
                self._matrix.copy(solver.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                solver.forget(self._choice.repeatable)
            solver.factor()
        self._room[self._token] = solver
        return solver.solve(loads, rtol=rtol)


class Pencil:
    """The stiffness matrix K and the mass matrix M. The operator is A = M⁻¹K."""

    def __init__(
        self, stiffness: PETSc.Mat, mass: PETSc.Mat, order: NaturalOrder, choice: SolverChoice
    ) -> None:
        self.stiffness, self.mass, self.order = stiffness, mass, order
        self._choice = choice
        self._unstretched: tuple[Pencil, float] | None = None
        self._room: dict[object, LinearSolver] = {}  # shared by all lengths, the latest last

    @cached_property
    def mass_root(self) -> "MassRoot":
        """A square root of M."""
        return MassRoot(self)

    def stretched(self, ratio: float, boundary: PETSc.Mat) -> "Pencil":
        """Return the pencil whose lengths are so many times as long.

        K must be M + D + `boundary`. D grows as the ratio's square, and `boundary` as the ratio.
        """
        if not _LEAST_RATIO < ratio < 1 / _LEAST_RATIO:
            raise SolveError("The correlation length is absurd.", Failure.OVERFLOW)
        matrix, within = self.stiffness.copy(), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        matrix.scale(ratio**2)
        matrix.axpy(1 - ratio**2, self.mass, within)
        matrix.axpy(ratio - ratio**2, boundary, within)
        other = Pencil(matrix, self.mass, self.order, self._choice)
        other.mass_root, other._unstretched = self.mass_root, (self, ratio)
        other._room = self._room
        return other

    def solver(self, on_stiffness: float, on_mass: float, *, lasting: bool = False) -> LinearSolver:
        """Return a solver for this combination of K and M."""
        matrix = self.stiffness.copy()
        matrix.scale(on_stiffness)
        matrix.axpy(on_mass, self.mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        solver = LinearSolver(matrix, replace(self._choice, lasting=lasting))
        solver.factor()
        return solver

    @cached_property
    def stiffness_solver(self) -> "LinearSolver | TurnTaker":
        """A solver for K. A fraction needs too many others for each to be factored at this size."""
        if self._unstretched is None:
            return self.solver(1.0, 0.0, lasting=True)
        return TurnTaker(self.stiffness, replace(self._choice, lasting=True), self._room)

    def lowest_pairs(self, count: int, tolerance: float = 1e-12) -> tuple[np.ndarray, Block]:
        """A's lowest eigenvalues, rising, and their M-orthonormal eigenvectors.

        Mv = μKv is solved, so that the modes with the most variance are the most accurate.
        """
        size = self.order.dofs.size
        solver = self._eigensolver(self.mass, self.stiffness, count, tolerance)
        if count == size or (count > 1 and size <= _ALL_PAIRS_UP_TO):
            solver.setType(SLEPc.EPS.Type.LAPACK)
        else:
            solver.getST().setKSP(self.solver(1.0, 0.0).ksp)
        _solve(solver, count)
        vector = self.order.dofs.vector()
        inverses, vectors = np.empty(count), np.empty((count, self.order.dofs.local_size))
        for index in range(count):
            inverses[index] = solver.getEigenpair(index, vector).real
            vectors[index] = vector.array_r
        squares = np.einsum("ij,ij->i", vectors, SparseMap(self.mass).apply(vectors))
        vectors /= np.sqrt(self.order.dofs.comm.allreduce(squares))[:, None]
        return 1 / np.maximum(inverses, np.finfo(float).eps * inverses[0]), vectors

    @cached_property
    def spectral_interval(self) -> tuple[float, float]:
        """Bounds on A's eigenvalues."""
        if self._unstretched is not None:
            first, ratio = self._unstretched
            return widened(1.0, 1 + first.spectral_interval[1] * max(ratio, ratio**2), 1.0)
        (lowest,), _ = self.lowest_pairs(1, _ROUGHLY)
        solver = self._eigensolver(self.stiffness, self.mass, 1, _ROUGHLY)
        ksp = solver.getST().getKSP()
        ksp.setType("cg")
        ksp.pc.setType("jacobi")
        _solve(solver, 1)
        return widened(lowest, solver.getEigenvalue(0).real, 1.0)

    def extremes(self, matrix: PETSc.Mat) -> tuple[float, float]:
        """Estimates of the lowest and highest eigenvalue of a well-conditioned matrix."""
        ends = []
        for end in (SLEPc.EPS.Which.SMALLEST_REAL, SLEPc.EPS.Which.LARGEST_REAL):
            solver = self._eigensolver(matrix, None, 1, _ROUGHLY)
            solver.setWhichEigenpairs(end)
            _solve(solver, 1)
            ends.append(solver.getEigenvalue(0).real)
        return ends[0], ends[1]

    def generic_vectors(self, count: int) -> Block:
        """Random vectors that do not depend on the partition."""
        return self.order.to_dofs.apply(
            RandomStream(0, Purpose.PROBES).block(self.order.layout, count)
        )

    def _eigensolver(
        self, left: PETSc.Mat, right: PETSc.Mat | None, count: int, tolerance: float
    ) -> SLEPc.EPS:
        solver = SLEPc.EPS().create(self.order.dofs.comm)
        solver.setOperators(left, right)
        kinds = SLEPc.EPS.ProblemType
        solver.setProblemType(kinds.HEP if right is None else kinds.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setDimensions(count)
        solver.setTolerances(tolerance, 1000)
        # The same start gives the same estimate on any number of ranks.
        solver.setInitialSpace([self.order.dofs.vector(self.generic_vectors(1)[0])])
        return solver


def widened(low: float, high: float, octaves: float) -> tuple[float, float]:
    """Pad an estimated interval, and round it outwards so that rounding errors cannot move it."""
    first, last = np.log2([0.93 * low, 1.04 * high]) / octaves
    return 2 ** (octaves * np.floor(first)), 2 ** (octaves * np.ceil(last))


def _solve(solver: SLEPc.EPS, count: int) -> None:
    solver.solve()
    if solver.getConverged() < count:
        raise RuntimeError(f"SLEPc found {solver.getConverged()} of the prior's {count} eigenpairs")


class MassRoot:
    """S = D^½ (D^-½ M D^-½)^½ with D the diagonal of M, so that SSᵀ = M.

    The scaled matrix is well conditioned on any mesh (Wathen 1987), so a short Chebyshev series
    gives its root. A Cholesky factor would change with the partition, and so would the chain.
    """

    def __init__(self, pencil: Pencil) -> None:
        scale = pencil.mass.getDiagonal()
        scale.sqrtabs()
        self._scale = scale.array_r.copy()
        scale.reciprocal()
        self._matrix = pencil.mass.copy()
        self._matrix.diagonalScale(scale, scale)
        low, high = widened(*pencil.extremes(self._matrix), octaves=0.125)
        series = Chebyshev.interpolate(np.sqrt, int(30 * (high / low) ** 0.5), domain=[low, high])
        self.terms = series.trim(_ACCURACY * low**0.5 / 4).coef[::-1].tolist()
        self._least = low**0.5
        # Twice the matrix with its spectrum moved to [-1, 1], as the recurrence needs it.
        self._matrix.shift(-(high + low) / 2)
        self._matrix.scale(4 / (high - low))
        self._source, self._result, self._next, self._after = (scale.copy() for _ in range(4))
        self._verify(pencil)

    def to(self, rtol: float) -> "MassRoot":
        """Return the root without the terms of its series that are below this relative error."""
        other = copy.copy(self)
        kept = dropwhile(lambda term: abs(term) < rtol * self._least, self.terms[:-1])
        other.terms = [*kept, self.terms[-1]]
        return other

    def apply(self, block: Block) -> Block:
        return self._scale * row_by_row(self._clenshaw, block, self._source, self._result)

    def apply_transpose(self, block: Block) -> Block:
        return row_by_row(self._clenshaw, self._scale * block, self._source, self._result)

    def _clenshaw(self, source: PETSc.Vec, result: PETSc.Vec) -> None:
        latest, previous = self._next, self._after
        latest.zeroEntries()
        previous.zeroEntries()
        for term in self.terms[:-1]:
            previous.axpby(term, -1.0, source)
            self._matrix.multAdd(latest, previous, previous)
            latest, previous = previous, latest
        previous.axpby(self.terms[-1], -1.0, source)
        self._matrix.mult(latest, result)
        result.aypx(0.5, previous)

    def _verify(self, pencil: Pencil) -> None:
        probe = pencil.generic_vectors(1) / self._scale
        (exact,) = SparseMap(pencil.mass).apply(probe) / self._scale
        miss = self.apply(self.apply_transpose(probe))[0] / self._scale - exact
        dot = pencil.order.dofs.dot
        if not dot(miss, miss) <= (20 * _ACCURACY) ** 2 * dot(exact, exact):
            raise RuntimeError("The mass matrix's root is inaccurate: has the mesh a flat cell?")

"""The matrices of the prior's elliptic operator, and what SLEPc finds out about them."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.fem.linear_solver import LinearSolver
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.fem.solver_choice import SolverChoice

_ALL_PAIRS_UP_TO = 1500  # unknowns; LAPACK then takes seconds, and misses no repeated eigenvalue
_ROUGHLY = 1e-2  # for bounds, which `widened` pads by more than this


class Pencil:
    """The stiffness matrix K and the mass matrix M. The operator is A = M⁻¹K."""

    def __init__(
        self, stiffness: PETSc.Mat, mass: PETSc.Mat, order: NaturalOrder, choice: SolverChoice
    ) -> None:
        self.stiffness, self.mass, self.order = stiffness, mass, order
        self._choice = choice

    def solver(self, on_stiffness: float, on_mass: float, *, lasting: bool = False) -> LinearSolver:
        """A solver for this combination of K and M."""
        matrix = self.stiffness.copy()
        matrix.scale(on_stiffness)
        matrix.axpy(on_mass, self.mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        solver = LinearSolver(matrix, replace(self._choice, lasting=lasting))
        solver.factor()
        return solver

    @cached_property
    def stiffness_solver(self) -> LinearSolver:
        """A solver for K. A fraction needs too many others for each to be factored at this size."""
        return self.solver(1.0, 0.0, lasting=True)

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

    def spectral_interval(self) -> tuple[float, float]:
        """Bounds on A's eigenvalues."""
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
    """An estimated interval, padded and rounded outwards so that rounding errors cannot move it."""
    first, last = np.log2([0.93 * low, 1.04 * high]) / octaves
    return 2 ** (octaves * np.floor(first)), 2 ** (octaves * np.ceil(last))


def _solve(solver: SLEPc.EPS, count: int) -> None:
    solver.solve()
    if solver.getConverged() < count:
        raise RuntimeError(f"SLEPc found {solver.getConverged()} of the prior's {count} eigenpairs")

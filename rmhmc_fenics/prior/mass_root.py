"""A square root of the mass matrix that does not depend on how the unknowns are numbered."""

import copy
from itertools import dropwhile

import numpy as np
from numpy.polynomial import Chebyshev
from petsc4py import PETSc

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.fem.linear_map import SparseMap, row_by_row
from rmhmc_fenics.prior.pencil import Pencil, widened

_ACCURACY = 1e-9  # about that of the dense factor, so that both methods give the same draws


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

"""Linear maps between layouts, applied to blocks of vectors."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rmhmc_fenics.core.layout import Block, Layout


class LinearMap(Protocol):
    """A matrix, known by its action. Both methods are collective."""

    def apply(self, block: Block) -> Block:
        """Apply the map to each row."""

    def apply_transpose(self, block: Block) -> Block:
        """Apply its transpose to each row."""


class SparseMap:
    """A PETSc matrix."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._right, self._left = matrix.createVecs()
        self._term = self._right.duplicate()

    @classmethod
    def from_rows(cls, rows: sparse.csr_array, image: Layout, domain: Layout) -> "SparseMap":
        """Build the matrix from this rank's rows, which have global column numbers."""
        indices = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType))
        sizes = (image.sizes, domain.sizes)
        return cls(PETSc.Mat().createAIJ(sizes, csr=(*indices, rows.data), comm=image.comm))

    def apply(self, block: Block) -> Block:
        return row_by_row(self.matrix.mult, block, self._right, self._left)

    def apply_transpose(self, block: Block) -> Block:
        return row_by_row(self.matrix.multTranspose, block, self._left, self._right)

    def subtract(self, weights: Sequence[float], blocks: Sequence[Block], images: Block) -> None:
        """Take from each row of `images` the map of Σ weights[j]·blocks[j]. Collective.

        On a small mesh NumPy would take longer to combine the blocks than PETSc takes for all.
        """
        right, left, term = self._right, self._left, self._term
        for row in range(len(images)):
            right.setArray(blocks[0][row])
            right.scale(-weights[0])
            for index in range(1, len(weights)):
                term.setArray(blocks[index][row])
                right.axpy(-weights[index], term)
            left.setArray(images[row])
            self.matrix.multAdd(right, left, left)
            images[row] = left.getArray(readonly=True)


class DenseMap:
    """A small dense matrix, of which each rank holds its rows."""

    def __init__(self, rows: np.ndarray, domain: Layout) -> None:
        self._rows = np.ascontiguousarray(rows)
        self._domain = domain

    def apply(self, block: Block) -> Block:
        return self._domain.gather(block) @ self._rows.T

    def apply_transpose(self, block: Block) -> Block:
        return self._domain.local(self._domain.inner(block, self._rows.T))


class Multiple:
    """A map times a number."""

    def __init__(self, factor: float, linear_map: LinearMap) -> None:
        self._factor, self._map = factor, linear_map

    def apply(self, block: Block) -> Block:
        return self._factor * self._map.apply(block)

    def apply_transpose(self, block: Block) -> Block:
        return self._factor * self._map.apply_transpose(block)


class Product:
    """Maps applied one after another, the first one first."""

    def __init__(self, *maps: LinearMap) -> None:
        self._maps = maps

    def apply(self, block: Block) -> Block:
        for linear_map in self._maps:
            block = linear_map.apply(block)
        return block

    def apply_transpose(self, block: Block) -> Block:
        for linear_map in reversed(self._maps):
            block = linear_map.apply_transpose(block)
        return block


def row_by_row(
    action: Callable[[PETSc.Vec, PETSc.Vec], object],
    block: Block,
    source: PETSc.Vec,
    result: PETSc.Vec,
) -> Block:
    """Apply a PETSc-style `action(source, result)` to each row, through two work vectors."""
    images = np.empty((len(block), result.getLocalSize()))
    for index in range(len(block)):
        source.setArray(block[index])
        action(source, result)
        images[index] = result.getArray(readonly=True)
    return images

"""Taking the units out of a system whose state has several components."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from rmhmc_fenics.core.parallel import shared_comm, total
from rmhmc_fenics.fem.spaces import component_dofs, owned_size

_HARMLESS_OCTAVES = 8  # scales within 2⁸ of each other are not worth a scaled copy of the matrix


class Components:
    """The scalar or Piola-mapped parts of a state. All methods are collective.

    The rows of `constrained` degrees of freedom are the identity's, and have no units.
    """

    def __init__(self, space: fem.FunctionSpace, constrained: Sequence[int] | np.ndarray) -> None:
        self._constrained = np.asarray(constrained, dtype=np.intp)
        parts, self._comm = component_dofs(space), shared_comm(space.mesh.comm)
        self.count = len(parts)
        self.of_dof = np.zeros(owned_size(space), dtype=np.intp)
        for index, dofs in enumerate(parts):
            self.of_dof[dofs] = index

    def sizes(self, *vectors: np.ndarray) -> np.ndarray:
        """Return the 1-norm of each component of each vector."""
        sums = [np.bincount(self.of_dof, np.abs(one), self.count) for one in vectors]
        return total(self._comm, np.array(sums, dtype=float))

    def terms(self, matrix: PETSc.Mat, *vectors: np.ndarray) -> np.ndarray:
        """About the size of the terms in each row of the matrix times each vector."""
        source, image = matrix.createVecs()
        squares = np.arange(*matrix.getOwnershipRange()) ** 2.0
        found = np.zeros((len(vectors), len(self.of_dof)))
        for row, vector in zip(found, vectors, strict=True):
            for signs in (np.sin(squares + 1), np.cos(squares + 1)):  # so that little cancels
                source.array[:] = signs * vector
                source.array[self._constrained] = 0.0
                matrix.mult(source, image)
                row += np.abs(image.array_r)
        return found

    def term_sizes(self, matrix: PETSc.Mat, *vectors: np.ndarray) -> np.ndarray:
        """Return the `sizes` of the `terms`."""
        return self.sizes(*self.terms(matrix, *vectors))

    def equilibration(self, matrix: PETSc.Mat) -> np.ndarray | None:
        """Powers of two for the rows and for the columns, or None if it needs none.

        They bring the logarithms of the blocks' sizes nearest to zero (Curtis and Reid 1972).
        Unlike scaling by the largest entries, that gives one result whatever the units were.
        """
        if self.count == 1:
            return None
        blocks = self.term_sizes(matrix, *(self.of_dof == index for index in range(self.count))).T
        rows, columns = np.nonzero(np.isfinite(blocks) & (blocks > 0))
        if not len(rows):
            return None
        incidence = np.hstack([np.eye(self.count)[rows], np.eye(self.count)[columns]])
        octaves = np.linalg.lstsq(incidence, -np.log2(blocks[rows, columns]))[0].reshape(2, -1)
        if np.ptp(octaves, axis=1).max() < _HARMLESS_OCTAVES:
            return None
        scales = np.exp2(np.round(octaves))[:, self.of_dof]
        scales[:, self._constrained] = 1.0
        return scales

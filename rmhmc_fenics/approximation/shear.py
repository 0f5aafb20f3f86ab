"""A change of variables that straightens the best-informed directions, and keeps volumes.

Good data pin a few combinations of readings to thin, curved sheets, and a straight step soon leaves
them. The shear moves each such direction by a quadratic function of the less informed ones, so that
a straight line follows the sheet. It is triangular, hence one to one with determinant 1: whatever
the quadratics are, the posterior stays exact.
"""

from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.layout import Block, Layout


@dataclass(frozen=True)
class Shear:
    """z = y + ½ Σᵢ (sᵀTᵢs) bᵢ, where s = B(y - centre) and bᵢ is row i of B.

    Attributes:
        centre: One row.
        basis: B. Each of its first rows, one for each Tᵢ, is orthogonal to all others.
        tensor: The symmetric Tᵢ, each with zeros in the rows and columns up to i.
        left: The nonlinearity that it leaves in the directions that it moves.
    """

    layout: Layout
    centre: Block
    basis: Block = field(metadata={"key": "shear_basis"})
    tensor: np.ndarray = field(metadata={"key": "shear_tensor"})
    left: float = field(default=0.0, metadata={"key": "shear_left"})

    @classmethod
    def none(cls, layout: Layout) -> "Shear":
        """Return the identity."""
        no_rows = np.empty((0, layout.local_size))
        return cls(layout, no_rows, no_rows, np.empty((0, 0, 0)))

    def apply(self, position: PETSc.Vec) -> tuple[PETSc.Vec, np.ndarray]:
        """Return z at y, and the slopes Tᵢs there."""
        if not len(self.tensor):
            return position, np.empty((0, 0))
        values = position.array_r
        along = self.layout.inner(values - self.centre[0], self.basis)
        slopes = self.tensor @ along
        return self.layout.vector(values + slopes @ along / 2 @ self.basis[: len(slopes)]), slopes

    def undo(self, position: PETSc.Vec) -> PETSc.Vec:
        """Return y at z. Each pass makes one more direction exact, from the least informed up."""
        found = position
        for _ in self.tensor:
            found = self.layout.vector(
                position.array_r + found.array_r - self.apply(found)[0].array_r
            )
        return found

    def pull_back(self, slopes: np.ndarray, gradients: Block) -> Block:
        """Turn gradients with respect to z into those with respect to y."""
        if not len(self.tensor):
            return gradients
        along = self.layout.inner(gradients, self.basis[: len(slopes)])
        return gradients + along @ slopes @ self.basis

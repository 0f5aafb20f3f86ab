"""A change of variables that straightens the best-informed directions, and keeps volumes.

Good data pin a few combinations of readings to thin, curved sheets, and a straight step soon leaves
them. The shear moves each such direction by a quadratic function of the less informed ones, so that
a straight line follows the sheet. It is triangular, hence one to one with determinant 1: whatever
the quadratics are, the posterior stays exact.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.layout import Block, Layout


@dataclass(frozen=True)
class Shear:
    """z = y + ½ Σᵢ (sᵀTᵢs) bᵢ, where s = B(y - centre) and bᵢ is row i of B.

    Attributes:
        basis: B. Each of its first rows, one for each Tᵢ, is orthogonal to all others.
        tensor: The symmetric Tᵢ, each with zeros in the rows and columns up to i.
        left: The nonlinearity that it leaves in the directions that it moves.
    """

    layout: Layout
    centre: PETSc.Vec
    basis: Block
    tensor: np.ndarray
    left: float = 0.0

    @classmethod
    def none(cls, layout: Layout, centre: PETSc.Vec) -> "Shear":
        """Return the identity."""
        return cls(layout, centre, np.empty((0, layout.local_size)), np.empty((0, 0, 0)))

    def apply(self, position: PETSc.Vec) -> tuple[PETSc.Vec, np.ndarray]:
        """Return z at y, and the slopes Tᵢs there."""
        values = position.array_r
        along = self.layout.inner(values - self.centre.array_r, self.basis)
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
        along = self.layout.inner(gradients, self.basis[: len(slopes)])
        return gradients + along @ slopes @ self.basis


@dataclass(frozen=True)
class StoredShear:
    """A shear under the names that checkpoints have for it. The identity has no entries."""

    shear_basis: Block | None = None
    shear_tensor: np.ndarray | None = None
    shear_left: float | None = None

    def shear(self, layout: Layout, centre: PETSc.Vec) -> Shear:
        """Rebuild the shear."""
        if self.shear_basis is None or self.shear_tensor is None:
            return Shear.none(layout, centre)
        return Shear(layout, centre, self.shear_basis, self.shear_tensor, self.shear_left or 0.0)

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
from rmhmc_fenics.core.snapshot import Snapshot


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
        """The identity."""
        return cls(layout, centre, np.empty((0, layout.local_size)), np.empty((0, 0, 0)))

    @classmethod
    def restored(cls, layout: Layout, centre: PETSc.Vec, state: Snapshot) -> "Shear":
        """The one that was written to this snapshot."""
        if "shear_basis" not in (arrays := state.arrays()):
            return cls.none(layout, centre)
        left = state.facts.get("shear_left", 0.0)
        return cls(layout, centre, arrays["shear_basis"], arrays["shear_tensor"], left)

    def write_to(self, state: Snapshot) -> None:
        """Add what `restored` needs."""
        if len(self.tensor):
            state.facts["shear_left"] = self.left
            state.shared["shear_tensor"], state.spread["shear_basis"] = self.tensor, self.basis

    def apply(self, position: PETSc.Vec) -> tuple[PETSc.Vec, np.ndarray]:
        """z at y, and the slopes Tᵢs there."""
        values = position.array_r
        along = self.layout.inner(values - self.centre.array_r, self.basis)
        slopes = self.tensor @ along
        return self.layout.vector(values + slopes @ along / 2 @ self.basis[: len(slopes)]), slopes

    def undo(self, position: PETSc.Vec) -> PETSc.Vec:
        """y at z. Each pass makes one more direction exact, from the least informed up."""
        found = position
        for _ in self.tensor:
            found = self.layout.vector(
                position.array_r + found.array_r - self.apply(found)[0].array_r
            )
        return found

    def pull_back(self, slopes: np.ndarray, gradients: Block) -> Block:
        """Gradients with respect to y, from those with respect to z."""
        along = self.layout.inner(gradients, self.basis[: len(slopes)])
        return gradients + along @ slopes @ self.basis

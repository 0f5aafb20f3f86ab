"""A Matérn field's factor L at other correlation lengths, and its inverse."""

import math
from dataclasses import dataclass, replace

from petsc4py import PETSc

from rmhmc_fenics.core.errors import Failure, SolveError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.fem.linear_map import LinearMap, Product, SparseMap
from rmhmc_fenics.prior import factors
from rmhmc_fenics.prior.pencil import Pencil


@dataclass(frozen=True)
class Stretching:
    """The parts of L = scale · A^(-s/2) M⁻¹S, on the continuous space. All methods are collective.

    Attributes:
        boundary: The Robin term's part of the stiffness matrix.
        last_stages: The interpolation to a discontinuous space, if the field is in one.
    """

    pencil: Pencil
    boundary: PETSc.Mat
    s: float
    scale: float
    last_stages: list[LinearMap]

    def to(self, ratio: float) -> "Stretching":
        """Return the parts of the field whose length is so many times as long."""
        half, boundary = self.pencil.order.space.mesh.topology.dim / 2, self.boundary.copy()
        boundary.scale(ratio)
        pencil = self.pencil.stretched(ratio, self.boundary)
        return replace(self, pencil=pencil, boundary=boundary, scale=self.scale * ratio**half)

    def stages(self) -> list[LinearMap]:
        """Factor the operator, and return the stages of L."""
        try:
            return factors.by_sparse_solves(self.pencil, self.s, self.scale)[0]
        except ValueError as error:  # a chain has proposed an absurd length
            raise SolveError(str(error), Failure.OVERFLOW) from None

    def functionals(self, rows: Block) -> Block:
        """Return the B with BL = rows, which is M·A^(s/2)·M⁻¹S / scale applied to each."""
        pencil, whole = self.pencil, math.ceil(round(self.s / 2, 12))
        mass = pencil.solver(0.0, 1.0)
        if rest := round(2 * whole - self.s, 12):
            rows = Product(*factors.by_sparse_solves(pencil, rest, 1.0)[0]).apply(rows)
        else:
            rows = mass.solve(Product(pencil.order.to_dofs, pencil.mass_root).apply(rows))
        for power in range(whole):
            rows = SparseMap(pencil.stiffness).apply(mass.solve(rows) if power else rows)
        return rows / self.scale

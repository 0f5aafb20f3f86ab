"""A constant metric: the identity plus a low-rank term."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.layout import Block, Layout, as_block
from rmhmc_fenics.core.random import RandomStream


@dataclass(frozen=True)
class Metric:
    """G = I + Σ λᵢvᵢvᵢᵀ, with orthonormal vᵢ and every λᵢ > -1."""

    layout: Layout
    values: np.ndarray
    vectors: Block

    @classmethod
    def identity(cls, layout: Layout) -> "Metric":
        """The prior's metric."""
        return cls(layout, np.empty(0), np.empty((0, layout.local_size)))

    def power(self, exponent: float, block: Block) -> Block:
        """A power of G applied to each row. For -1 this is Woodbury's formula."""
        weights = (1 + self.values) ** exponent - 1
        return block + (self.layout.inner(block, self.vectors) * weights) @ self.vectors

    def times(self, exponent: float, vector: PETSc.Vec) -> PETSc.Vec:
        """A power of G applied to one vector."""
        return self.layout.vector(self.power(exponent, as_block(vector))[0])

    def draw(self, exponent: float, stream: RandomStream) -> PETSc.Vec:
        """A draw with this power of G as its covariance, which no choice of the vᵢ changes."""
        return self.layout.vector(self.power(exponent / 2, stream.block(self.layout))[0])

    def square(self, vector: PETSc.Vec) -> float:
        """xᵀGx."""
        (along,) = self.layout.inner(as_block(vector), self.vectors)
        return vector.dot(vector) + float(self.values @ along**2)

    def log_determinant(self) -> float:
        """log det G."""
        return float(np.log1p(self.values).sum())


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian with the metric as its precision."""

    centre: PETSc.Vec
    metric: Metric

"""A constant metric: the identity plus a low-rank term."""

from dataclasses import dataclass, field, replace

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.layout import Block, Layout, as_block

_REPEATED = 1e-6  # a relative gap between eigenvalues that rounding or a loose solve could close


@dataclass(frozen=True)
class Metric:
    """G = I + Σ λᵢvᵢvᵢᵀ, with orthonormal vᵢ and every λᵢ > -1. All methods are collective.

    Attributes:
        values: The λᵢ, which fall if they are the Fisher matrix's.
        vectors: The vᵢ, unless there is a rotation.
        readings: For the Fisher matrix JᵀJ, the combination of readings that informs each vᵢ.
        missed: An estimate of the largest eigenvalue that was left out.
        rotation: The vᵢ are `rotation @ vectors`, so that all chains can share one `vectors`.
    """

    layout: Layout
    values: np.ndarray = field(metadata={"key": "eigenvalues"})
    vectors: Block = field(metadata={"key": "eigenvectors"})
    readings: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    missed: float = 0.0
    rotation: np.ndarray | None = None

    @classmethod
    def identity(cls, layout: Layout) -> "Metric":
        """Return the prior's metric."""
        return cls(layout, np.empty(0), np.empty((0, layout.local_size)))

    def components(self, block: Block) -> np.ndarray:
        """Return each row's components along the vᵢ."""
        along = self.layout.inner(block, self.vectors)
        return along if self.rotation is None else along @ self.rotation.T

    def projected(self, vector: np.ndarray) -> np.ndarray:
        """Return a vector's part in the span of the vᵢ."""
        along = self.components(vector)
        return (along if self.rotation is None else along @ self.rotation) @ self.vectors

    def power(self, exponent: float, block: Block) -> Block:
        """Apply a power of G to each row. For -1 this is Woodbury's formula."""
        along = self.components(block) * ((1 + self.values) ** exponent - 1)
        result = (along if self.rotation is None else along @ self.rotation) @ self.vectors
        result += block
        return result

    def times(self, exponent: float, vector: PETSc.Vec) -> PETSc.Vec:
        """Apply a power of G to one vector."""
        return self.layout.vector(self.power(exponent, as_block(vector))[0])

    def square(self, vector: PETSc.Vec) -> float:
        """Return xᵀGx."""
        (along,) = self.components(as_block(vector))
        return vector.dot(vector) + float(self.values @ along**2)

    def log_determinant(self) -> float:
        """Return log det G."""
        return float(np.log1p(self.values).sum())

    def whole_rank(self, rank: int) -> int:
        """Raise a rank until it keeps a repeated eigenvalue whole, since its basis is arbitrary."""
        if not 0 < rank < len(self.values):
            return rank
        return rank + int(np.sum(self.values[rank:] > self.values[rank - 1] * (1 - _REPEATED)))

    def leading(self, rank: int) -> "Metric":
        """Return the metric of the first eigenpairs, in new memory if any are left out."""
        if rank >= len(self.values):
            return self
        kept = self.part(slice(rank := self.whole_rank(rank)))
        missed = max([self.missed, *self.values[rank : rank + 1]])
        return replace(kept, vectors=kept.vectors.copy(), missed=float(missed))

    def part(self, pairs: slice) -> "Metric":
        """Return the metric of some of the eigenpairs."""
        kept = replace(self, values=self.values[pairs], readings=self.readings[pairs])
        if self.rotation is None:
            return replace(kept, vectors=self.vectors[pairs])
        return replace(kept, rotation=self.rotation[pairs])

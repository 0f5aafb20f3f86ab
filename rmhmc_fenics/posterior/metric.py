"""A constant metric: the identity plus a low-rank term."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.layout import Block, Layout, as_block
from rmhmc_fenics.core.random import RandomStream


class MassMatrix(Protocol):
    """What an integrator needs of a constant metric G."""

    def solve(self, block: Block) -> Block:
        """G⁻¹ applied to each row."""

    def velocity(self, stream: RandomStream) -> PETSc.Vec:
        """A draw with the covariance G⁻¹."""

    def square(self, vector: PETSc.Vec) -> float:
        """xᵀGx."""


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

    def components(self, block: Block) -> np.ndarray:
        """Of each row, along the vᵢ."""
        return self.layout.inner(block, self.vectors)

    def combination(self, components: np.ndarray) -> Block:
        """The transpose of `components`."""
        return components @ self.vectors

    def power(self, exponent: float, block: Block) -> Block:
        """A power of G applied to each row. For -1 this is Woodbury's formula."""
        weights = (1 + self.values) ** exponent - 1
        result = self.combination(self.components(block) * weights)
        result += block
        return result

    def times(self, exponent: float, vector: PETSc.Vec) -> PETSc.Vec:
        """A power of G applied to one vector."""
        return self.layout.vector(self.power(exponent, as_block(vector))[0])

    def solve(self, block: Block) -> Block:
        """G⁻¹ applied to each row."""
        return self.power(-1.0, block)

    def velocity(self, stream: RandomStream) -> PETSc.Vec:
        """A draw with the covariance G⁻¹, which no choice of the vᵢ changes."""
        return self.layout.vector(self.power(-0.5, stream.block(self.layout))[0])

    def square(self, vector: PETSc.Vec) -> float:
        """xᵀGx."""
        (along,) = self.components(as_block(vector))
        return vector.dot(vector) + float(self.values @ along**2)

    def log_determinant(self) -> float:
        """log det G."""
        return float(np.log1p(self.values).sum())


@dataclass(frozen=True)
class RotatedMetric(Metric):
    """Its vᵢ are `rotation @ vectors`, which is never formed: all chains share one `vectors`."""

    rotation: np.ndarray

    def components(self, block: Block) -> np.ndarray:
        return super().components(block) @ self.rotation.T

    def combination(self, components: np.ndarray) -> Block:
        return super().combination(components @ self.rotation)


@dataclass(frozen=True)
class Gaussian[M: MassMatrix]:
    """A Gaussian with the metric as its precision."""

    centre: PETSc.Vec
    metric: M

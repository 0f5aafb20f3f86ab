"""The Fisher metric of a small problem with its derivative, as dense arrays on every rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgesv

from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.layout import as_block
from rmhmc_fenics.core.target import Point
from rmhmc_fenics.samplers.integrators.dynamics import State

_TENSOR_UP_TO = 100  # parameters; the tensor then has a million entries, at every step


def require_small(sampler: str, size: int) -> None:
    """Refuse a problem whose tensor would take N²/2 assemblies per step."""
    if size > _TENSOR_UP_TO:
        raise ValueError(
            f"{sampler} forms the whole N×N×N derivative of the metric, which is too large at "
            f"{size} parameters (the limit is {_TENSOR_UP_TO}). LiftedRMHMC has the same metric at "
            "any size; SplitHMC, SimplifiedRMHMC and SimplifiedRMMALA need no tensor either."
        )


@dataclass(frozen=True)
class Geometry(State):
    """A point with G = I + JᵀJ.

    Attributes:
        position: z.
        gradient: Of the potential.
        metric: G.
        inverse: G⁻¹.
        derivative: Entry [k, i, j] is ∂Gᵢⱼ/∂zₖ.
    """

    position: np.ndarray
    gradient: np.ndarray
    metric: np.ndarray
    inverse: np.ndarray
    derivative: np.ndarray

    @classmethod
    def at(cls, point: Point) -> "Geometry":
        """Compute the geometry at a point, for N + K PDE solves."""
        layout, adjoints = point.target.layout, point.pull(np.eye(len(point.residual)))
        columns, second = point.second_derivatives(adjoints, layout.identity())
        (position,), jacobian = layout.gather(as_block(point.position)), columns.T
        identity = np.eye(layout.size)
        metric = jacobian.T @ jacobian + identity
        half = second.T @ jacobian
        gradient = position + point.residual @ jacobian
        inverse = solve(metric, identity)
        return cls(point, position, gradient, metric, inverse, half + half.swapaxes(1, 2))

    def christoffel_trace(self) -> np.ndarray:
        """Return the contracted Christoffel symbols Σᵢⱼ G⁻¹ᵢⱼ Γᵏᵢⱼ."""
        lowered = np.einsum("ij,imj->m", self.inverse, self.derivative) - self.volume_gradient
        return self.inverse @ lowered

    @cached_property
    def volume_gradient(self) -> np.ndarray:
        """The gradient of ½ log det G."""
        return self.derivative.reshape(len(self.position), -1) @ self.inverse.ravel() / 2


def solve(matrix: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Solve a dense system, whose failure is a rejection."""
    *_, solution, singular = dgesv(matrix, load)  # NumPy's wrapper takes longer than the solve
    if singular:
        raise StepError("A matrix of the integrator is singular.", Failure.OVERFLOW)
    return solution

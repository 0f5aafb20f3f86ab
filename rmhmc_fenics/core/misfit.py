"""The misfit ½|f|² of a residual f, and its derivatives by adjoints (the paper's §3)."""

import math
from functools import cached_property

import numpy as np

from rmhmc_fenics.core.errors import Failure, SolveError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.maps import Adjoints, LocalMap


class Misfit:
    """The misfit at one argument of f, whose Jacobian there is J. All methods are collective.

    Args:
        residual: The map f, evaluated there.
        rtol: The relative error of the gradient's solves.
    """

    def __init__(self, residual: LocalMap, rtol: float = 0.0) -> None:
        self._map, self._rtol = residual, rtol
        self.value = float(residual.value @ residual.value) / 2
        if not math.isfinite(self.value):
            raise SolveError("The misfit is not finite.", Failure.OVERFLOW)

    @cached_property
    def _adjoints(self) -> Adjoints:
        return self._map.pull(self._map.value[None], self._rtol, once=True)

    def gradient(self) -> np.ndarray:
        """Return Jᵀf, for one PDE solve."""
        return self._adjoints.gradients()[0]

    def fisher(self, directions: Block, rtol: float = 0.0) -> Block:
        """Apply the Fisher information JᵀJ to each row, for two PDE solves each."""
        return self._map.pull(self._map.push(directions, rtol).images, rtol).gradients()

    def hessian(self, direction: np.ndarray, rtol: float = 0.0) -> np.ndarray:
        """Apply the full Hessian, for two PDE solves after the gradient's."""
        tangents = self._map.push(direction[None], rtol)
        return self._map.curvature(self._adjoints, tangents, tangents.images[0], rtol)

    def fisher_derivative(self, a: np.ndarray, c: np.ndarray) -> np.ndarray:
        """Return the derivative of JᵀJa along c, for five PDE solves."""
        along_a, along_c = self._map.push(a[None], 0.0), self._map.push(c[None], 0.0)
        adjoints = self._map.pull(along_a.images, 0.0)
        return self._map.curvature(adjoints, along_c, self._map.second(along_a, along_c), 0.0)

"""A prior for objects with edges: a smooth Gaussian field, cut at some levels into phases."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.special import ndtri

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem import spaces
from rmhmc_fenics.prior.base import Prior
from rmhmc_fenics.prior.gaussian import GaussianPrior

_SATURATED = 36.0  # widths from an edge, beyond which the logistic function is 0 or 1


class LevelSetPrior(Prior):
    """A Matérn field of deviation 1, whose value says which phase a point is in. Collective.

    The residual gets each phase's share of a point from `fractions`. The search for the MAP point
    starts with soft edges and sharpens them.

    Args:
        Q: The space of the field.
        phases: Two or more names, each with the prior odds of that phase: a positive number, or a
            Function in Q. They follow each other as the field rises, so only neighbours touch.
        correlation_length: About twice the width of a typical object.
        smoothness, modes: As for `GaussianPrior.matern`. A larger ν gives rounder objects.
        width: Of an edge, in the field's deviations. The field changes by about 4 over a
            correlation length, and should change by no more than about 4 widths over a cell.

    Attributes:
        phases: Their names.
        levels: The Functions at which one phase gives way to the next.
    """

    def __init__(
        self,
        Q: fem.FunctionSpace,
        phases: Mapping[str, float | fem.Function],
        correlation_length: ArrayLike,
        smoothness: float | None = None,
        *,
        width: float = 0.1,
        modes: int | None = None,
    ) -> None:
        spaces.require_nodal("Q", Q)
        if not isinstance(phases, Mapping) or len(phases) < 2:
            raise ValueError('phases must be a dict of two or more, such as {"sand": 3, "clay": 1}')
        self.width = checks.positive("width", width)
        sums = np.cumsum([_odds(name, one, Q) for name, one in phases.items()], axis=0)
        self.phases = list(phases)
        self.levels = [spaces.to_function(Q, row, "level") for row in ndtri(sums[:-1] / sums[-1])]
        self._steepness = fem.Constant(Q.mesh, 1 / self.width)
        field = GaussianPrior.matern(Q, 1.0, correlation_length, smoothness, modes=modes)
        super().__init__(field.whitening)

    def fractions(self, u: Any) -> dict[str, Any]:
        """Each phase's share of a point as UFL, given the field. They add up to one."""
        above = [1.0, *(_logistic(self._steepness * (u - level)) for level in self.levels), 0.0]
        return {name: above[i] - above[i + 1] for i, name in enumerate(self.phases)}

    def soften(self, width: float) -> bool:
        self._steepness.value = 1 / max(width, self.width)
        return width > self.width


def _logistic(x: Any) -> Any:
    return 1 / (1 + ufl.exp(-ufl.max_value(x, -_SATURATED)))


def _odds(name: str, given: Any, space: fem.FunctionSpace) -> np.ndarray:
    label = f"phases[{name!r}]"
    if not isinstance(given, fem.Function):
        return np.full(spaces.owned_size(space), checks.positive(label, given))
    values = spaces.parameter_values(label, given, space)
    if anywhere(space.mesh.comm, (values <= 0).any()):
        raise ValueError(f"{label} must be positive everywhere")
    return values

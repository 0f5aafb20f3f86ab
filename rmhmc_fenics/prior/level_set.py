"""A prior for objects with edges: a smooth Gaussian field, cut at some levels into phases."""

import warnings
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.special import ndtri

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem import spaces
from rmhmc_fenics.fem.steepness import Steepness
from rmhmc_fenics.prior.base import Prior
from rmhmc_fenics.prior.gaussian import GaussianPrior

_KEPT = 0.95  # of the deviation; at less, a phase with odds of 1 in 20 loses a sixth of them
_SATURATED = 36.0  # widths below a level, where nothing is left of a phase and exp could overflow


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
        self._steepness = Steepness(Q.mesh, self.width)
        field = GaussianPrior.matern(Q, 1.0, correlation_length, smoothness, modes=modes)
        super().__init__(field.whitening)
        if modes is not None and (std := self._average(spaces.owned(self.std()))) < _KEPT:
            warnings.warn(
                f"With {modes} modes the field's deviation is only {std:.2f}, so rare phases are "
                "rarer than their odds say. Raise `modes`.",
                SamplingWarning,
                stacklevel=2,
            )

    def describe(self) -> dict[str, Any]:
        """Return what tells this prior from others on the same field, as JSON holds it."""
        levels = [self._average(spaces.owned(level)) for level in self.levels]
        return {"phases": list(map(str, self.phases)), "levels": levels, "width": self.width}

    def _average(self, values: np.ndarray) -> float:
        dofs = self.whitening.order.dofs
        return dofs.comm.allreduce(float(values.sum())) / dofs.size

    def fractions(self, u: Any) -> dict[str, Any]:
        """Return each phase's share of a point as UFL, given the field. They add up to one."""
        beyond = (ufl.max_value(self._steepness * (u - one), -_SATURATED) for one in self.levels)
        odds_below = [ufl.exp(-widths) for widths in beyond]
        above = [1 / (1 + odds) for odds in odds_below]
        shares = [odds_below[0] * above[0], *(a - b for a, b in pairwise(above)), above[-1]]
        return dict(zip(self.phases, shares, strict=True))


def same_phases(first: dict[str, Any] | None, second: dict[str, Any] | None) -> bool:
    """Say whether two results of `describe` agree."""
    if first is None or second is None or first["phases"] != second["phases"]:
        return first is second
    numbers = ([one["width"], *one["levels"]] for one in (first, second))
    return np.allclose(next(numbers), next(numbers), 1e-9, 1e-9)


def _odds(name: str, given: Any, space: fem.FunctionSpace) -> np.ndarray:
    label = f"phases[{name!r}]"
    if not isinstance(given, fem.Function):
        return np.full(spaces.owned_size(space), checks.positive(label, given))
    values = spaces.parameter_values(label, given, space)
    if anywhere(space.mesh.comm, (values <= 0).any()):
        raise ValueError(f"{label} must be positive everywhere")
    return values

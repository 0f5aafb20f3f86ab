"""The probability of each phase of a level set."""

import numpy as np
from dolfinx import fem

from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.fem.spaces import owned, require_same_space
from rmhmc_fenics.prior.level_set import LevelSetPrior, same_phases
from rmhmc_fenics.reports.fields import FieldDraws


def phase_probabilities(
    draws: FieldDraws, prior: LevelSetPrior, points: np.ndarray | None, tolerance: float | None
) -> dict[str, fem.Function | np.ndarray]:
    """As `Run.probabilities`."""
    if not isinstance(prior, LevelSetPrior):
        raise TypeError(f"prior must be the field's LevelSetPrior, got {type(prior).__name__}")
    order = draws.order
    label = "The run's space (which load takes as `space`)"
    require_same_space(label, order.space, prior.space)
    if not same_phases(draws.phases, prior.describe()):
        raise ValueError(f"This is not the prior that the run had. Its phases were {draws.phases}.")
    levels = order.to_dofs.apply_transpose(np.array([owned(one) for one in prior.levels]))
    if points is None:
        above = draws.shares_above(levels)
    else:
        matrix = draws.matrix_at(points, tolerance)
        above = draws.shares_above(total(order.layout.comm, levels @ matrix.T), matrix)
    shares = -np.diff(above, axis=0, prepend=1.0, append=0.0) + 0.0
    pairs = zip(prior.phases, shares, strict=True)
    return {n: order.function(p, f"{n}_probability") if points is None else p for n, p in pairs}

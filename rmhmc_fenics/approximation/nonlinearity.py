"""How nonlinear the posterior still is once its leading directions have a moving metric."""

import numpy as np

from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.parallel import free_dropped, total
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.target import Point

_MOST_LIFTED = 128  # directions; each costs two PDE solves in every step
_DRAWS = 3  # each costs a solve per direction, and warm-up's trials correct the estimate
_UNSOLVABLE = 1e6  # a square that stands for an overflow, and rules out leaving it unlifted


def nonlinearity_left(point: Point, metric: Metric, headroom: float) -> np.ndarray:
    """Measure how far the other directions' gradients move at a draw, if r directions are lifted.

    Entry r is for that r. Lengths are in deviations of the Laplace Gaussian, as for the shear.
    """
    target, layout = point.target, metric.layout
    count = metric.whole_rank(min(int(np.sum(headroom * metric.values > 1)), _MOST_LIFTED))
    squares = []
    for draw in RandomStream(0, Purpose.NONLINEARITY).block(layout, _DRAWS if count else 0):
        free_dropped(layout.comm)
        (offset,) = metric.power(-0.5, draw[None])
        try:
            there = target.at(layout.vector(point.position.array_r + offset))
            parts = []
            for rows in layout.batches(count):
                at_map = np.sqrt(metric.values[rows, None]) * metric.vectors[rows]
                turns = metric.power(-0.5, there.pull(metric.readings[rows]).gradients() - at_map)
                parts.append(np.einsum("ij,ij->i", turns, turns))
            squares.append(
                np.nan_to_num(total(layout.comm, np.concatenate(parts)), nan=_UNSOLVABLE)
            )
        except StepError:
            continue
    mean = np.minimum(np.mean(squares, axis=0), _UNSOLVABLE) if squares else np.ones(count)
    return np.sqrt(np.append(np.cumsum(mean[::-1])[::-1], 0.0))

"""How nonlinear the posterior still is once its leading directions have a moving metric."""

import numpy as np

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.parallel import free_dropped, total
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.posterior.spectrum import Spectrum

MOST_LIFTED = 128
_DRAWS = 3
_UNSOLVABLE = 1e6


def nonlinearity_left(
    target: Target, point: Point, spectrum: Spectrum, headroom: float
) -> np.ndarray:
    """Entry r is for r lifted directions: how far the others' gradients move at a Laplace draw.

    Lengths are in deviations of the Laplace Gaussian, as for the shear.
    """
    metric, layout = spectrum.metric, target.layout
    count = spectrum.whole_rank(min(int(np.sum(headroom * metric.values > 1)), MOST_LIFTED))
    squares = []
    for draw in RandomStream(0, Purpose.NONLINEARITY).block(layout, _DRAWS if count else 0):
        free_dropped(layout.comm)
        (offset,) = metric.power(-0.5, draw[None])
        try:
            there = target.at(layout.vector(point.position.array_r + offset))
            parts = []
            for rows in layout.batches(count):
                at_map = np.sqrt(metric.values[rows, None]) * metric.vectors[rows]
                turns = metric.power(-0.5, there.rows(spectrum.readings[rows]).values - at_map)
                parts.append(np.einsum("ij,ij->i", turns, turns))
            squares.append(
                np.nan_to_num(total(layout.comm, np.concatenate(parts)), nan=_UNSOLVABLE)
            )
        except StepError:
            continue
    mean = np.minimum(np.mean(squares, axis=0), _UNSOLVABLE) if squares else np.ones(count)
    return np.sqrt(np.append(np.cumsum(mean[::-1])[::-1], 0.0))

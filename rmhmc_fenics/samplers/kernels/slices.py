"""A short Markov chain on a few scores, by elliptical slice sampling. It needs no tuning."""

import math

import numpy as np

from rmhmc_fenics.approximation.marginal import Marginal, Potential
from rmhmc_fenics.core.random import RandomStream

_DEGREES_OF_FREEDOM = 5  # fewer reach a skewed marginal's tail sooner, but waste more trials
_MOST_SHRINKS = 200  # each about halves the slice, so only a density that is NaN needs them all


def sliced(
    potential: Potential, scores: np.ndarray, guess: Marginal, steps: int, stream: RandomStream
) -> np.ndarray:
    """Take some steps that together are reversible for this potential.

    The ellipses are those of Student's t about the `guess`, as a mixture of Gaussians (Nishihara,
    Murray and Adams 2014). The nearer the guess is, the fewer trials a step takes.
    """
    count, nu = len(scores), _DEGREES_OF_FREEDOM

    def excess(normals: np.ndarray, scores: np.ndarray) -> float:
        return potential(scores) - (nu + count) / 2 * math.log(nu + normals @ normals)

    here = guess.standardised(scores)
    height = excess(here, scores)
    for _ in range(steps):
        scale = math.sqrt((nu + here @ here) / np.square(stream.normal(nu + count)).sum())
        other, ceiling = scale * stream.normal(count), height - math.log1p(-stream.uniform())
        angle = stream.uniform(0, 2 * math.pi)
        low, high = angle - 2 * math.pi, angle
        for _ in range(_MOST_SHRINKS):
            trial = here * math.cos(angle) + other * math.sin(angle)
            if (found := excess(trial, placed := guess.placed(trial))) <= ceiling:
                here, scores, height = trial, placed, found
                break
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = stream.uniform(low, high)
    return scores

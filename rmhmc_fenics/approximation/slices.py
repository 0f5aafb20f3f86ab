"""A short Markov chain on a few scores, by elliptical slice sampling. It needs no tuning."""

import math

import numpy as np

from rmhmc_fenics.approximation.marginal import Marginal, Potential
from rmhmc_fenics.core.random import Purpose, RandomStream

_DEGREES_OF_FREEDOM = 5  # fewer reach a skewed marginal's tail sooner, but waste more trials
_MOST_STEPS = 14  # for one draw; more would cost as much as a trajectory in time does
_LESSONS, _DRAWS_PER_LESSON = 3, 30  # so that a deviation is known to about a tenth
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


def swept(
    potential: Potential, scores: np.ndarray, places: np.ndarray, stream: RandomStream
) -> np.ndarray:
    """Take a step in each of these scores alone, about its prior. A random order is reversible."""
    for place in places[np.argsort(stream.normal(len(places)))]:

        def of_one(own: np.ndarray, others: np.ndarray = scores, place: int = place) -> float:
            return potential(np.where(np.arange(len(others)) == place, own, others))

        own = sliced(of_one, scores[[place]], Marginal.prior(1), 1, stream)
        scores = np.where(np.arange(len(scores)) == place, own, scores)
    return scores


def steps_for(count: int) -> int:
    """Return the steps that about make a new draw of this many scores, given their moments."""
    return min(count * (count + 1) // 2 + 1, _MOST_STEPS)


def with_moments(potential: Potential, peak: np.ndarray) -> Marginal:
    """Return the Gaussian with the marginal's mean and covariance, from a short chain on it.

    A level that the readings do not need has a peak on the edge of a long plateau. A guess that
    takes the plateau in mixes tens of times faster than the Laplace approximation does.
    """
    stream, count, draws = RandomStream(0, Purpose.MARGINAL), len(peak), [peak]
    guess = laplace = Marginal.at(potential, peak)
    for lesson in range(_LESSONS):
        for _ in range(_DRAWS_PER_LESSON):
            if lesson:
                draws.append(sliced(potential, draws[-1], guess, steps_for(count), stream))
            else:
                draws.append(swept(potential, draws[-1], np.arange(count), stream))
        # The Laplace approximation counts for a few draws, and so gives every direction a width.
        squares = len(draws) * np.cov(np.transpose(draws)) + count * laplace.spread @ laplace.spread
        values, vectors = np.linalg.eigh(squares / (len(draws) + count))
        guess = Marginal(np.mean(draws, axis=0), vectors * np.sqrt(values) @ vectors.T)
    return guess

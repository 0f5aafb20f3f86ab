"""What the default sampler records of each draw, so that the evidence can be estimated later."""

import math
from typing import NamedTuple

import numpy as np

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point
from rmhmc_fenics.samplers.markov_chain import MarkovChain


class Bridge(NamedTuple):
    """The nearest mode, and the log ratio of the posterior to the modes' Gaussians.

    That ratio is taken at the draw, and at a draw of the Gaussians, or NaN if none was made.
    """

    mode: int = 0
    log_ratio: float = 0.0
    proposed_log_ratio: float = 0.0


def bridge_statistics(chain: MarkovChain, stream: RandomStream | None) -> Bridge:
    """Given a stream, it also draws from the Gaussians, which takes a PDE solve. Collective."""
    mixture, here, proposed = chain.proposals.mixture, chain.state.point, math.nan

    def log_ratio(point: Point, place: np.ndarray) -> float:
        return -point.joint_potential - mixture.log_density(place, point.target)

    if stream is not None:
        place, target = mixture.draw(here.target, stream)
        position, _ = mixture.modes[0].shear.apply(target.layout.vector(place))
        try:
            proposed = log_ratio(target.at(position), place)
        except StepError:
            proposed = -math.inf
    own = log_ratio(here, chain.state.local.coordinates().array_r)
    return Bridge(chain.tuning.modes[mixture.nearest(here)], own, proposed)

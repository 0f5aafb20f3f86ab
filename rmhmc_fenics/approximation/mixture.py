"""The mixture of the modes' Gaussians, which is all that a set-up hands to the chains."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.guides import Guides
from rmhmc_fenics.approximation.marginal import Marginal
from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.approximation.shear import Shear
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.layout import Block, as_block
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.core.target import Point, Target


class Mixture:
    """The modes' Gaussians with their Laplace weights, the heaviest first. Collective.

    Args:
        searches: The number of searches for other modes that were finished.
        guides: The cheap models that proposals may follow.
    """

    def __init__(
        self, modes: Sequence[LocalGaussian], searches: int = 0, guides: Guides | None = None
    ) -> None:
        self.modes, self.searches, self.guides = list(modes), searches, guides or Guides()
        weights = np.array([mode.log_weight for mode in modes])
        self.log_weights = weights - logsumexp(weights) if len(weights) > 1 else np.zeros(1)

    def nearest(self, point: Point) -> int:
        """Return the mode whose Gaussian is most likely to have drawn a point."""
        if len(self.modes) == 1:
            return 0
        return int(np.argmax(self._terms(point.position.array_r, point.target)))

    def log_density(self, place: np.ndarray, target: Target) -> float:
        """Return the log density of a place and a target's scores, without the powers of 2π."""
        return float(np.logaddexp.reduce(self._terms(place, target)))

    def draw(self, target: Target, stream: RandomStream) -> tuple[np.ndarray, Target]:
        """Draw a place and scores. The scores are returned as the target at them."""
        index = np.searchsorted(np.cumsum(np.exp(self.log_weights))[:-1], stream.uniform())
        (normals,) = stream.block(target.layout)
        return self.modes[index].placed(normals, stream.normal(len(target.scores)), target)

    def snapshot(self) -> Snapshot:
        """Return what `restored` needs."""
        state = _snapshot(self.modes[0], others=len(self.modes) - 1)
        for index, mode in enumerate(self.modes[1:], 1):
            state.add(f"mode-{index}", _snapshot(mode))
        if self.guides.each:
            state.add("guides", self.guides.snapshot())
        return state

    @classmethod
    def restored(cls, target: Target, state: Snapshot) -> "Mixture":
        """Rebuild a mixture. With hyperparameters, each mode is solved for and linearised again."""
        others = range(1, 1 + state.record(_StoredMode).others)
        parts = [state, *(state.part(f"mode-{index}") for index in others)]
        guides = Guides.restored(state.part("guides"), target)
        return cls([_restored(target, part) for part in parts], guides=guides)

    def _terms(self, place: np.ndarray, target: Target) -> np.ndarray:
        terms = np.full(len(self.modes), -math.inf)
        for index, mode in enumerate(self.modes):
            with suppress(StepError):
                terms[index] = self.log_weights[index] + mode.log_density(place, target)
        return np.where(np.isnan(terms), -math.inf, terms)


@dataclass(frozen=True)
class _StoredMode:
    """What a checkpoint holds of a mode besides its metric and its shear.

    Format 1 has the first two fields only. The last two are there if the chains need them.
    """

    centre: Block
    trouble: str
    log_weight: float = 0.0
    rtol: float = 0.0
    nonlinearity: np.ndarray = field(default_factory=lambda: np.zeros(1))
    others: int = 0
    level_scores: np.ndarray | None = None
    jacobian: np.ndarray | None = None


def _snapshot(mode: LocalGaussian, others: int = 0) -> Snapshot:
    facts = mode.trouble, mode.log_weight, mode.rtol, mode.nonlinearity, others
    own = _StoredMode(as_block(mode.centre), *facts)
    if mode.conditionals:
        own = replace(own, level_scores=mode.scores, jacobian=mode.jacobian)
    shear, marginal = (
        mode.shear if len(mode.shear.tensor) else None,
        mode.conditionals and mode.marginal,
    )
    return Snapshot.of(own, mode.metric, shear, marginal)


def _restored(target: Target, state: Snapshot) -> LocalGaussian:
    own, layout = state.record(_StoredMode), target.layout
    centre, metric = layout.vector(own.centre[0]), state.record(Metric, layout=layout)
    if own.level_scores is None:
        mode = LocalGaussian.of(centre, metric, np.zeros_like(target.scores))
    else:
        target = target.given(own.level_scores)
        marginal = state.record(Marginal) if "score_centre" in state.shared else None
        mode = LocalGaussian.at(target.at(centre), metric, own.jacobian)
        mode = mode.with_marginal(target, marginal)
    if "shear_tensor" in state.shared:
        mode = replace(mode, shear=state.record(Shear, layout=layout))
    mode = replace(mode, trouble=own.trouble, log_weight=own.log_weight, rtol=own.rtol)
    return replace(mode, nonlinearity=own.nonlinearity)

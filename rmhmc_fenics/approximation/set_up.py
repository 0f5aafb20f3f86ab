"""The steps of the set-up, which is the work before any chain starts."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from rmhmc_fenics.approximation import guide_set_up, peak
from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.guides import Guides
from rmhmc_fenics.approximation.marginal import Marginal, marginal_potential
from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.approximation.mixture import Mixture
from rmhmc_fenics.approximation.shear import fitted_shear
from rmhmc_fenics.approximation.slices import with_moments
from rmhmc_fenics.approximation.spectrum import MetricRecipe
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.layout import Block, as_block
from rmhmc_fenics.core.options import Options
from rmhmc_fenics.core.parallel import free_dropped, total
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.snapshot import Memo
from rmhmc_fenics.core.target import Point

_LAST_STEP_IF_LARGE = 0.05  # deviations; a nearer centre would not lengthen a trajectory's steps
_MOST_LIFTED = 128  # directions; each costs two PDE solves in every step
_DRAWS = 3  # each costs a solve per direction, and warm-up's trials correct the estimate
_UNSOLVABLE = 1e6  # a square that stands for an overflow, and rules out leaving it unlifted


@dataclass(frozen=True)
class _Peak:
    position: Block
    level_scores: np.ndarray
    trouble: str
    log_spreads: float
    headroom: float
    rtol: float


@dataclass(frozen=True)
class _Nonlinearity:
    left: np.ndarray


@dataclass(frozen=True)
class SetUp:
    """The steps from which a sampler's recipe builds its approximation. All are collective.

    Attributes:
        start: Where the search for the MAP point starts, which is the prior's mean for the first.
        metric: The metric to build there. Without one, the Gaussian is the prior.
        memo: Each long piece of work goes through it, so that a kill loses one at most.
        part: It begins the name of each piece.
        is_near: Whether `start` is already near a peak, so that no guide or soft edge need lead.
    """

    start: Point
    metric: MetricRecipe | None
    options: Options
    memo: Memo = field(default_factory=Memo)
    part: str = ""
    is_near: bool = False

    def one_mode(self) -> Mixture:
        """Approximate the posterior by one Gaussian, with a shear if the options ask for it."""
        if self.metric is None:  # so guides are neither corrected nor measured before warm-up
            each = {one.name: one for one in self.start.target.cheap_pdes}
            guides = Guides(dict(each), dict.fromkeys(each, 0.0))
            return Mixture([LocalGaussian.prior(self.start.target)], guides=guides)
        gaussian, point = self.laplace()
        guides = guide_set_up.corrected(gaussian, point, self.memo).hopeful()
        return Mixture([self.straightened(gaussian, guides.steering(point))], guides=guides)

    def laplace(self) -> tuple[LocalGaussian, Point]:
        """Find the MAP point, and return the Laplace approximation and the point there."""
        found, target = self.memo(f"{self.part}MAP point", _Peak, self._peak), self.start.target
        point = target.given(found.level_scores).at(target.layout.vector(found.position[0]))
        assert self.metric is not None
        with peak.blaming(self.start):
            build = partial(self.metric.build, point.loosened(found.rtol), found.headroom)
            metric = self.memo(f"{self.part}metric", Metric, build)
            gaussian = LocalGaussian.at(point, metric)
        if gaussian.conditionals:
            potential = marginal_potential(gaussian.conditionals, point.target)
            fit = partial(with_moments, potential, gaussian.scores)
            gaussian = replace(gaussian, marginal=self.memo(f"{self.part}marginal", Marginal, fit))
        log_weight = found.log_spreads - point.joint_potential - metric.log_determinant() / 2
        gaussian = replace(gaussian, trouble=found.trouble, headroom=found.headroom)
        return replace(gaussian, log_weight=log_weight, rtol=found.rtol), point

    def measured(self, gaussian: LocalGaussian, point: Point) -> LocalGaussian:
        """Add the nonlinearity that each number of lifted directions would leave."""

        def measure() -> _Nonlinearity:
            with np.errstate(all="ignore"):
                loose = point.loosened(gaussian.rtol)
                return _Nonlinearity(nonlinearity_left(loose, gaussian.metric, gaussian.headroom))

        found = self.memo(f"{self.part}nonlinearity", _Nonlinearity, measure)
        return replace(gaussian, nonlinearity=found.left)

    def straightened(self, gaussian: LocalGaussian, point: Point) -> LocalGaussian:
        """Add a shear, if the options ask for one and it helps. `point` is at the centre."""
        if not self.options.straightens:
            return gaussian
        loose = point.loosened(gaussian.rtol)
        return replace(
            gaussian, shear=fitted_shear(loose, gaussian.metric, self.options, self.memo)
        )

    def _peak(self) -> _Peak:
        tolerance = _LAST_STEP_IF_LARGE if self.start.target.is_large else peak.LAST_STEP
        softest = 0.0 if self.is_near else peak.SOFTEST
        near = None if self.is_near else guide_set_up.first_search(self.start)
        search, gaussian = peak.find_peak(self.start, tolerance, softest=softest, near=near)
        if near is not None and not search.converged:
            search, gaussian = peak.find_peak(self.start, tolerance)
        return _Peak(
            as_block(gaussian.centre),
            gaussian.scores,
            "" if search.converged else search.message,
            gaussian.marginal.log_volume,
            gaussian.headroom,
            search.point.target.loose_rtol(search.point) if search.converged else 0.0,
        )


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

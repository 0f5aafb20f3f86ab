"""The steps of the set-up, which is the work before any chain starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rmhmc_fenics.approximation import peak
from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.metric import Metric, StoredMetric
from rmhmc_fenics.approximation.mixture import Mixture
from rmhmc_fenics.approximation.nonlinearity import nonlinearity_left
from rmhmc_fenics.approximation.shear_fit import fitted_shear
from rmhmc_fenics.approximation.spectrum import MetricRecipe
from rmhmc_fenics.core.layout import Block, as_block
from rmhmc_fenics.core.options import Options
from rmhmc_fenics.core.snapshot import Memo, Snapshot, remembered, unsaved
from rmhmc_fenics.core.target import Point

_LAST_STEP_IF_LARGE = 0.05  # deviations; a nearer centre would not lengthen a trajectory's steps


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
        softest: The width from which the edges of level sets are sharpened.
    """

    start: Point
    metric: MetricRecipe | None
    options: Options
    memo: Memo = unsaved
    softest: float = peak.SOFTEST

    def one_mode(self) -> Mixture:
        """Approximate the posterior by one Gaussian, with a shear if the options ask for it."""
        if self.metric is None:
            start = self.start
            metric = Metric.identity(start.target.layout, len(start.residual))
            return Mixture([LocalGaussian.of(start.position, metric, start.target.scores)])
        gaussian, point = self.laplace()
        return Mixture([self.straightened(gaussian, point)])

    def laplace(self) -> tuple[LocalGaussian, Point]:
        """Find the MAP point, and return the Laplace approximation and the point there."""
        found, target = remembered(self.memo, "MAP point", _Peak, self._peak), self.start.target
        point = target.given(found.level_scores).at(target.layout.vector(found.position[0]))

        def build() -> StoredMetric:
            assert self.metric is not None
            return StoredMetric.of(self.metric.build(point.loosened(found.rtol), found.headroom))

        with peak.blaming(self.start):
            metric = remembered(self.memo, "metric", StoredMetric, build).metric(target.layout)
            gaussian = LocalGaussian.at(point, metric)
        log_weight = found.log_spreads - point.joint_potential - metric.log_determinant() / 2
        gaussian = replace(gaussian, trouble=found.trouble, headroom=found.headroom)
        return replace(gaussian, log_weight=log_weight, rtol=found.rtol), point

    def measured(self, gaussian: LocalGaussian, point: Point) -> LocalGaussian:
        """Add the nonlinearity that each number of lifted directions would leave."""

        def measure() -> _Nonlinearity:
            with np.errstate(all="ignore"):
                loose = point.loosened(gaussian.rtol)
                return _Nonlinearity(nonlinearity_left(loose, gaussian.metric, gaussian.headroom))

        found = remembered(self.memo, "nonlinearity", _Nonlinearity, measure)
        return replace(gaussian, nonlinearity=found.left)

    def straightened(self, gaussian: LocalGaussian, point: Point) -> LocalGaussian:
        """Add a shear, if the options ask for one and it helps. `point` is at the centre."""
        if not self.options.straightens:
            return gaussian
        loose = point.loosened(gaussian.rtol)
        return replace(
            gaussian, shear=fitted_shear(loose, gaussian.metric, self.options, self.memo)
        )

    def elsewhere(self, start: Point, part: str) -> "SetUp":
        """Return the set-up of another mode, from a start near it. `part` names its pieces."""

        def memo(name: str, work: Callable[[], Snapshot]) -> Snapshot:
            return self.memo(f"{part}, {name}", work)

        return replace(self, start=start, memo=memo, softest=0.0)

    def _peak(self) -> _Peak:
        tolerance = _LAST_STEP_IF_LARGE if self.start.target.is_large else peak.LAST_STEP
        search, gaussian = peak.find_peak(self.start, tolerance, softest=self.softest)
        return _Peak(
            as_block(gaussian.centre),
            gaussian.scores,
            "" if search.converged else search.message,
            float(np.log(gaussian.score_spreads).sum()),
            gaussian.headroom,
            search.point.target.loose_rtol(search.point) if search.converged else 0.0,
        )

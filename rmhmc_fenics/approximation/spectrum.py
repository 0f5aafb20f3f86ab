"""Eigenpairs of the prior-preconditioned Fisher matrix JᵀJ, or of the Hessian, at a point."""

from dataclasses import dataclass, replace

import numpy as np

from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.core import checks
from rmhmc_fenics.core.layout import Block, Layout
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.target import Point

_DENSE_HESSIAN_UP_TO = 5000  # unknowns; the matrix then takes 200 MB on every rank
_EXACT_UP_TO = 320  # readings or unknowns; a sketch of five batches takes as many solves
_PROBES_AT_ONCE = 32  # their 496 pairs estimate what the sketch still misses
_MOST_PROBES = 512  # each is a stored vector, and is in every product with the metric
_NEGLIGIBLE = 0.04  # an eigenvalue that changes its direction's deviation by 2%
_KEEP_ALL_UP_TO = 200  # unknowns; so small a metric costs nothing, and warm-up can refit it all


@dataclass(frozen=True)
class MetricRecipe:
    """Which constant metric to build. `Laplace` describes the fields."""

    kind: str = "low_rank"
    rank: int | None = None
    oversampling: int = 0
    passes: int = 1

    def __post_init__(self) -> None:
        checks.one_of("metric", self.kind, ("low_rank", "fisher", "hessian"))
        if self.rank is not None:
            checks.count("rank", self.rank)
        checks.count("oversampling", self.oversampling, least=0)
        checks.count("passes", self.passes)

    def check_size(self, size: int) -> None:
        """Refuse a problem that is too large for a dense matrix."""
        if self.kind == "hessian" and size > _DENSE_HESSIAN_UP_TO:
            raise ValueError(
                f"metric='hessian' is a dense matrix, too large at {size} parameters (the limit "
                f"is {_DENSE_HESSIAN_UP_TO}). Use metric='low_rank'."
            )

    def most_pairs(self, size: int, readings: int) -> int:
        """Return the most vectors that are held while the metric is built."""
        if self.kind == "hessian":
            return size
        probes = _MOST_PROBES if self.rank is None else 2 * (self.rank + self.oversampling)
        return min(size, readings, probes if self.kind == "low_rank" else size)

    def build(self, point: Point, headroom: float = 1.0) -> Metric:
        """Build the metric at a point, with the pairs that matter if they grow `headroom` times."""
        self.check_size(point.target.layout.size)
        if self.kind == "hessian":
            return _hessian(point)
        if self.kind == "fisher":
            return exact_fisher(point)
        if self.rank is None:
            return _fisher_as_far_as_it_matters(point, headroom)
        probes = self.rank + self.oversampling
        if _full_rank(point) <= 2 * probes * self.passes:  # no dearer than the sketch
            return exact_fisher(point).leading(self.rank)
        return _sketched_fisher(point, probes, self.passes).leading(self.rank)


def exact_fisher(point: Point) -> Metric:
    """Build the Fisher metric with a solve for each reading or each unknown, if those are fewer."""
    layout, count = point.target.layout, len(point.residual)
    if count <= layout.size:
        return _of_rows(layout, _gradients(point, np.eye(count)))
    columns = point.push(layout.identity())
    readings = _orthonormal(layout, columns)
    return _of_rows(layout, layout.local(readings @ columns.T), readings)


def _full_rank(point: Point) -> int:
    return min(point.target.layout.size, len(point.residual))


def _gradients(point: Point, weights: np.ndarray) -> Block:
    return point.target.layout.in_batches(lambda some: point.pull(some).gradients(), weights)


def _of_rows(layout: Layout, rows: Block, readings: np.ndarray | None = None) -> Metric:
    left, singular, right = layout.svd(rows)
    return Metric(layout, singular**2, right, left.T if readings is None else left.T @ readings)


def _orthonormal(layout: Layout, rows: np.ndarray) -> np.ndarray:
    return on_root(layout.comm, lambda: np.linalg.qr(rows.T).Q.T)


def _sketched_fisher(point: Point, probes: int, passes: int) -> Metric:
    """Use the randomised method, at two solves per probe and pass.

    One pass gives the Nyström approximation HΩ(ΩᵀHΩ)⁻¹ΩᵀH, which is never indefinite.
    """
    layout = point.target.layout
    directions = RandomStream(0, Purpose.PROBES).block(layout, probes)
    for _ in range(passes):
        readings = _orthonormal(layout, layout.in_batches(point.push, directions))
        metric = _of_rows(layout, _gradients(point, readings), readings)
        directions = metric.vectors
    return replace(metric, missed=metric.values[-1])


def _fisher_as_far_as_it_matters(point: Point, headroom: float) -> Metric:
    is_small = _full_rank(point) <= _EXACT_UP_TO
    metric = exact_fisher(point) if is_small else _grown_sketch(point, headroom)
    if metric.layout.size <= _KEEP_ALL_UP_TO:
        return metric
    return metric.leading(max(1, int(np.sum(metric.values > _NEGLIGIBLE / headroom))))


def _grown_sketch(point: Point, headroom: float) -> Metric:
    """Add probes until what they miss is small beside the prior."""
    layout, stream = point.target.layout, RandomStream(0, Purpose.PROBES)
    readings, missed = np.empty((0, len(point.residual))), np.inf
    while missed >= 0.5 / headroom and len(readings) < min(_MOST_PROBES, _full_rank(point)):
        images = layout.in_batches(point.push, stream.block(layout, _PROBES_AT_ONCE))
        unseen = images - images @ readings.T @ readings
        # The mean square of these products is the sum of the missed eigenvalues' squares.
        products = (unseen @ unseen.T)[np.triu_indices(_PROBES_AT_ONCE, 1)]
        missed = layout.comm.bcast(float(np.sqrt(np.mean(products**2))))
        readings = _orthonormal(layout, np.vstack([readings, images]))
    metric = _of_rows(layout, _gradients(point, readings), readings)
    return metric if len(readings) >= _full_rank(point) else replace(metric, missed=missed)


def _hessian(point: Point) -> Metric:
    layout, rtol = point.target.layout, point.target.fidelity.rtol
    matrix = layout.gather(np.array([point.misfit.hessian(x, rtol) for x in layout.identity()]))
    values, vectors = on_root(layout.comm, lambda: np.linalg.eigh((matrix + matrix.T) / 2))
    if values[0] <= -1:
        raise ValueError(
            f"The full Hessian is not positive definite here (its lowest eigenvalue, relative to "
            f"the prior, is {1 + values[0]:.3g}): the point is no minimum. Use metric='fisher'."
        )
    readings = np.empty((0, len(point.residual)))
    return Metric(layout, values[::-1].copy(), layout.local(vectors.T[::-1]).copy(), readings)

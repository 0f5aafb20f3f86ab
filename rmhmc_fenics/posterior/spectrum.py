"""Eigenpairs of the prior-preconditioned Fisher matrix JᵀJ, or of the Hessian, at a point."""

from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.layout import Block, Layout
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.posterior.metric import Metric
from rmhmc_fenics.posterior.protocol import Point

_DENSE_HESSIAN_UP_TO = 5000
_EXACT_UP_TO = 320
_PROBES_AT_ONCE = 32
_MOST_PROBES = 512
_NEGLIGIBLE = 0.04
_KEEP_ALL_UP_TO = 200
_REPEATED = 1e-6


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues, falling, and eigenvectors.

    Attributes:
        metric: The identity plus these pairs.
        readings: For JᵀJ, the combination of readings that informs each eigenvector.
        missed: An estimate of the largest eigenvalue that was left out.
    """

    metric: Metric
    readings: np.ndarray
    missed: float = 0.0

    def whole_rank(self, rank: int) -> int:
        """The rank that keeps a repeated eigenvalue whole, since its basis is arbitrary."""
        values = self.metric.values
        if not 0 < rank < len(values):
            return rank
        return rank + int(np.sum(values[rank:] > values[rank - 1] * (1 - _REPEATED)))

    def leading(self, rank: int) -> "Spectrum":
        """The first pairs."""
        values = self.metric.values
        if rank >= len(values):
            return self
        rank = self.whole_rank(rank)
        metric = Metric(self.metric.layout, values[:rank], self.metric.vectors[:rank].copy())
        return Spectrum(metric, self.readings[:rank], max([self.missed, *values[rank : rank + 1]]))

    def snapshot(self) -> Snapshot:
        """What `restored` needs."""
        shared = {"readings": self.readings, "eigenvalues": self.metric.values}
        return Snapshot(
            {"missed": float(self.missed)}, shared, {"eigenvectors": self.metric.vectors}
        )

    @classmethod
    def restored(cls, layout: Layout, state: Snapshot) -> "Spectrum":
        """The spectrum that gave this snapshot."""
        arrays = state.arrays()
        metric = Metric(layout, arrays["eigenvalues"], arrays["eigenvectors"])
        return cls(metric, arrays["readings"], state.facts["missed"])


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
        """The most vectors that building it holds."""
        if self.kind == "hessian":
            return size
        probes = _MOST_PROBES if self.rank is None else 2 * (self.rank + self.oversampling)
        return min(size, readings, probes if self.kind == "low_rank" else size)

    def build(self, layout: Layout, point: Point, headroom: float = 1.0) -> Spectrum:
        """The spectrum at a point, with the pairs that matter if they grow `headroom` times."""
        self.check_size(layout.size)
        if self.kind == "hessian":
            return _hessian(layout, point)
        if self.kind == "fisher":
            return exact_fisher(layout, point)
        if self.rank is None:
            return _fisher_as_far_as_it_matters(layout, point, headroom)
        probes = self.rank + self.oversampling
        if min(layout.size, len(point.residual)) <= 2 * probes * self.passes:
            return exact_fisher(layout, point).leading(self.rank)  # no dearer than the sketch
        return _sketched_fisher(layout, point, probes, self.passes).leading(self.rank)


def exact_fisher(layout: Layout, point: Point) -> Spectrum:
    """From the whole Jacobian, at one solve per reading or per parameter, whichever are fewer."""
    count = len(point.residual)
    if count <= layout.size:
        return _of_rows(layout, _gradients(layout, point, np.eye(count)))
    columns = point.push(layout.identity())
    readings = _orthonormal(layout, columns)
    return _of_rows(layout, layout.local(readings @ columns.T), readings)


def _gradients(layout: Layout, point: Point, weights: np.ndarray) -> Block:
    return layout.in_batches(lambda some: point.rows(some).values, weights)


def _of_rows(
    layout: Layout, rows: Block, readings: np.ndarray | None = None, missed: float = 0.0
) -> Spectrum:
    left, singular, right = layout.svd(rows)
    combinations = left.T if readings is None else left.T @ readings
    return Spectrum(Metric(layout, singular**2, right), combinations, missed)


def _orthonormal(layout: Layout, rows: np.ndarray) -> np.ndarray:
    return on_root(layout.comm, lambda: np.linalg.qr(rows.T).Q.T)


def _sketched_fisher(layout: Layout, point: Point, probes: int, passes: int) -> Spectrum:
    """The randomised method, at two solves per probe and pass.

    One pass gives the Nyström approximation HΩ(ΩᵀHΩ)⁻¹ΩᵀH, which is never indefinite.
    """
    directions = RandomStream(0, Purpose.PROBES).block(layout, probes)
    for _ in range(passes):
        readings = _orthonormal(layout, layout.in_batches(point.push, directions))
        spectrum = _of_rows(layout, _gradients(layout, point, readings), readings)
        directions = spectrum.metric.vectors
    return Spectrum(spectrum.metric, spectrum.readings, spectrum.metric.values[-1])


def _fisher_as_far_as_it_matters(layout: Layout, point: Point, headroom: float) -> Spectrum:
    if min(layout.size, len(point.residual)) <= _EXACT_UP_TO:
        spectrum = exact_fisher(layout, point)
    else:
        spectrum = _grown_sketch(layout, point, headroom)
    if layout.size <= _KEEP_ALL_UP_TO:
        return spectrum
    return spectrum.leading(max(1, int(np.sum(spectrum.metric.values > _NEGLIGIBLE / headroom))))


def _grown_sketch(layout: Layout, point: Point, headroom: float) -> Spectrum:
    """Add probes until what they miss is small beside the prior."""
    stream = RandomStream(0, Purpose.PROBES)
    readings = np.empty((0, len(point.residual)))
    while True:
        images = layout.in_batches(point.push, stream.block(layout, _PROBES_AT_ONCE))
        unseen = images - images @ readings.T @ readings
        # The mean square of these products is the sum of the missed eigenvalues' squares.
        products = (unseen @ unseen.T)[np.triu_indices(_PROBES_AT_ONCE, 1)]
        missed = layout.comm.bcast(float(np.sqrt(np.mean(products**2))))
        readings = _orthonormal(layout, np.vstack([readings, images]))
        if missed < 0.5 / headroom or len(readings) >= min(
            _MOST_PROBES, layout.size, len(point.residual)
        ):
            whole = len(readings) >= min(layout.size, len(point.residual))
            return _of_rows(
                layout, _gradients(layout, point, readings), readings, 0.0 if whole else missed
            )


def _hessian(layout: Layout, point: Point) -> Spectrum:
    matrix = layout.gather(np.array([point.hessian(unit) for unit in layout.identity()]))
    values, vectors = on_root(layout.comm, lambda: np.linalg.eigh((matrix + matrix.T) / 2))
    if values[0] <= -1:
        raise ValueError(
            f"The full Hessian is not positive definite here (its lowest eigenvalue, relative to "
            f"the prior, is {1 + values[0]:.3g}): the point is no minimum. Use metric='fisher'."
        )
    metric = Metric(layout, values[::-1].copy(), layout.local(vectors.T[::-1]).copy())
    return Spectrum(metric, np.empty((0, len(point.residual))))

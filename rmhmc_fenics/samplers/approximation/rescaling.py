"""How the Laplace Gaussian narrows and shifts when the noise levels change."""

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.layout import Block, as_block
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.model.readings.data import Levels
from rmhmc_fenics.posterior.metric import Gaussian, MassMatrix, Metric
from rmhmc_fenics.samplers.approximation.setup import Setup


class Rescaling:
    """The affine map T from the Gaussian at the set-up's levels to that at others. Collective.

    It is exact for a linear problem with one inferred level. Otherwise it only shapes proposals.
    Without an inferred level it is the identity, and costs nothing.
    """

    def __init__(self, setup: Setup, levels: Levels) -> None:
        self._centre, self._metric = setup.gaussian.centre.array_r, setup.gaussian.metric
        self._scale = np.sqrt(1 + self._metric.values)
        self._stages: list[tuple[np.ndarray, np.ndarray]] = []
        self._shift, self.log_determinant = np.zeros_like(self._scale), 0.0
        if (linearised := setup.linearised) is None:
            return
        for index in linearised.data.inferred:
            one = linearised.sets[index]
            weight = one.weights(levels.widths[index])
            precisions = one.precisions(weight)
            self._stages.append((one.directions, precisions**-0.5))
            pull = (weight - 1) * np.sqrt(one.leverages) * one.explained
            self._shift -= pull / precisions @ one.directions / self._scale
            self.log_determinant -= float(np.log(precisions).sum()) / 2

    def apply(self, point: np.ndarray) -> np.ndarray:
        """T."""
        if not self._stages:
            return point
        return self.linear(point - self._centre) + self._moved_centre()

    def undo(self, point: np.ndarray) -> np.ndarray:
        """T⁻¹."""
        if not self._stages:
            return point
        return self.linear(point - self._moved_centre(), inverse=True) + self._centre

    def linear(self, rows: np.ndarray, *, inverse: bool = False, transpose: bool = False) -> Block:
        """Its linear part, applied to a vector or to rows."""
        if not self._stages:
            return rows
        before = self._metric.layout.inner(rows, self._metric.vectors)
        scale = 1 / self._scale if transpose else self._scale
        along = before * scale
        for directions, factors in self._stages[:: -1 if inverse != transpose else 1]:
            gains = (1 / factors if inverse else factors) - 1
            along = along + (along @ directions.T * gains) @ directions
        return rows + (along / scale - before) @ self._metric.vectors

    def image(self, gaussian: Gaussian[Metric]) -> Gaussian[MassMatrix]:
        """What it makes of a Gaussian."""
        if not self._stages:
            return Gaussian(gaussian.centre, gaussian.metric)
        centre = self._metric.layout.vector(self.apply(gaussian.centre.array_r))
        return Gaussian(centre, _Rescaled(gaussian.metric, self))

    def _moved_centre(self) -> np.ndarray:
        return self._centre + self._shift @ self._metric.vectors


class _Rescaled:
    """See `MassMatrix`."""

    def __init__(self, metric: Metric, rescaling: Rescaling) -> None:
        self._metric, self._map, self._vector = metric, rescaling.linear, metric.layout.vector

    def solve(self, block: Block) -> Block:
        return self._map(self._metric.solve(self._map(block, transpose=True)))

    def velocity(self, stream: RandomStream) -> PETSc.Vec:
        return self._vector(self._map(as_block(self._metric.velocity(stream)))[0])

    def square(self, vector: PETSc.Vec) -> float:
        return self._metric.square(self._vector(self._map(vector.array_r, inverse=True)))

"""How a local Gaussian narrows and shifts when the noise's hyperparameters change."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from rmhmc_fenics.approximation.marginal import LinearisedSet
from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.core.layout import Block


@dataclass(frozen=True)
class Rescaling:
    """The affine map T from a Laplace Gaussian to that at other noise widths. Collective.

    It is exact for a linear problem with one inferred level, and otherwise only shapes proposals.

    Attributes:
        centre, metric: Those of the Laplace Gaussian.
        sets: The sets of readings whose noise has hyperparameters, by their numbers.
        stages: For each set, the directions that T scales, and the factors. At first T is I.
        shift: The centre's move, along the metric's vectors.
    """

    centre: np.ndarray
    metric: Metric
    sets: Mapping[int, LinearisedSet] = field(default_factory=dict)
    stages: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    shift: np.ndarray | None = None
    log_determinant: float = 0.0

    def to(self, widths: np.ndarray) -> "Rescaling":
        """Return the map to these widths of all sets."""
        scale = np.sqrt(1 + self.metric.values)
        stages, shift, log_determinant = [], np.zeros_like(scale), 0.0
        for index, one in self.sets.items():
            weight, (_, leverages, directions) = one.weights(widths[index]), one.factors
            precisions = one.precisions(weight)
            stages.append((directions, precisions**-0.5))
            pull = (weight - 1) * np.sqrt(leverages) * one.explained
            shift -= pull / precisions @ directions / scale
            log_determinant -= float(np.log(precisions).sum()) / 2
        return replace(self, stages=tuple(stages), shift=shift, log_determinant=log_determinant)

    def apply(self, point: np.ndarray) -> np.ndarray:
        """Apply T."""
        return self.linear(point - self.centre) + self._moved_centre() if self.stages else point

    def undo(self, point: np.ndarray) -> np.ndarray:
        """Apply T⁻¹."""
        if not self.stages:
            return point
        return self.linear(point - self._moved_centre(), inverse=True) + self.centre

    def linear(self, rows: np.ndarray, *, inverse: bool = False, transpose: bool = False) -> Block:
        """Apply T's linear part to a vector, or to rows."""
        if not self.stages:
            return rows
        before = self.metric.components(rows)
        scale = np.sqrt(1 + self.metric.values) ** (-1 if transpose else 1)
        along = before * scale
        for directions, factors in self.stages[:: -1 if inverse != transpose else 1]:
            gains = (1 / factors if inverse else factors) - 1
            along = along + (along @ directions.T * gains) @ directions
        return rows + (along / scale - before) @ self.metric.vectors

    def _moved_centre(self) -> np.ndarray:
        return self.centre + self.shift @ self.metric.vectors

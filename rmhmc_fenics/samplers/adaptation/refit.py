"""The adapter that fits the Gaussian to warm-up's draws, as a MAP point need not be typical."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.samplers.adaptation.adapter import Adapter, Notes
from rmhmc_fenics.samplers.kernels.kernel import Move
from rmhmc_fenics.samplers.kernels.trajectories import TrajectoryMove
from rmhmc_fenics.samplers.tuning import Refit, Stage, Tuning

# The present metric counts as this many draws per dimension.
_PRIOR_WEIGHT = 0.2
# Changes by less than this logarithm are taken for noise, and larger ones are shrunk by it.
_NOISE = 0.5


class _Draw(NamedTuple):
    """The components of a draw, and of the potential's gradient, along the metric's vectors."""

    positions: Any
    gradients: Any


class GaussianRefit(Adapter):
    """Moves the centre to the draws' mean, and refits the metric within the span of its vectors."""

    def observe(self, move: Move, stage: Stage, tuning: Tuning, notes: Notes) -> Tuning:
        if not (stage.window.refits and isinstance(move, TrajectoryMove) and move.is_typical):
            return tuning
        local, gaussian = move.state.local, move.state.gaussian
        try:
            gradient = gaussian.rescaling.linear(local.potential_gradient(), transpose=True)
        except StepError:  # PCN has come here without one
            return tuning
        pair = np.array([gaussian.rescaling.inverse().apply(local.coordinates().array_r), gradient])
        notes.sums = notes.sums + pair
        notes.add(_Draw(*gaussian.metric.components(pair)))
        return tuning

    def apply(self, stage: Stage, tuning: Tuning, notes: Notes, chains: list[Tuning]) -> Tuning:
        if (draws := notes.stacked(_Draw)) is None:
            return tuning
        metric, last = self.mixture.modes[0].without_leading(tuning.lifted).metric, tuning.refit
        old = (last or metric).values
        values, turn = on_root(metric.layout.comm, lambda: _refitted(old, *draws))
        rotation = np.ascontiguousarray(turn if last is None else turn @ last.rotation)
        # The gradient's mean is zero, so it serves as a control variate. The plain mean of the
        # draws would carry an error that grows with the number of parameters.
        position, gradient = notes.sums[:, None] / len(draws.positions)
        centre = position - replace(metric, values=values, rotation=rotation).power(-1.0, gradient)
        return replace(tuning, refit=Refit(centre, values, rotation))


def _refitted(
    values: np.ndarray, positions: np.ndarray, gradients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return new eigenvalues, and the rotation that gives the new vectors from the old.

    The new metric is the geometric mean of the draws' precision and the gradients' covariance. For
    a Gaussian, the sampling errors of the two cancel. For a wall beside a plateau, it lies between
    the wall's stiffness and the plateau's width.
    """
    scale = np.sqrt(1 + values)
    root = _function_of(_covariance(positions * scale), np.sqrt)
    middle = _function_of(root @ _covariance(gradients / scale) @ root, np.sqrt)
    change = _function_of(np.linalg.solve(root, np.linalg.solve(root, middle).T), _denoised)
    new, vectors = np.linalg.eigh(scale[:, None] * change * scale)
    return np.maximum(new, 1e-6) - 1, vectors.T


def _covariance(rows: np.ndarray) -> np.ndarray:
    rows = rows - rows.mean(axis=0)
    weight = 1 + _PRIOR_WEIGHT * rows.shape[1]
    return (rows.T @ rows + weight * np.eye(rows.shape[1])) / (len(rows) + weight)


def _denoised(factors: np.ndarray) -> np.ndarray:
    logs = np.log(factors)
    return np.exp(logs - np.clip(logs, -_NOISE, _NOISE))


def _function_of(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(np.maximum(values, 1e-12)) @ vectors.T

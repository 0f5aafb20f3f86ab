"""Refitting the metric to warm-up's draws, for posteriors whose MAP point is not typical."""

from collections.abc import Callable

import numpy as np

# The present metric counts as this many draws per dimension.
_PRIOR_WEIGHT = 0.2
# Changes by less than this logarithm are taken for noise, and larger ones are shrunk by it.
_NOISE = 0.5


def refitted_metric(
    values: np.ndarray, positions: np.ndarray, gradients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """New eigenvalues, and the rotation that gives the new vectors from the old.

    The new metric is the geometric mean of the draws' precision and the gradients' covariance. For
    a Gaussian, the sampling errors of the two cancel. For a wall beside a plateau, it lies between
    the wall's stiffness and the plateau's width.

    Args:
        values: The present eigenvalues.
        positions: Each draw's components along the present vectors.
        gradients: Those of the potential's gradient at each draw.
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

"""Refitting the Gaussian that SplitHMC rotates, where the MAP point is not typical."""

import numpy as np

from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.posterior.metric import Gaussian, Metric

import os
_SHRINK=float(os.environ.get("SHRINK",0.2)); _SOFT=float(os.environ.get("SOFT",0.5)); _MODE=os.environ.get("MODE","geo")

def refitted_metric(
    values: np.ndarray, positions: np.ndarray, gradients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    scale = np.sqrt(1 + values)
    spread, stiffness = _covariance(positions * scale), _covariance(gradients / scale)
    root = _function(spread, np.sqrt)
    inverse_root = np.linalg.inv(root)
    change = inverse_root @ _function(root @ stiffness @ root, np.sqrt) @ inverse_root
    if _MODE=="grad": change=stiffness
    if _MODE=="cov": change=np.linalg.inv(spread)
    change = _function(change, lambda x: np.exp(np.sign(np.log(x)) * np.maximum(abs(np.log(x)) - _SOFT, 0)))
    new, vectors = np.linalg.eigh(scale[:, None] * change * scale)
    return new - 1, vectors.T


def _covariance(rows: np.ndarray) -> np.ndarray:
    rows = rows - rows.mean(axis=0)
    weight = 1 + _SHRINK * rows.shape[1]
    return (rows.T @ rows + weight * np.eye(rows.shape[1])) / (len(rows) + weight)


def _function(matrix, function):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(np.maximum(values, 1e-12)) @ vectors.T

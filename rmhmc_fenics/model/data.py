"""All readings of a problem in one vector, with their noise."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import solve_triangular

from rmhmc_fenics.model.observations import Observations


class Data:
    """The noise covariance is SSᵀ, with S diagonal but for sets with a full covariance.

    The methods take one vector of K entries, or rows of them.
    """

    def __init__(self, sets: Sequence[Observations]) -> None:
        self.values = np.concatenate([one.values for one in sets])
        self.noise_std = np.concatenate([one.noise_std for one in sets])
        bounds = np.cumsum([0, *(len(one.values) for one in sets)])
        self.parts = [slice(*bounds[index : index + 2]) for index in range(len(sets))]
        self.roots = [
            (part, one._noise_root)
            for part, one in zip(self.parts, sets, strict=True)
            if one._noise_root is not None
        ]
        self._inverses = [
            (part, solve_triangular(root, np.eye(len(root)), lower=True))
            for part, root in self.roots
        ]

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """S⁻¹ applied to each row."""
        return _with_blocks(rows / self.noise_std, rows, self._inverses, np.transpose)

    def whiten_transpose(self, rows: np.ndarray) -> np.ndarray:
        """S⁻ᵀ applied to each row."""
        return _with_blocks(rows / self.noise_std, rows, self._inverses, np.asarray)

    def colour(self, rows: np.ndarray) -> np.ndarray:
        """S applied to each row, which turns standard normal numbers into noise."""
        return _with_blocks(rows * self.noise_std, rows, self.roots, np.transpose)

    def log_likelihood(self, predictions: np.ndarray) -> np.ndarray:
        """The log density of each reading given all others, which is what leave-one-out needs."""
        precision = self.noise_std**-2.0
        for part, inverse in self._inverses:
            precision[part] = np.square(inverse).sum(axis=0)
        scores = self.whiten_transpose(self.whiten(self.values - predictions))
        return (np.log(precision / (2 * np.pi)) - scores**2 / precision) / 2


def _with_blocks(
    result: np.ndarray,
    rows: np.ndarray,
    blocks: list[tuple[slice, np.ndarray]],
    orient: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    for part, matrix in blocks:
        result[..., part] = rows[..., part] @ orient(matrix)
    return result

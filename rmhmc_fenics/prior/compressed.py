"""A dense kernel matrix with its distant couplings compressed, so that it stays in the cache."""

import numpy as np

from rmhmc_fenics.core.layout import Block, Layout
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.fem.linear_map import DenseMap, LinearMap

_GROUP = 96  # rows; larger groups keep more near couplings, and smaller ones more far factors
_ACCURACY = 1e-9  # of the largest entry, which is about what rounding has left in the eigenpairs


def compressed(rows: np.ndarray, domain: Layout) -> LinearMap:
    """These rows as a map: compressed if that halves them, as it does on a long 1D mesh."""
    if domain.size < 4 * _GROUP or not len(rows):
        return DenseMap(rows, domain)
    smaller = _NearAndFar(rows, domain)
    return smaller if smaller.size < rows.size / 2 else DenseMap(rows, domain)


class _NearAndFar:
    """Each group of neighbouring rows keeps its heaviest columns, and a low-rank form of the rest.

    The low-rank factors are in turn of low rank in each group of neighbouring columns. It makes the
    same collective calls as a DenseMap, so each rank can choose for itself.
    """

    def __init__(self, rows: np.ndarray, domain: Layout) -> None:
        self._domain, self._count = domain, len(rows)
        groups, least = _grouped(rows), _ACCURACY * np.abs(rows).max()
        self._near = np.argsort(np.square(groups).sum(axis=1), axis=1)[:, -groups.shape[1] :]
        near = np.take_along_axis(groups, self._near[:, None], axis=2)
        np.put_along_axis(groups, self._near[:, None], 0.0, axis=2)
        spread, far = _low_rank(groups, least)
        self._weights = np.concatenate([near, spread], axis=2)
        self._sums, self._far = _low_rank(_grouped(far.T), least)
        self.size = self._weights.size + self._sums.size + self._far.size

    def apply(self, block: Block) -> Block:
        whole, count = self._domain.gather(block), len(block)
        far = (_times_groups(whole, self._sums) @ self._far).reshape(count, len(self._near), -1)
        parts = np.concatenate([whole.take(self._near, axis=1), far], axis=2)
        images = _times_groups(parts.reshape(count, -1), self._weights.mT)
        return np.ascontiguousarray(images[:, : self._count])

    def apply_transpose(self, block: Block) -> Block:
        count, width = len(block), self._near.shape[1]
        parts = _times_groups(block, self._weights).reshape(count, len(self._near), -1)
        far = parts[..., width:].reshape(count, -1) @ self._far.T
        whole = _times_groups(far, self._sums.mT)[:, : self._domain.size]
        for row, near in zip(whole, parts[..., :width], strict=True):
            row += np.bincount(self._near.ravel(), near.ravel(), len(row))
        return self._domain.local(total(self._domain.comm, whole))


def _grouped(rows: np.ndarray) -> np.ndarray:
    count = max(round(len(rows) / _GROUP), 1)
    return np.pad(rows, ((0, -len(rows) % count), (0, 0))).reshape(count, -1, rows.shape[1])


def _low_rank(groups: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's orthonormal columns, and the rows of their coefficients, stacked."""
    left, values, right = np.linalg.svd(groups, full_matrices=False)
    rank = max(int((values > least).sum(axis=1).max()), 1)
    coefficients = values[:, :rank, None] * right[:, :rank]
    return left[..., :rank].copy(), coefficients.reshape(-1, groups.shape[2])


def _times_groups(block: Block, groups: np.ndarray) -> Block:
    """Return the block, padded with zeros, times the block-diagonal matrix of the groups."""
    count, height, _ = groups.shape
    padded = np.zeros((len(block), count * height))
    padded[:, : block.shape[1]] = block
    images = padded.reshape(-1, count, height).swapaxes(0, 1) @ groups
    return images.swapaxes(0, 1).reshape(len(block), -1)

"""A dense kernel matrix with its distant couplings compressed, so that it stays in the cache."""

import numpy as np

from rmhmc_fenics.core.layout import Block, Layout
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.fem.linear_map import DenseMap, LinearMap

_GROUP = 128
_ACCURACY = 1e-9  # of the largest entry, which is about what rounding has left in the eigenpairs


def compressed(rows: np.ndarray, domain: Layout) -> LinearMap:
    """These rows as a map: compressed if that halves them, as it does on a long 1D mesh."""
    if domain.size < 4 * _GROUP or not len(rows):
        return DenseMap(rows, domain)
    smaller = _NearAndFar(rows, domain)
    return smaller if smaller.size < rows.size / 2 else DenseMap(rows, domain)


class _NearAndFar:
    """Each group of neighbouring rows keeps its heaviest columns, and a low-rank form of the rest.

    It makes the same collective calls as a DenseMap, so each rank can choose for itself.
    """

    def __init__(self, rows: np.ndarray, domain: Layout) -> None:
        self._domain, self._count = domain, len(rows)
        count = max(round(len(rows) / _GROUP), 1)
        groups = np.pad(rows, ((0, -len(rows) % count), (0, 0))).reshape(count, -1, domain.size)
        self._near = np.argsort(np.square(groups).sum(axis=1), axis=1)[:, -_GROUP:]
        near = np.take_along_axis(groups, self._near[:, None], axis=2)
        np.put_along_axis(groups, self._near[:, None], 0.0, axis=2)
        left, values, right = np.linalg.svd(groups, full_matrices=False)
        rank = int((values > _ACCURACY * np.abs(rows).max()).sum(axis=1).max())
        self._far = right[:, :rank].reshape(-1, domain.size).copy()
        self._weights = np.concatenate([near, left[..., :rank] * values[:, None, :rank]], axis=2)
        self.size = self._far.size + self._weights.size

    def apply(self, block: Block) -> Block:
        whole = self._domain.gather(block).T
        far = (self._far @ whole).reshape(len(self._near), -1, len(block))
        images = self._weights @ np.concatenate([whole[self._near], far], axis=1)
        return np.ascontiguousarray(images.reshape(-1, len(block))[: self._count].T)

    def apply_transpose(self, block: Block) -> Block:
        count, height, _ = self._weights.shape
        padded = np.zeros((len(block), count * height))
        padded[:, : self._count] = block
        parts = (padded.reshape(-1, count, height).swapaxes(0, 1) @ self._weights).swapaxes(0, 1)
        whole = parts[..., _GROUP:].reshape(len(block), -1) @ self._far
        for row, near in zip(whole, parts[..., :_GROUP], strict=True):
            row += np.bincount(self._near.ravel(), near.ravel(), len(row))
        return self._domain.local(total(self._domain.comm, whole))

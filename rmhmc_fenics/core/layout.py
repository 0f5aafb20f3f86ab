"""How vectors are split over ranks, and the dense algebra on blocks of them."""

from collections.abc import Callable, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from rmhmc_fenics.core.parallel import on_root, shared_comm, total

type Block = np.ndarray
"""Several distributed vectors: one row each, holding this rank's entries."""

_NUMBERS_AT_ONCE = 2**23  # 64 MB in a batch: memory against the speed of solving many at once
_COLUMNS_AT_ONCE = 2**14  # bounds the temporary of a product that overwrites its block


def even_share(size: int, rank: int, ranks: int) -> range:
    """Return one rank's entries, when `size` of them are split as evenly as possible."""
    share, rest = divmod(size, ranks)
    return range(*(index * share + min(index, rest) for index in (rank, rank + 1)))


class Layout:
    """Rank by rank, each owns the consecutive entries `start` to `stop` of `size`."""

    def __init__(self, comm: MPI.Intracomm, local_size: int) -> None:
        self.comm = shared_comm(comm)
        self.local_size = local_size
        self.bounds = np.cumsum([0, *self.comm.allgather(local_size)])
        self.start, self.stop = (int(bound) for bound in self.bounds[comm.rank : comm.rank + 2])
        self.size = int(self.bounds[-1])
        self.sizes = (local_size, self.size)
        self._template = PETSc.Vec().create(self.comm)
        self._template.setSizes(self.sizes)
        self._template.setType(PETSc.Vec.Type.STANDARD)

    @classmethod
    def even(cls, comm: MPI.Intracomm, size: int) -> "Layout":
        """Split `size` entries as evenly as possible."""
        return cls(comm, len(even_share(size, comm.rank, comm.size)))

    def vector(self, values: np.ndarray | float = 0.0) -> PETSc.Vec:
        """Return a new vector with these local entries. Collective."""
        vector = self._template.duplicate()
        vector.array[:] = values
        return vector

    def inner(self, left: Block, right: Block) -> np.ndarray:
        """Return the inner product of each row of `left` with each row of `right`."""
        return total(self.comm, left @ right.T)

    def dot(self, left: np.ndarray, right: np.ndarray) -> float:
        """Return the inner product of two rows."""
        return float(self.inner(left, right)[0])

    def batches(self, rows: int) -> list[slice]:
        """Split a block's rows into batches, each so small that copies take little memory."""
        size = max(_NUMBERS_AT_ONCE // max(self.size, 1), 4)
        return [slice(first, min(first + size, rows)) for first in range(0, rows, size)]

    def in_batches(self, function: Callable[[Block], Block], block: Block) -> Block:
        """Apply a function of rows to one batch of them at a time."""
        if len(batches := self.batches(len(block))) <= 1:
            return function(block)
        for rows in batches:
            images = function(block[rows])
            if not rows.start:
                result = np.empty((len(block), images.shape[1]))
            result[rows] = images
        return result

    def identity(self) -> Block:
        """Return all unit vectors."""
        return np.eye(self.size, self.local_size, -self.start)

    def gather(self, block: Block) -> np.ndarray:
        """Whole rows, on every rank. For small layouts only."""
        whole = np.empty((self.size, len(block)))
        counts = (self.bounds[1:] - self.bounds[:-1]) * len(block)
        self.comm.Allgatherv(np.ascontiguousarray(block.T), (whole, counts.tolist()))
        return whole.T

    def local(self, whole: np.ndarray) -> np.ndarray:
        """Return this rank's part of whole rows."""
        return whole[..., self.start : self.stop]

    def svd(self, block: Block) -> tuple[np.ndarray, np.ndarray, Block]:
        """Compute the thin singular value decomposition, from a QR factorisation on each rank.

        The Gram matrix would lose the orthogonality of the small singular vectors. The block is
        overwritten.
        """
        in_place = partial(linalg.qr, overwrite_a=True, mode="economic", check_finite=False)
        # An early SciPy refuses a rank's empty part.
        orthogonal, triangle = in_place(block.T) if block.size else np.linalg.qr(block.T)
        triangles = self.comm.allgather(triangle)
        # One rank decides, so that all agree on the signs.
        left, values, right = on_root(
            self.comm, lambda: np.linalg.svd(np.vstack(triangles).T, full_matrices=False)
        )
        first = sum(len(part) for part in triangles[: self.comm.rank])
        return left, values, mixed(right[:, first : first + len(triangle)], orthogonal.T)


class Reslicing:
    """Moves columns between ranks: each holds the columns `have` and gets the columns `want`."""

    def __init__(self, comm: MPI.Intracomm, have: range, want: range) -> None:
        def overlap(mine: range, theirs: range) -> tuple[int, int]:
            first, last = max(mine.start, theirs.start), min(mine.stop, theirs.stop)
            return (last - first, first - mine.start) if last > first else (0, 0)

        others = comm.allgather((have, want))
        self._comm, self._width = comm, len(want)
        self._moves = any(theirs != wanted for theirs, wanted in others)
        self._sent = np.transpose([overlap(have, theirs) for _, theirs in others])
        self._received = np.transpose([overlap(want, theirs) for theirs, _ in others])

    def apply(self, block: Block) -> Block:
        """Return the wanted columns, which are the block itself if none moves. Collective."""
        if not self._moves:
            return block
        columns = np.empty((self._width, len(block)))
        sent, received = (tuple((len(block) * m).tolist()) for m in (self._sent, self._received))
        self._comm.Alltoallv([np.ascontiguousarray(block.T), sent], [columns, received])
        return np.ascontiguousarray(columns.T)


def reslice(comm: MPI.Intracomm, block: Block, have: range, want: range) -> Block:
    """Move columns between ranks once."""
    return Reslicing(comm, have, want).apply(block)


class Concatenation:
    """Vectors of several layouts end to end, as one that is split evenly. All is collective."""

    def __init__(self, comm: MPI.Intracomm, parts: Sequence[Layout]) -> None:
        self.bounds = np.cumsum([0, *(part.size for part in parts)]).tolist()
        self.layout = layout = Layout.even(comm, self.bounds[-1])
        self.columns: list[slice] = []
        self._out, self._back = [], []
        for offset, part in zip(self.bounds, parts, strict=False):
            first, last = np.clip([layout.start - offset, layout.stop - offset], 0, part.size)
            here, there = range(first, last), range(part.start, part.stop)
            start = min(max(offset - layout.start, 0), layout.local_size)
            self.columns.append(slice(start, start + len(here)))
            self._out.append(Reslicing(layout.comm, here, there))
            self._back.append(Reslicing(layout.comm, there, here))

    def split(self, block: Block) -> list[Block]:
        """Return each part of the rows in its own layout."""
        pairs = zip(self._out, self.columns, strict=True)
        return [move.apply(block[:, columns]) for move, columns in pairs]

    def join(self, parts: Sequence[Block]) -> Block:
        """Put such parts end to end again."""
        return side_by_side([move.apply(p) for move, p in zip(self._back, parts, strict=True)])


def mixed(weights: np.ndarray, block: Block) -> Block:
    """weights @ block, which overwrites the block if that has as many rows."""
    result = block if len(weights) == len(block) else np.empty((len(weights), block.shape[1]))
    for first in range(0, block.shape[1], _COLUMNS_AT_ONCE):
        columns = slice(first, first + _COLUMNS_AT_ONCE)
        result[:, columns] = weights @ block[:, columns]
    return result


def side_by_side(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Join along the last axis, without copying a sole block."""
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)


def combine(a: float, x: PETSc.Vec, b: float, y: PETSc.Vec) -> PETSc.Vec:
    """Return the new vector ax + by."""
    result = y.copy()
    result.axpby(a, b, x)
    return result


def as_block(vector: PETSc.Vec) -> Block:
    """Return a read-only view of a vector as a block of one row."""
    return vector.array_r[None]


class KeyOrder:
    """A bucket sort of whole numbers that are about evenly spread. Repeats count once. Collective.

    Attributes:
        positions: The place of each of this rank's keys among those of all ranks.
    """

    def __init__(self, comm: MPI.Intracomm, keys: np.ndarray) -> None:
        width = comm.allreduce(int(keys.max(initial=0)), MPI.MAX) // comm.size + 1
        self._comm, self._order = comm, np.argsort(keys // width, kind="stable")
        self._cuts = np.searchsorted(keys[self._order] // width, np.arange(1, comm.size))
        received = self._sent(keys)
        bucket, self._first = np.unique(np.concatenate(received), return_index=True)
        before = comm.exscan(len(bucket)) or 0
        answers = comm.alltoall([before + np.searchsorted(bucket, part) for part in received])
        self.positions = np.empty(len(keys), dtype=np.int64)
        self.positions[self._order] = np.concatenate(answers)

    def arranged(self, rows: np.ndarray) -> np.ndarray:
        """Take a row for each key, and return this rank's piece of all in order. Collective."""
        return np.concatenate(self._sent(rows))[self._first]

    def _sent(self, rows: np.ndarray) -> list[np.ndarray]:
        return self._comm.alltoall(np.split(rows[self._order], self._cuts))

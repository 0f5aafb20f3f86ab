"""Sorting what is split over ranks, without bringing it together."""

from mpi4py import MPI

import numpy as np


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
        """Given a row for each key, this rank's piece of all rows in order. Collective."""
        return np.concatenate(self._sent(rows))[self._first]

    def _sent(self, rows: np.ndarray) -> list[np.ndarray]:
        return self._comm.alltoall(np.split(rows[self._order], self._cuts))

"""Arrays as large as the mesh, which reach the disk one rank's piece at a time."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.parallel import together


@dataclass(frozen=True)
class Piece:
    """This rank's part of an array. The ranks' parts follow each other along `axis`."""

    comm: MPI.Intracomm
    values: np.ndarray
    axis: int = 0

    def whole_shape(self) -> tuple[int, ...]:
        """Return the shape of the whole array. Collective."""
        shape = list(self.values.shape)
        shape[self.axis] = self.comm.allreduce(shape[self.axis])
        return tuple(shape)

    def in_turn(self, use: Callable[[tuple[slice, ...], np.ndarray], object]) -> None:
        """On rank 0, call `use` with each part's place and values. Collective."""
        comm, start = self.comm, 0
        for sender in range(comm.size):
            if sender and comm.rank == sender:
                comm.send(self.values, 0)
            values = comm.recv(source=sender) if sender and comm.rank == 0 else self.values
            with together(comm):
                if comm.rank == 0 and (count := values.shape[self.axis]):
                    use((*[slice(None)] * self.axis, slice(start, start + count)), values)
                    start += count

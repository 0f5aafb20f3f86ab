"""Writing that survives a crash and bounds memory, and errors that say what was being done."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.errors import StorageError
from rmhmc_fenics.core.parallel import together


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write to a file that takes the place of `path` once it is on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain a failure to write the run at `path`."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"Cannot write the run at {path}: {error}. The draws stored so far are intact: "
            "make room or mend the cause, then run the same call again."
        ) from None


@contextmanager
def reading(what: str, advice: str = "") -> Iterator[None]:
    """Explain a failure to read. Damaged bytes raise all sorts of errors in the decoders."""
    try:
        yield
    except (StorageError, MemoryError):
        raise
    except Exception as error:
        raise StorageError(
            f"{what} is damaged ({type(error).__name__}: {error}).{advice}"
        ) from None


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

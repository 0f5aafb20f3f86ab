"""Communicators, ownership of PETSc objects, and errors that reach every rank."""

import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.handshake import require_receives_to_end, require_same_install

_PATIENCE = 10.0  # seconds that a failed rank waits for the others, which may never come

_shared: list[MPI.Intracomm] = []
_fit_for_petsc: list[MPI.Intracomm] = []


def shared_comm(comm: MPI.Intracomm, for_petsc: bool = True) -> MPI.Intracomm:
    """Return the one lasting communicator on which the package works for this group of ranks.

    Each PETSc object is owned by the Python object that holds it. When that is dropped, petsc4py
    queues the PETSc object on its communicator until `free_dropped` is called. A mesh's own
    communicator dies with the mesh, and whatever was queued there could never be freed.

    All work on a group starts here, so this is also where its ranks shake hands.
    """
    own = next((one for one in _shared if one.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT)), None)
    if own is None:
        own = comm.Dup()
        require_same_install(own)
        _shared.append(own)
    if for_petsc and own not in _fit_for_petsc:
        require_receives_to_end(own)
        _fit_for_petsc.append(own)
    return own


def free_dropped(comm: MPI.Intracomm) -> None:
    """Destroy the PETSc objects that every rank of a shared communicator has dropped."""
    PETSc.garbage_cleanup(comm)


def total(comm: MPI.Intracomm, values: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce an array over the ranks. A contiguous one is overwritten."""
    values = np.ascontiguousarray(values)
    comm.Allreduce(MPI.IN_PLACE, values, op)
    return values


def anywhere(comm: MPI.Intracomm, condition: object) -> bool:
    """Say whether the condition holds on any rank."""
    return bool(total(comm, np.array([bool(condition)], dtype=np.int32))[0])


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank an error that the block raises on any.

    If the others do not come, because they wait for this rank inside the block, the error is
    raised here alone, and ends the job.
    """
    failed = np.zeros(1, dtype=np.int32)
    try:
        yield
    except Exception as error:
        failed[0] = 1
        request, deadline = comm.Iallreduce(MPI.IN_PLACE, failed), time.monotonic() + _PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:
                raise
            time.sleep(1e-3)
        comm.allgather(_portable(error))
        _mark(error)
        raise
    comm.Iallreduce(MPI.IN_PLACE, failed).Wait()
    if failed[0]:
        raise _mark(next(error for error in comm.allgather(None) if error is not None))


def on_root[T](comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give every rank its result or its error."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def raised_together(error: BaseException) -> bool:
    """Say whether `together` has made this error known to the whole group."""
    return hasattr(error, "_raised_together")


def same_everywhere(comm: MPI.Intracomm, name: str, value: object) -> None:
    """Refuse a value that differs between ranks."""
    if anywhere(comm, comm.bcast(value) != value):
        raise ValueError(f"{name} must be the same on every rank")


def _mark(error: Exception) -> Exception:
    vars(error)["_raised_together"] = True
    return error


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")

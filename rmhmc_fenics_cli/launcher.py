"""What `mpirun` or `srun` has said of this process, which is known without loading MPI."""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

_RANKS = "OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK"
_SIZES = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE"
_PREFIXES = "OMPI_COMM", "OMPI_MCA_ess", "OMPI_MCA_orte", "PMI_", "PMIX_", "HYDI_", "MPI_LOCAL"


def rank() -> int:
    """Return this process's rank, which is 0 without a launcher."""
    return _first(_RANKS, 0)


def size() -> int:
    """Return the number of ranks, which is 1 without a launcher."""
    return _first(_SIZES, 1)


def mismatch() -> str:
    """Return a complaint if the launcher is of another MPI than the library. This loads MPI."""
    from mpi4py import MPI

    if size() in (1, MPI.COMM_WORLD.size):
        return ""
    own = Path(sys.executable).with_name("mpirun")
    return (
        f"The launcher started {size()} processes, but each of them is alone: it belongs to "
        f"another MPI than this Python's {MPI.get_vendor()[0]}. "
        f"Use {own if own.exists() else 'the mpirun that came with that'}."
    )


def end_job(status: int) -> None:
    """On several ranks, end all of them with this status. MPI need not be loaded, or work."""
    if size() == 1:
        return
    time.sleep(1)  # for other ranks to speak too, and the launcher to pass it on
    # MPICH's launcher overlooks the exit of a rank that never started MPI, so it is told.
    with suppress(KeyError, OSError):
        os.write(int(os.environ["PMI_FD"]), f"cmd=abort exitcode={status:d}\n".encode())
        time.sleep(1)
    os._exit(status)  # ending MPI in order would wait for the other ranks


def own_environment() -> dict[str, str]:
    """Return the environment for a child process that is to be no rank of this job."""
    return {name: value for name, value in os.environ.items() if not name.startswith(_PREFIXES)}


def _first(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if name in os.environ), default)

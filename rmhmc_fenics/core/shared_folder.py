"""The check that all hosts of a job see the same folder under one path."""

import time
import uuid
from pathlib import Path

from mpi4py import MPI

from rmhmc_fenics.core.errors import StorageError
from rmhmc_fenics.core.parallel import on_root

_PATIENCE = 5.0  # seconds, for a network file system to show a new file
_HOSTS_NAMED = 4  # enough to find the fault, and a line long


def require_shared(comm: MPI.Intracomm, folder: Path) -> None:
    """Refuse a folder that is not the one in which rank 0 writes. Collective.

    A host may have a folder of its own under that path, so the ranks look for a new file in it.
    """
    token = folder / comm.bcast(f"seen-{uuid.uuid4().hex}")
    on_root(comm, token.touch)
    try:
        deadline = time.monotonic() + _PATIENCE
        while not (is_seen := can_see(token)) and time.monotonic() < deadline:
            time.sleep(0.05)
        require_seen_alike(comm, folder, is_seen)
    finally:
        if comm.rank == 0:
            token.unlink(missing_ok=True)


def require_seen_alike(comm: MPI.Intracomm, folder: Path, is_seen: bool) -> None:
    """Refuse a folder whose content some ranks see and others do not. Collective."""
    views = comm.allgather((MPI.Get_processor_name(), is_seen))
    seeing, blind = (
        ", ".join(sorted({host for host, sees in views if sees == wanted})[:_HOSTS_NAMED])
        for wanted in (True, False)
    )
    if seeing and blind:
        raise StorageError(
            f"The host {blind} cannot see the folder {folder} that {seeing} has. Every rank reads "
            "and writes there, so choose a folder on a file system that all hosts share. Nothing "
            "was changed."
        )


def can_see(file: Path) -> bool:
    """Say whether the file exists, and its folder may be entered."""
    try:
        return file.exists()
    except OSError:
        return False

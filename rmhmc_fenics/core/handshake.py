"""What ranks make sure of when they first meet: the same software, and an MPI that delivers."""

import functools
import hashlib
import sys
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

from rmhmc_fenics.core.version import VERSION

# Ranks come here from one collective call or from their imports, so only a cold network file
# system can hold one back, and by less than this many seconds.
_PATIENCE = 60.0
_PATIENCE_WHEN_DELIVERED = 5.0  # seconds, for a receive that needs no network any more
_TAG = 32767  # the largest that every MPI allows, and so the least likely to be in use
# These number the unknowns, solve, and make the random numbers, on which the ranks must agree.
_LIBRARIES = "dolfinx", "petsc4py", "numpy"


class InstallError(RuntimeError):
    """The ranks of a job run different software, or cannot rely on their MPI."""


def require_same_install(comm: MPI.Intracomm) -> None:
    """Raise `InstallError` on every rank, unless all have the same versions. Collective.

    It uses no collective call of MPI, which a release without this check would mistake for another.
    """
    mine = MPI.Get_processor_name(), _install()
    if comm.rank == 0:
        deadline = time.monotonic() + _PATIENCE
        answers = [mine, *(_received(comm, rank, deadline) for rank in range(1, comm.size))]
        fault = _fault(answers)
        for rank in range(1, comm.size):
            if answers[rank] is not None:
                comm.send(fault, rank, _TAG)
    else:
        request = comm.isend(mine, 0, _TAG)
        fault = _received(comm, 0, time.monotonic() + 2 * _PATIENCE)
        if fault is None:
            raise InstallError(_silence(0, mine))
        request.wait()
    if fault:
        raise InstallError(fault)


def require_receives_to_end(comm: MPI.Intracomm) -> None:
    """Raise `InstallError` on every rank if this MPI would leave PETSc waiting. Collective.

    With UCX, MPICH 5.0 never ends a receive from any source whose message has already come from
    another host. PETSc posts those for every new matrix, and hangs if a sender is early.
    """
    sent = comm.Isend(b"1", (comm.rank + 1) % comm.size, _TAG)
    comm.Probe((comm.rank - 1) % comm.size, _TAG)
    received = comm.Irecv(bytearray(1), MPI.ANY_SOURCE, _TAG)
    deadline = time.monotonic() + _PATIENCE_WHEN_DELIVERED
    while not (has_ended := received.Test()) and time.monotonic() < deadline:
        time.sleep(1e-3)
    sent.Wait()
    if not all(comm.allgather(has_ended)):
        raise InstallError(
            "This MPI loses track of messages between hosts, so PETSc would hang. That is a fault "
            "of MPICH with UCX. Set MPIR_CVAR_CH4_NETMOD=ofi before mpirun, and on Ethernet also "
            "FI_PROVIDER=tcp."
        )


@functools.cache
def _install() -> str:
    """Return the versions, with a hash of the source, since commits share a version number."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    others = ", ".join(f"{name} {sys.modules[name].__version__}" for name in _LIBRARIES)
    return f"rmhmc-fenics {VERSION} (source {source.hexdigest()[:8]}) with {others}"


def _received(comm: MPI.Intracomm, sender: int, deadline: float) -> Any:
    """Return a message, or None if none comes in time."""
    while (message := comm.improbe(sender, _TAG)) is None:
        if time.monotonic() > deadline:
            return None
        time.sleep(1e-3)
    return message.recv()


def _fault(answers: list) -> str:
    """Say what is wrong with the ranks' hosts and installs, or return an empty text."""
    if None in answers:
        return _silence(answers.index(None), answers[0])
    places: dict[str, str] = {}
    for rank, (host, install) in enumerate(answers):
        places.setdefault(install, f"rank {rank} on {host}")
    if len(places) == 1:
        return ""
    listed = "; ".join(f"{place} has {install}" for install, place in places.items())
    return f"The ranks run different versions: {listed}. Install the same on every host."


def _silence(rank: int, own: tuple[str, str]) -> str:
    return (
        f"Rank {rank} does not say which version it runs. Its host may have an older version than "
        f"{own[0]}, which has {own[1]}: install the same on every host. If it has the same, the "
        "network is at fault, and `rmhmc-fenics check` under this launcher says more."
    )

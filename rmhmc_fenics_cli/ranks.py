"""Speaking from one rank, and failing on all."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import rmhmc_fenics as rf
from rmhmc_fenics.core.parallel import anywhere, raised_together, together
from rmhmc_fenics.runs.signals import catching
from rmhmc_fenics_cli.status import InputError, Status

WORLD = MPI.COMM_WORLD

_OF_THE_INPUT = ValueError, OSError, MemoryError, rf.SolveError


def say(text: object, *, is_warning: bool = False) -> None:
    """Print from rank 0."""
    if WORLD.rank == 0:
        print(text, file=sys.stderr if is_warning else sys.stdout, flush=True)


@contextmanager
def to_the_end() -> Iterator[None]:
    """Let SIGTERM wait until the block's files are whole. Collective."""
    with catching(signal.SIGTERM) as stop:
        yield
    if anywhere(WORLD, stop.signal):
        raise SystemExit(Status.TERMINATED)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn the library's refusals into an `InputError` on every rank. Collective.

    One that the other ranks have not heard of stays as it is, and so ends the job.
    """
    try:
        with together(WORLD):
            yield
    except _OF_THE_INPUT as error:
        if not raised_together(error):
            raise RuntimeError(str(error)) from error
        raise InputError(str(error)) from None

"""Turning Ctrl-C and SIGTERM into a request to stop at the next transition or piece of work."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

# mpirun can pass on a signal that a rank has already had.
_ECHO_SECONDS = 2.0


class StopRequest:
    """`signal` is the number of the first signal, or zero."""

    def __init__(self) -> None:
        self.signal = 0
        self._first = 0.0

    def handle(self, number: int, _: object) -> None:
        """Note the signal. A second Ctrl-C interrupts at once."""
        if not self.signal:
            self.signal, self._first = number, time.monotonic()
            if number == signal.SIGINT and MPI.COMM_WORLD.rank == 0:
                os.write(2, b"\nStopping at the next draw. Ctrl-C again interrupts at once.\n")
        elif number == signal.SIGINT and time.monotonic() > self._first + _ECHO_SECONDS:
            raise KeyboardInterrupt


@contextmanager
def catching(*numbers: int) -> Iterator[StopRequest]:
    """Catch these signals until the block ends, where Python allows it."""
    request = StopRequest()
    in_main_thread = threading.current_thread() is threading.main_thread()
    earlier = {
        number: signal.signal(number, request.handle) for number in numbers if in_main_thread
    }
    try:
        yield request
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

"""What happens on import: the stack is checked, and an MPI job is made safe to fail."""

import os
import platform
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType, TracebackType

from rmhmc_fenics.core.version import release

_HOW_TO_INSTALL = """
rmhmc_fenics needs DOLFINx 0.9 to 0.11 with real-scalar petsc4py and slepc4py. Get them from one of:
  conda-forge:  ./run in a clone installs it; or
                conda install -c conda-forge fenics-dolfinx=0.11 slepc4py "petsc=*=real*"
  the wheel (Linux x86-64, Python 3.12+):  pip install ".[binary]"  in a clone
  Debian 13:    apt install python3-dolfinx-real python3-dolfinx python3-slepc4py
  Docker:       the image that docker/Dockerfile builds"""

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_UNFINISHED = "rmhmc-install-unfinished"  # ./run keeps this file in an environment that it builds
# Most are imported only when they are needed, which may be after hours of sampling.
REQUIRED = (
    *("arviz", "h5py", "matplotlib", "meshio", "numcodecs", "numpy", "openpyxl", "pandas"),
    *("scipy", "threadpoolctl", "tqdm", "xarray", "zarr"),
)


def start() -> None:
    """Load the stack in the order it needs, and prepare a parallel job."""
    try:
        _require_whole_install()
        # The wheel's PETSc binds to the MPI library that mpi4py has loaded.
        is_parallel = _load("mpi4py.MPI").COMM_WORLD.size > 1
    except ImportError:
        if int(os.environ.get("PMI_SIZE", 1)) > 1:
            _abort_on_uncaught_error()
        raise
    if is_parallel:  # from here on, one host's broken install ends the whole job
        _abort_on_uncaught_error()
    with _own_sigterm():
        _load("petsc4py.PETSc")
    for name in ("dolfinx", "slepc4py.SLEPc"):
        _load(name)
    scalar = sys.modules["petsc4py.PETSc"].ScalarType.__name__
    if scalar != "float64":
        raise ImportError(f"This PETSc has {scalar} scalars, not real doubles.{_HOW_TO_INSTALL}")
    version = sys.modules["dolfinx"].__version__
    if release(version) < (0, 9):
        raise ImportError(f"DOLFINx {version} is too old.{_HOW_TO_INSTALL}")
    if is_parallel:
        _use_one_thread()


def _load(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(f"Cannot import {name} ({error}).{_HOW_TO_INSTALL}") from error


@contextmanager
def _own_sigterm() -> Iterator[None]:
    """PETSc takes SIGTERM for a crash. It is held back while PETSc starts, and then taken back."""
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    try:
        yield
    finally:
        with suppress(ValueError, TypeError):  # not the main thread, or not Python's handler
            signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _require_whole_install() -> None:
    place = f"The install in {sys.prefix} on {platform.node()}"
    if Path(sys.prefix, _UNFINISHED).exists():
        raise ImportError(f"{place} was cut off, or is still in progress. ./run completes it.")
    if missing := [name for name in REQUIRED if name not in sys.modules and not find_spec(name)]:
        raise ImportError(
            f"{place} lacks {', '.join(missing)}, perhaps because it was cut off. Install "
            "rmhmc-fenics there again, with its dependencies."
        )


def _use_one_thread() -> None:
    if not any(name in os.environ for name in _THREAD_SETTINGS):
        os.environ["OMP_NUM_THREADS"] = "1"  # for libraries that are loaded later
        import_module("threadpoolctl").threadpool_limits(1)


def _abort_on_uncaught_error() -> None:
    """Without this, the other ranks would wait for the failed one until the job times out."""
    report = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        try:
            report(kind, error, trace)
            sys.stdout.flush()
            sys.stderr.flush()
            time.sleep(0.5)  # mpirun drops output that it has not forwarded yet
        finally:
            if mpi := sys.modules.get("mpi4py.MPI"):
                mpi.COMM_WORLD.Abort(1)
            os.kill(os.getpid(), signal.SIGKILL)  # MPICH's launcher would overlook a plain exit

    sys.excepthook = report_and_abort

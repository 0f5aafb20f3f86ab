"""The child of `check`: it loads the stack piece by piece, and says first what it will try."""

import os
import re
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from rmhmc_fenics_cli import launcher

TRYING, FAULT = "trying: ", "fault: "

_MPI_LIBRARY = re.compile(r"/\S*/libmpi(ch|_abi)?(-[0-9a-f]+)?\.so\S*")
_OTHERS = "basix", "ffcx", "ufl", "numpy", "scipy", "arviz", "zarr", "matplotlib"


def _say(text: str) -> None:
    print(" ".join(text.split()), flush=True)


def _stop(fault: str) -> None:
    _say(FAULT + fault)
    sys.exit(1)


def _require_one_mpi() -> None:
    listing = Path("/proc/self/maps")
    text = listing.read_text() if listing.exists() else ""
    if len(loaded := sorted({match[0] for match in _MPI_LIBRARY.finditer(text)})) > 1:
        _stop(
            f"Mismatched MPI libraries are loaded together: {' and '.join(loaded)}. Install "
            "mpi4py, PETSc and DOLFINx from one source."
        )


def _stack() -> None:
    _say(f"{TRYING}load MPI")
    import mpi4py

    mpi4py.rc.initialize = False  # with two libraries loaded, that would crash
    from mpi4py import MPI

    vendor, numbers = MPI.get_vendor()
    _say(f"mpi4py {mpi4py.__version__}, on {vendor} {'.'.join(map(str, numbers))}")
    _say(f"{TRYING}load PETSc")
    import_module("petsc4py.lib").ImportPETSc()
    _require_one_mpi()
    MPI.Init()
    petsc = import_module("petsc4py.PETSc")
    has = {name: petsc.Sys.hasExternalPackage(name.lower()) for name in ("MUMPS", "METIS", "hypre")}
    packages = ", ".join(f"{'with' if found else 'without'} {name}" for name, found in has.items())
    version, scalar = ".".join(map(str, petsc.Sys.getVersion())), petsc.ScalarType.__name__
    _say(f"PETSc {version}, {scalar}, {packages}")
    if scalar != "float64":
        _stop(f"This PETSc has {scalar} scalars. Install or select its real build, of doubles.")
    for name in ("slepc4py", "dolfinx"):
        _say(f"{TRYING}load {name}")
        _say(f"{name} {import_module(name).__version__}")
        _require_one_mpi()
    _say(f"{TRYING}load the other libraries")
    _say(", ".join(f"{name} {import_module(name).__version__}" for name in _OTHERS))
    _say(f"rmhmc-fenics {import_module('rmhmc_fenics').__version__}")


def _solve() -> None:
    """Solve steady heat flow across a square, on all ranks, by a factorisation and by multigrid."""
    _say(f"{TRYING}compile and solve a small PDE")
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh

    import rmhmc_fenics as rf

    comm = MPI.COMM_WORLD
    cells = max(16, round(4 * comm.size**0.5))  # so that every rank has some
    V = fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1))
    exact = fem.Function(V)
    exact.interpolate(lambda x: x[0])
    ends = fem.dirichletbc(exact, fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - 0.5) > 0.499))

    def residual(w: Any, u: Any, v: Any) -> Any:
        return ufl.exp(u) * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx

    for options in (None, {"pc_type": "gamg"}):
        state = rf.PDE(residual, V, V, [ends], petsc_options=options).solve(fem.Function(V))
        error = max(comm.allgather(abs(state.x.array - exact.x.array).max(initial=0)))
        if not error < 1e-6:
            _stop_together(f"A temperature between 0 and 1 was solved with an error of {error:g}.")


def _alone() -> None:
    _solve()
    _say("A small PDE compiles, and is solved rightly")


def _ranks() -> None:
    _say(f"{TRYING}let the ranks find each other")
    from mpi4py import MPI

    from rmhmc_fenics.core.handshake import InstallError, require_same_install
    from rmhmc_fenics.core.parallel import shared_comm

    comm = MPI.COMM_WORLD
    if comm.size != int(sys.argv[2]):
        other = "The launcher belongs to another MPI than this Python's."
        _stop_together(launcher.mismatch() or other)
    try:
        require_same_install(comm)
        shared_comm(comm)
    except InstallError as error:
        _stop_together(str(error))
    _solve()
    hosts = len(set(comm.allgather(MPI.Get_processor_name())))
    if comm.rank == 0:
        _say(f"{comm.size} ranks on {hosts} host{'s' * (hosts > 1)} solve a PDE together")


def _stop_together(fault: str) -> None:
    """Stop at a fault that every rank knows of. The first rank tells it."""
    if launcher.rank():
        sys.exit(0)
    _stop(fault)


if __name__ == "__main__":
    try:
        for step in {"stack": [_stack], "solve": [_stack, _alone], "ranks": [_ranks]}[sys.argv[1]]:
            step()
    except ImportError as error:
        _say(f"{FAULT}{error} See the manual's page on installation.")
        os._exit(1)  # ending MPI in order would wait for ranks that have no such fault

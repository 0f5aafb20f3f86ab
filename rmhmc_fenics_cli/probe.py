"""The child of `check`: it loads the stack piece by piece, and says first what it will try."""

import re
import sys
from importlib import import_module
from pathlib import Path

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
    _say(f"{TRYING}compile and solve a small PDE")
    from mpi4py import MPI

    from dolfinx import fem, mesh

    import rmhmc_fenics as rf

    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    root = mesh.locate_entities_boundary(V.mesh, 0, lambda x: x[0] < 0.1)
    hottest = rf.thermal_fin(V, root, biot=1.0).solve(fem.Function(V)).x.array.max()
    if abs(hottest - 2) > 1e-9:
        _stop(f"A rod whose root must be at 2 was solved as {hottest}.")
    _say("A small PDE compiles, and is solved rightly")


def _ranks() -> None:
    from mpi4py import MPI

    if MPI.COMM_WORLD.allreduce(1) != 2:
        _stop(launcher.mismatch() or "The launcher belongs to another MPI than this Python's.")
    if MPI.COMM_WORLD.rank == 0:
        _say("Two ranks find each other")


if __name__ == "__main__":
    try:
        for step in {"stack": [_stack], "solve": [_stack, _solve], "ranks": [_ranks]}[sys.argv[1]]:
            step()
    except ImportError as error:
        _stop(f"{error}. See the manual's page on installation.")

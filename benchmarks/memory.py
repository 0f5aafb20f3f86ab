"""Memory over 100,000 gradients, and what 2,000 dropped posteriors leave. Run it on two ranks."""

import gc
import re
import tempfile
from pathlib import Path

from mpi4py import MPI

from shared import QUIET, megabytes

# isort: split
from helpers import unit_fin
from petsc4py import PETSc

import rmhmc_fenics as rf
from rmhmc_fenics.core.parallel import free_dropped, shared_comm

WORLD = MPI.COMM_WORLD


def say(text: str) -> None:
    if WORLD.rank == 0:
        print(text, flush=True)


def long_chain(folder: Path) -> None:
    sizes = []

    def resident(w, u):
        sizes.append(WORLD.allreduce(megabytes("VmRSS")))
        return 0.0

    sampler = rf.SplitHMC(step_size=0.15, steps=10)
    posterior, quantities = unit_fin(2, 6, WORLD), {"nothing": resident}
    run = rf.sample(
        posterior, sampler, 10_000, 0, path=folder / "run", quantities=quantities, **QUIET
    )
    early, late = max(sizes[1000:3000]), max(sizes[-2000:])
    say(
        f"{run.pde_solves['sampling'] // 2:,} gradients: "
        f"from {early:.0f} MB to {late:.0f} MB ({late / early - 1:+.1%})"
    )


def living_objects(folder: Path) -> int:
    """Creations less destructions in PETSc's log, on rank 0."""
    viewer = PETSc.Viewer().createASCII(str(folder / "log"), comm=WORLD)
    PETSc.Log.view(viewer)
    viewer.destroy()
    table = (folder / "log").read_text().split("Object Type")[1].split("=====")[0]
    return sum(int(made) - int(gone) for made, gone in re.findall(r"(\d+) +(\d+) *$", table, re.M))


def free_communicators() -> int:
    """How many more MPI will hand out, counted up to MPICH's supply."""
    taken = []
    try:
        while len(taken) < 4096:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


def many_posteriors(folder: Path) -> None:
    def after(count: int) -> tuple[int, int]:
        for index in range(count):
            posterior = unit_fin(2, 2, WORLD, prior={"method": ("eigen", "sparse")[index % 2]})
            posterior.linearize(posterior.prior.mean()).gradient()
        del posterior
        gc.collect()
        free_dropped(shared_comm(WORLD))
        return living_objects(folder), free_communicators()

    PETSc.Log.begin()
    first, last = after(10), after(2000)
    say(
        f"Living PETSc objects and free communicators: "
        f"{first} after 10 posteriors, {last} after 2,000 more"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as own:
        shared_folder = Path(WORLD.bcast(own))
        long_chain(shared_folder)
        many_posteriors(shared_folder)
        WORLD.Barrier()

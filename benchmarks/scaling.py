"""Time per step and memory of the 2D and 3D fins, by size and number of ranks.

Each case is a job of its own: the MAP point, the metric and 20 draws of SplitHMC. Its shear is
left out unless asked for: on the largest mesh it takes far longer to build than the 20 draws.
"""

import argparse
import json
import subprocess
import sys

from shared import QUIET, megabytes

RESOLUTIONS = {2: (8, 27), 3: (3, 6)}


def case(dim: int, resolution: int, shear: bool) -> None:
    from mpi4py import MPI

    from fin_job import classical_posterior

    import rmhmc_fenics as rf

    comm = MPI.COMM_WORLD
    posterior, _ = classical_posterior(comm, resolution, dim, data_resolution=resolution)
    run = rf.sample(
        posterior, rf.SplitHMC(step_size=0.3, steps=2, straighten=shear), 20, 0, **QUIET
    )
    result = {
        "parameters": run.space.dofmap.index_map.size_global,
        "setup": run.seconds["setup"],
        "step": run.seconds["sampling"] / (run.pde_solves["sampling"] / 2),
        "accepted": run.acceptance_rate,
        "memory": comm.allreduce(megabytes("VmHWM")),
    }
    if comm.rank == 0:
        print(json.dumps(result))


def launched(ranks: int, dim: int, resolution: int) -> dict:
    command = ["mpirun", "-n", ranks, sys.executable, __file__, "--case", dim, resolution]
    output = subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True)
    result = json.loads(output.stdout.splitlines()[-1])
    print(
        f"{dim}D, {result['parameters']:,} parameters, {ranks} rank(s): "
        f"set-up {result['setup']:.1f} s, {result['step']:.4f} s per step, "
        f"accepted {result['accepted']:.2f}, peak {result['memory']:.0f} MB",
        flush=True,
    )
    return result


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument(
        "--dims", type=int, nargs="+", choices=RESOLUTIONS, default=list(RESOLUTIONS)
    )
    flags.add_argument("--case", type=int, nargs=2, help="this dimension and resolution alone")
    flags.add_argument("--shear", action="store_true", help="with --case: build the shear")
    args = flags.parse_args()
    if args.case:
        case(*args.case, args.shear)
        return
    for dim in args.dims:
        coarse, fine = RESOLUTIONS[dim]
        small, large, split = (
            launched(1, dim, coarse),
            launched(1, dim, fine),
            launched(2, dim, fine),
        )
        growth = {name: large[name] / small[name] for name in ("parameters", "step", "memory")}
        print(
            "{dim}D: {parameters:.1f}× the parameters take {step:.1f}× the time per step and "
            "{memory:.1f}× the memory".format(dim=dim, **growth)
            + f"; two ranks are {large['step'] / split['step']:.2f}× as fast as one"
        )


if __name__ == "__main__":
    main()

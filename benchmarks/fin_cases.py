"""Jobs on the classical fin, for the other benchmarks. They run under the first release too.

Each line of the input names a method of `Fin` and its arguments, and is answered in JSON.
"""

import json
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import zarr
from fin_2d import classical_posterior
from petsc4py import PETSc

import rmhmc_fenics as rf

COMM = MPI.COMM_WORLD
QUIET = {"progress": False, "warn": False}
FIXED = {"step_size": 0.5, "steps": 3}


def peaks() -> list[float]:
    """Each rank's largest memory so far, in GB."""
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return COMM.allgather(int(peak) * 1024 / 1e9)


class Fin:
    def __init__(self, folder: Path, dim: int, resolution: int, data_resolution: int) -> None:
        self.posterior = classical_posterior(COMM, resolution, dim, data_resolution)[0]
        self.path, self.draws, self.spent = folder / "run", 0, (0.0, 0)

    def size(self) -> dict:
        return {"parameters": self.posterior.prior.space.dofmap.index_map.size_global}

    def gradient(self, repeats: int) -> dict:
        """Seconds for one, with its forward solve and a new factorisation."""
        points = [self.posterior.prior.mean() for _ in range(repeats)]
        for index, point in enumerate(points):
            point.x.array[:] += 0.1 * index
        began = time.perf_counter()
        for point in points:
            self.posterior.linearize(point).gradient()
        return {"gradient": (time.perf_counter() - began) / repeats}

    def default_setup(self) -> dict:
        """Until the first transition."""
        began = time.perf_counter()
        stop = mock.patch("rmhmc_fenics.runs.loop.Job.run", side_effect=InterruptedError)
        with stop, suppress(InterruptedError):
            rf.sample(self.posterior, **QUIET)
        return {"setup": time.perf_counter() - began, "peaks": peaks()}

    def steps(self, more: int, straighten: bool) -> dict:
        """Extend a stored run of SplitHMC with a fixed step. The first call makes its set-up."""
        self.draws += more
        sampler = rf.SplitHMC(**FIXED, straighten=straighten)
        run = rf.sample(self.posterior, sampler, self.draws, 0, path=self.path, **QUIET)
        before, self.spent = self.spent, (run.seconds["sampling"], run.pde_solves["sampling"])
        step = (self.spent[0] - before[0]) / (self.spent[1] - before[1]) * 2
        chances = zarr.open_array(self.path / "sample_stats" / "acceptance_rate", mode="r")[:]
        found = {"setup": run.seconds["setup"], "step": step, "accepted": chances.mean()}
        return found | {"peaks": peaks()}

    def default_run(self, draws: int, warmup: int | None, points: list | None) -> dict:
        run = rf.sample(
            self.posterior, None, draws, warmup, path=self.path, probes=points, warn=False
        )
        found = {"seconds": run.seconds, "solves": run.pde_solves, "accepted": run.acceptance_rate}
        return found | {"min_ess": run.summary().min_ess, "peaks": peaks()}

    def messages(self) -> dict:
        """Of one step, as the difference between a trajectory of 11 and one of 1.

        PETSc counts its own. DOLFINx's four exchanges of ghost values are left out.
        """
        PETSc.Log.begin()
        self.posterior.linearize(self.posterior.prior.mean())  # which makes the matrices

        def calls() -> np.ndarray:
            kinds = ("VecNorm", "VecDot", "VecTDot", "VecMDot", "VecMax"), ("VecScatterBegin",)
            return np.array(
                [sum(PETSc.Log.Event(n).getPerfInfo()["count"] for n in names) for names in kinds]
            )

        counts = []
        for steps in (1, 11):
            sampler = rf.SplitHMC(rank=20, step_size=0.2, steps=steps, straighten=False)
            reductions: list[int] = []

            def note(frame, event, _, sizes=reductions):
                if event == "call" and frame.f_code.co_name == "total":
                    sizes.append(frame.f_locals["values"].nbytes)

            before = calls()
            with PETSc.Log.Event(f"{steps} steps") as event:
                sys.setprofile(note)
                rf.sample(self.posterior, sampler, 1, 0, **QUIET)
                sys.setprofile(None)
            sent = [event.getPerfInfo()[key] for key in ("numMessages", "messageLength")]
            counts.append([*(calls() - before), *sent, len(reductions), sum(reductions)])
        names = ["PETSc's reductions", "exchanges", "messages", "bytes"]
        names += ["our reductions", "their bytes"]
        largest = np.max(COMM.allgather(np.diff(counts, axis=0)[0] / 10), axis=0)
        return dict(zip(names, largest.tolist(), strict=True))

    def step(self) -> dict:
        """Seconds for one of the steps that `messages` counts, in long trajectories."""
        sampler = rf.SplitHMC(rank=20, step_size=0.05, steps=40, straighten=False)
        run = rf.sample(self.posterior, sampler, 2, 0, **QUIET)
        return {"step": run.seconds["sampling"] / run.pde_solves["sampling"] * 2}

    def link(self) -> dict:
        """Seconds between two ranks: one way, for a reduction, and for exchanges."""
        other, one = 1 - COMM.rank, np.ones(1)

        def there_and_back() -> None:
            for sender in (0, 1):
                COMM.Send(one, other) if COMM.rank == sender else COMM.Recv(one, other)

        def exchange(sent: np.ndarray) -> None:
            requests = [COMM.Irecv(row, other) for row in np.empty_like(sent)]
            MPI.Request.Waitall(requests + [COMM.Isend(row, other) for row in sent])

        def seconds(work, *arguments) -> float:
            COMM.Barrier()
            began = time.perf_counter()
            for _ in range(500):
                work(*arguments)
            return (time.perf_counter() - began) / 500

        found = {"latency": seconds(there_and_back) / 2}
        found["reduction"] = seconds(COMM.Allreduce, one, one.copy())
        return found | {f"{n} of 2 kB": seconds(exchange, np.ones((n, 250))) for n in (1, 14)}

    def reopen(self) -> dict:
        rf.load(self.path, COMM).mean()
        return {"peaks": peaks()}


if __name__ == "__main__":

    def next_line() -> list | None:
        return COMM.bcast(json.loads(sys.stdin.readline() or "null") if COMM.rank == 0 else None)

    with tempfile.TemporaryDirectory() as own:
        fin = Fin(Path(COMM.bcast(own)), *map(int, sys.argv[1:]))
        while command := next_line():
            answer = getattr(fin, command[0])(*command[1:])
            if COMM.rank == 0:
                print("ANSWER", json.dumps(answer), flush=True)

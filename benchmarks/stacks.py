"""A gradient and the default's set-up on several installs, in turns: stacks.py NAME=PYTHON ...

For another BLAS, change WANTED in tools/install/conda_forge.py, and give it another --lock.
"""

import os
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from shared import ROOT, Worker, interleaved_seconds, report

# The dimension and the resolution, chosen so that each kind of solver has one fin.
FINS = {"Cholesky": (2, 8), "MUMPS": (3, 2), "multigrid": (3, 3)}
JOBS = {"gradient": (("gradient", 5), 9), "setup": (("default_setup",), 3)}  # and their rounds


def fin(python: Path, dim: int, resolution: int) -> Worker:
    environment = os.environ | {"PYTHONPATH": f"{ROOT}:{ROOT / 'demos'}"}
    environment["PATH"] = f"{python.parent}:{os.defpath}"
    script = Path(__file__).with_name("fin_cases.py")
    return Worker([python, script, dim, resolution, 1], environment)


def seconds(worker: Worker, job: str) -> float:
    return worker.ask(*JOBS[job][0])[job]


if __name__ == "__main__":
    pythons = dict(argument.split("=") for argument in sys.argv[1:])
    first, *others = pythons
    for solver, size in FINS.items():
        with ExitStack() as held:
            workers = {
                name: held.enter_context(fin(Path(python).absolute(), *size))
                for name, python in pythons.items()
            }
            for worker in workers.values():  # which compiles the forms
                seconds(worker, "setup")
            print(f"{solver}: {workers[first].ask('size')['parameters']:,} parameters")
            for job, (_, rounds) in JOBS.items():
                turns = {name: partial(seconds, worker, job) for name, worker in workers.items()}
                times = interleaved_seconds(turns, rounds)
                for name in others:
                    report(f"  {job}, {name} over {first}", times[name], times[first])

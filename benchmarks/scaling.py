"""The classical fin by size and by number of ranks, and beside the first release.

For the part "before", check that release out: git worktree add ../first d719c69.
"""

import argparse
import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
from shared import ROOT, Worker, interleaved_seconds, report

TURNS, DRAWS_PER_TURN = 5, 4
SIZES = {2: (8, 27), 3: (3, 6)}
MILLION = 12
DATA = 3  # the resolution that makes the readings, which are the same at every size
PROBES = [(x, y, 0.5) for x in (-2.5, -1, 0.2, 1.5) for y in (0.875, 1.875, 2.875, 3.875)]
PROBES += [(x, y, z) for x, z in ((-0.3, 0.1), (0.2, 0.5)) for y in (0.2, 1.4, 2.4, 3.4)]


def fin(dim: int, resolution: int, ranks: int = 1, code: Path = ROOT, hosts=()) -> Worker:
    script = [sys.executable, Path(__file__).with_name("fin_cases.py"), dim, resolution, DATA]
    environment = os.environ | {"PYTHONPATH": f"{code}:{ROOT / 'demos'}"}
    # MPICH's waiting ranks then sleep.
    environment |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"} if ranks > os.cpu_count() else {}
    return Worker([*hosts, *["mpirun", "-n", ranks] * (ranks > 1), *script], environment)


def steps_in_turns(workers: dict[str, Worker], straighten: bool) -> dict[str, np.ndarray]:
    last = {}

    def turn(name: str) -> float:
        last[name] = workers[name].ask("steps", DRAWS_PER_TURN, straighten)
        return last[name]["step"]

    times = interleaved_seconds({name: partial(turn, name) for name in workers}, TURNS)
    for name, found in last.items():
        print(
            f"{name}: {workers[name].ask('size')['parameters']:,} parameters, set-up "
            f"{found['setup']:.1f} s, step {np.median(times[name]):.3g} s, accepted "
            f"{found['accepted']:.2f}, {sum(found['peaks']):.2f} GB",
            flush=True,
        )
    return times | {f"{name}, set-up": np.array([last[name]["setup"]]) for name in last}


def before(args: argparse.Namespace) -> None:
    """SplitHMC with its shear was the default then, and its set-up does not depend on the step."""
    with fin(3, SIZES[3][1]) as now, fin(3, SIZES[3][1], code=args.first.absolute()) as then:
        setup = np.array([now.ask("default_setup")["setup"]])
        times = steps_in_turns({"before": then, "now": now}, straighten=True)
    report("a step, before over now", times["before"], times["now"], "s")
    report("the default's set-up, before over now", times["before, set-up"], setup, "s")
    report("SplitHMC's set-up, before over now", times["before, set-up"], times["now, set-up"], "s")


def growth(args: argparse.Namespace) -> None:
    for dim in args.dims:
        with fin(dim, SIZES[dim][0]) as small, fin(dim, SIZES[dim][1]) as large:
            factor = large.ask("size")["parameters"] / small.ask("size")["parameters"]
            times = steps_in_turns({f"{dim}D small": small, f"{dim}D large": large}, False)
        tenfold = times[f"{dim}D large"] * 10 / factor
        report("a step for ten times the parameters", tenfold, times[f"{dim}D small"], "s")


def mixing(args: argparse.Namespace) -> None:
    for resolution in args.resolutions:
        with fin(3, resolution) as worker:
            found = worker.ask("size") | worker.ask("default_run", args.draws, None, PROBES)
        print(
            f"{found['solves']['sampling'] / found['min_ess']:.1f} solves per min ESS: {found}",
            flush=True,
        )


def million(args: argparse.Namespace) -> None:
    with fin(3, MILLION, ranks=2) as worker:
        found = worker.ask("size") | worker.ask("default_run", 20, 20, PROBES)
    print(f"{sum(found['peaks']):.1f} GB in all: {found}")


def memory(args: argparse.Namespace) -> None:
    """A stored run is made, resumed and opened again."""
    for ranks in (1, 2, 4, 8):
        with fin(3, SIZES[3][1], ranks) as worker:
            worker.ask("steps", 1, False), worker.ask("steps", 1, False)
            found = worker.ask("size") | worker.ask("reopen")
        print(
            f"{ranks} rank(s): the largest takes {max(found['peaks']):.2f} GB: {found}", flush=True
        )


def messages(args: argparse.Namespace) -> None:
    for ranks in (2, 8):
        with fin(3, 4, ranks) as worker:
            print(f"{ranks} ranks, on the busiest: {worker.ask('size') | worker.ask('messages')}")


def network(args: argparse.Namespace) -> None:
    """A step on two hosts, by the delay between them, beside the model of docs/parallel.md."""
    with fin(3, 4, 2) as worker:
        counts, work = worker.ask("messages"), worker.ask("step")["step"]
    waits = counts["PETSc's reductions"] + counts["our reductions"] + 2 * counts["exchanges"]
    print(f"one host: {1e3 * work:.0f} ms a step, with {waits:.0f} latencies: {counts}", flush=True)
    for delay in (0, *args.delays):
        hosts = [ROOT / "tools" / "two_hosts", *["--delay", delay] * (delay > 0)]
        with fin(3, 4, 2, hosts=hosts) as worker:
            found = worker.ask("link") | worker.ask("step")
        found["predicted"] = work + waits * found["latency"]
        listed = ", ".join(f"{name} {1e3 * seconds:.3g}" for name, seconds in found.items())
        print(f"a delay of {delay} ms: {listed} ms", flush=True)


if __name__ == "__main__":
    every = before, growth, mixing, million, memory, messages, network
    parts = {part.__name__: part for part in every}
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("part", choices=parts)
    flags.add_argument("--first", type=Path, default=ROOT.parent / "first", help="its checkout")
    flags.add_argument("--dims", type=int, nargs="+", choices=SIZES, default=list(SIZES))
    flags.add_argument("--resolutions", type=int, nargs="+", default=[1, 3, 6], help="for mixing")
    flags.add_argument("--draws", type=int, default=600, help="for mixing")
    flags.add_argument("--delays", type=float, nargs="+", default=[1], help="in ms, for network")
    arguments = flags.parse_args()
    parts[arguments.part](arguments)

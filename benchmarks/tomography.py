"""The tomography demo: its scores, times and calibration; and what many loads cost.

Under mpirun the ranks share the targets, and each runs one chain for each of its own.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import stats
from scipy.io import loadmat
from shared import interleaved_seconds, report, timed

# isort: split
import tank_simulation
from impedance_tomography import CELLS, Inversion
from support.tank import read_recording
from support.tank_images import draw_picture, from_laplace, from_run, score

import rmhmc_fenics as rf

WORLD = MPI.COMM_WORLD
BOUNDS = [0.01, 0.05, 0.15, 0.35, 0.65, 0.85, 0.95, 0.99]


def gradient_cost(inversion: Inversion) -> None:
    def job(currents):
        pde, values = inversion.model(currents)
        zeros = np.zeros((len(currents), len(tank_simulation.PATTERNS)))
        readings = rf.ElectrodeObservations(tank_simulation.PATTERNS, zeros, 1.0)
        prior = {name: stats.lognorm(0.1) for name in values} | {"level": inversion.phases}
        posterior = rf.Posterior(pde, readings, prior)
        values["level"] = inversion.phases.draw(1)
        posterior.linearize(values).gradient()
        return lambda: timed(lambda: posterior.linearize(values).gradient(), 20)

    currents = inversion.reference.currents
    times = interleaved_seconds({"all": job(currents), "one": job(currents[:1])}, 9)
    report("a gradient with 76 injections, against one", times["all"], times["one"])


def tried(inversion: Inversion, path: Path, level: int, args: argparse.Namespace) -> dict:
    recording = read_recording(path, inversion.reference)
    voltages = tank_simulation.at_level(recording.voltages, level, recording.currents)
    recording = replace(recording, voltages=voltages)
    truth = loadmat(path.with_name(path.name.replace("data", "true")))["truth"]
    began = time.perf_counter()
    found = {
        "quick": from_laplace(inversion.tank, inversion.phases, inversion.approximate(recording))
    }
    line = f"{path.name}, level {recording.level}: quick takes {time.perf_counter() - began:.1f} s"
    if args.draws:
        settings = {"draws": args.draws, "warmup": args.warmup, "progress": False}
        run = inversion.sample(recording, **settings)
        found["sampled"] = from_run(inversion.tank, inversion.phases, run)
    results = {}
    for method, (labels, probabilities) in found.items():
        chances = probabilities[1:].ravel()
        bins, is_right = np.digitize(chances, BOUNDS), np.ravel([truth == 1, truth == 2])
        tallies = [np.bincount(bins, x, len(BOUNDS) + 1) for x in (None, chances, is_right)]
        results[method] = recording.level, score(truth, labels), np.array(tallies)
        line += f", {method} {results[method][1]:.3f}"
        if args.pictures:
            picture = args.pictures / f"{path.stem}-{recording.level}-{method}.png"
            draw_picture(picture, labels, probabilities, recording, truth)
    print(line, flush=True)
    return results


def summarise(results: list[dict]) -> None:
    for method in results[0]:
        levels, scores, tallies = map(np.array, zip(*(one[method] for one in results), strict=True))
        means = [
            f"level {level} {scores[levels == level].mean():.3f}" for level in np.unique(levels)
        ]
        print(f"{method}: mean score {scores.mean():.3f}; {', '.join(means)}")
        counts, given, right = tallies.sum(axis=0)
        for label, row in (("given", given), ("right", right)):
            print(f"  {label}", *(f"{share:6.1%}" for share in row / counts))


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--measured", type=Path, help="has ref.mat and training/; else simulated")
    flags.add_argument("--targets", type=int, default=14, help="to simulate")
    flags.add_argument("--draws", type=int, default=200, help="0 for --quick alone")
    flags.add_argument("--warmup", type=int, default=60)
    flags.add_argument("--pictures", type=Path, help="a folder for them")
    args = flags.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.measured or Path(scratch)
        if args.measured:
            paths = sorted((folder / "training").glob("data*.mat"))
            cases = [(path, level) for path in paths for level in (1, 4, 7)]
        else:
            tank_simulation.write_files(folder, args.targets, seed=1)
            cases = [(folder / f"data{index + 1}.mat", 1) for index in range(args.targets)]
        inversion = Inversion(read_recording(folder / "ref.mat"), CELLS)
        if WORLD.rank == 0:
            gradient_cost(inversion)
        own = [tried(inversion, *case, args) for case in cases[WORLD.rank :: WORLD.size]]
    if gathered := WORLD.gather(own):
        summarise([one for part in gathered for one in part])


if __name__ == "__main__":
    main()

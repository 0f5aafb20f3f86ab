"""Plastic and metal in a water tank, from voltages on its wall (Kuopio Tomography Challenge 2023).

For each file it writes DATA.npz, with `labels` (256×256: 0 water, 1 resistive, 2 conductive) and
`probabilities` (3×256×256), and the picture DATA.png. Under mpirun, ranks share the chains, or with
--quick the files. docs/tomography.md explains the model.
"""

import argparse
import sys
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded)

import numpy as np
import ufl
from dolfinx import fem
from scipy import special, stats
from support.common import WORLD, all_draws, parser, plain_errors, scratch_folder, whole_number
from support.tank import RADIUS, Instrument, Recording, Tank, read_recording
from support.tank_images import PHASES, draw_picture, from_laplace, from_run

import rmhmc_fenics as rf

WATER = 0.8  # mS, before the calibration
CONTACT = 2e-3 * RADIUS  # over the conductance: nearly perfect
# The residuals are mostly the model's own error, which is smooth, so a voltage tells less than one
# with independent noise would. This is the weight of one that is no combination of the others.
WEIGHT = 0.25
CELLS = 20
LEG = 300  # draws between two looks at R-hat


def make_prior(tank: Tank) -> rf.LevelSetPrior:
    """Metal where the field is low, and plastic where it is high. Either is rare at the wall."""

    def near_wall(x: np.ndarray) -> np.ndarray:
        return special.expit((np.hypot(x[0], x[1]) / RADIUS - 0.9) / 0.04)

    odds = fem.Function(tank.space)
    odds.interpolate(lambda x: 0.1 * np.exp(-4 * near_wall(x)))
    phases = {"metal": odds, "water": 1.0, "plastic": odds}
    return rf.LevelSetPrior(tank.space, phases, 0.6 * RADIUS, 2.5, width=0.07, modes=160)


class Inversion:
    """What all targets share: the mesh, the prior, and the calibration on the reference."""

    def __init__(self, reference: Recording, cells: int) -> None:
        self.tank, self.reference, self.water = Tank(cells), reference, WATER
        self.phases = make_prior(self.tank)
        pde, values = self.model(reference.currents)
        sensors = rf.ElectrodeObservations(reference.patterns, np.zeros_like(reference.voltages), 1)
        modelled = rf.synthetic_observations(pde, values, sensors, seed=None).values
        modelled = modelled.reshape(reference.voltages.shape)
        # The voltages fall as 1 / conductance.
        scale = np.nansum(modelled * reference.voltages) / np.nansum(reference.voltages**2)
        if not scale > 0:
            raise ValueError("its voltages have the wrong sign for its currents")
        self.water, self.instrument = WATER * scale, Instrument(reference, modelled / scale)

    def conductance(self, p):
        """From 0.001 to 330 times the water's.

        Currents run along plastic's edge and across metal's, so the first mixes conductances and
        the second resistances. The power makes up for the mesh, on which objects come out large.
        """
        shares = self.phases.fractions(p.level)
        return p.water * ((1 - 0.993 * shares["plastic"]) / (1 - 0.984 * shares["metal"])) ** 1.4

    def model(self, currents: np.ndarray) -> tuple[rf.PDE, dict]:
        """The PDE, and its unknowns for water alone. Only a driven electrode's contact shows."""
        tank, contact = self.tank, CONTACT / self.water
        contacts = [f"z{e}" if driven else contact for e, driven in enumerate(currents.any(0), 1)]
        unknowns = {"level": tank.space, "water": float}
        pde = rf.complete_electrode_model(
            tank.space,
            tank.electrodes,
            currents,
            contacts,
            unknowns,
            self.conductance,
            quadrature_degree=1,
        )
        values = {"level": fem.Function(tank.space), "water": self.water}
        return pde, values | {name: contact for name in contacts if isinstance(name, str)}

    def posterior(self, recording: Recording) -> rf.Posterior:
        """The water's conductance and the contacts may have drifted since the reference."""
        used = np.isfinite(recording.voltages).any(axis=1)
        before, after = (
            self.instrument.corrected(one).voltages[used] for one in (self.reference, recording)
        )
        pde, calibrated = self.model(recording.currents[used])
        readings = rf.ElectrodeObservations(
            recording.patterns,
            after,
            stats.lognorm(1.0, scale=0.003 * np.nanstd(before)),
            degrees_of_freedom=4,
            weight=WEIGHT * np.linalg.matrix_rank(recording.currents[used]) / used.sum(),
        )
        prior = {
            name: stats.lognorm(0.5, scale=z) for name, z in calibrated.items() if name[0] == "z"
        }
        prior |= {"level": self.phases, "water": stats.lognorm(0.1, scale=self.water)}
        return rf.Posterior(pde, rf.change_from_reference(readings, before, pde, calibrated), prior)

    def approximate(self, recording: Recording) -> rf.Laplace:
        """At the MAP point, which need not be exact."""
        posterior = self.posterior(recording)
        return rf.Laplace(posterior, rf.find_map(posterior, tolerance=0.3))

    def sample(self, recording: Recording, **settings) -> rf.Run:
        """It also records each phase's area."""

        def area(phase: str):
            return lambda _, p: self.phases.fractions(p.level)[phase] * ufl.dx(degree=1)

        # A moving metric would take 15 solves for each direction that it moves.
        sampler = rf.AutoHMC(lifted=0, modes=False, target_acceptance=0.75)
        areas = {f"{phase}_area": area(phase) for phase in PHASES}
        posterior = self.posterior(recording)
        return all_draws(rf.sample(posterior, sampler, quantities=areas, warn=False, **settings))


def areas_r_hat(run: rf.Run) -> float:
    """The largest."""
    table = run.summary().table
    return max(table[f"{phase}_area"]["r_hat"] for phase in PHASES)


def mixed_run(
    inversion: Inversion, recording: Recording, path: Path, args: argparse.Namespace
) -> rf.Run:
    """Of --draws, or else extended until the areas have mixed or the time is nearly up."""
    settings = {name: vars(args)[name] for name in ("warmup", "chains", "seed")}
    deadline, draws = time.monotonic() + 60 * args.minutes, args.draws or LEG
    while True:
        run = inversion.sample(recording, draws=draws, comm=WORLD, path=path, **settings)
        leg = run.seconds["sampling"] / min(args.chains, WORLD.size) * LEG / draws
        has_mixed = draws > LEG and areas_r_hat(run) < 1.02
        if WORLD.bcast(args.draws or has_mixed or time.monotonic() + leg > deadline):
            return run
        draws += LEG


def process(inversion: Inversion, path: Path, args: argparse.Namespace) -> None:
    """One file."""
    recording = read_recording(path, inversion.reference)
    if args.quick:
        laplace = inversion.approximate(recording)
        labels, probabilities = from_laplace(inversion.tank, inversion.phases, laplace)
        remark = f"noise {1e3 * laplace.mean(name='noise_std'):.2f} mV"
    else:
        with scratch_folder(args.out) as scratch:
            run = mixed_run(inversion, recording, scratch / "run", args)
            labels, probabilities = from_run(inversion.tank, inversion.phases, run)
            r_hat, noise = areas_r_hat(run), run.mean(name="noise_std")
        remark = f"noise {1e3 * noise:.2f} mV, {run.draws} draws, the areas' R-hat {r_hat:.3f}"
        remark += "" if r_hat < 1.05 else " (NOT MIXED: allow more --minutes or --draws)"
    if args.quick or WORLD.rank == 0:
        stem = args.out / path.stem
        np.savez_compressed(f"{stem}.npz", labels=labels, probabilities=probabilities)
        draw_picture(f"{stem}.png", labels, probabilities, recording)
        print(f"{path}: level {recording.level}, {remark}. Wrote {stem}.npz and .png", flush=True)


def main() -> None:
    flags = parser(__doc__, "impedance_tomography", draws=None)
    flags.add_argument(
        "--minutes", type=float, default=12, help="the most per file, without --draws"
    )
    flags.add_argument("data", type=Path, nargs="+", help="files with Inj, Mpat and Uel")
    flags.add_argument("--reference", type=Path, required=True, help="with Injref, Mpat and Uelref")
    flags.add_argument("--quick", action="store_true", help="take the Laplace approximation")
    flags.add_argument("--cells", type=whole_number, default=CELLS, help="along the tank's radius")
    args = flags.parse_args()
    with plain_errors(ValueError, OSError):
        if len({path.stem for path in args.data}) < len(args.data):
            raise ValueError("two files have the same name, so their results would have too")
        args.out.mkdir(parents=True, exist_ok=True)
        try:
            inversion = Inversion(read_recording(args.reference), args.cells)
        except ValueError as error:
            raise ValueError(f"{args.reference}: {error}") from None
    failures = 0
    for path in args.data[WORLD.rank :: WORLD.size] if args.quick else args.data:
        try:
            process(inversion, path, args)
        except (ValueError, OSError, rf.SolveError, rf.StorageError) as error:
            failures += 1
            if args.quick or WORLD.rank == 0:
                print(f"error: {path}: {error}", file=sys.stderr, flush=True)
    sys.exit(1 if WORLD.allreduce(failures) else 0)


if __name__ == "__main__":
    main()

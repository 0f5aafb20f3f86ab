"""Plastic and metal in a water tank, from voltages on its wall (Kuopio Tomography Challenge 2023).

For each file it writes DATA.npz, with `labels` (256×256: 0 water, 1 resistive, 2 conductive) and
`probabilities` (3×256×256), and the picture DATA.png. Under mpirun, ranks share the chains, or with
--quick the files. docs/tomography.md explains the model.
"""

import argparse
import sys
from pathlib import Path

import arviz as az
import numpy as np
import ufl
from common import WORLD
from dolfinx import fem
from scipy import special, stats
from tank import RADIUS, Instrument, Recording, Tank, read_recording
from tank_images import PHASES, draw_picture, edge_probabilities, estimate, pixel_probabilities

import rmhmc_fenics as rf

WATER = 0.8  # mS, before the calibration
CONTACT = 2e-3 * RADIUS  # over the conductance: nearly perfect
# The residuals are mostly the model's own error, which is smooth, so a voltage tells less than one
# with independent noise would. This is the weight of one that is no combination of the others.
WEIGHT = 0.4
LENGTH, SMOOTHNESS, WIDTH, MODES, ODDS = 0.65, 2.5, 0.09, 140, 0.15


def make_prior(tank: Tank) -> rf.LevelSetPrior:
    """Metal where the field is low, and plastic where it is high; either is rare at the wall."""
    odds = fem.Function(tank.space)
    odds.interpolate(
        lambda x: ODDS * np.exp(-4 * special.expit((np.hypot(*x[:2]) / RADIUS - 0.9) / 0.04))
    )
    phases = {"metal": odds, "water": 1.0, "plastic": odds}
    return rf.LevelSetPrior(
        tank.space, phases, LENGTH * RADIUS, SMOOTHNESS, width=WIDTH, modes=MODES
    )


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
        """An edge conducts along plastic and resists towards metal, so each mixes its own way."""
        shares = self.phases.fractions(p.level)
        return p.water * (1 - 0.999 * shares["plastic"]) / (1 - 0.99 * shares["metal"])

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
            stats.lognorm(1.0, scale=1e-3 * np.nanstd(before) / 0.35),
            degrees_of_freedom=4,
            weight=WEIGHT * np.linalg.matrix_rank(recording.currents[used]) / used.sum(),
        )
        prior = {
            name: stats.lognorm(0.5, scale=z) for name, z in calibrated.items() if name[0] == "z"
        }
        prior |= {"level": self.phases, "water": stats.lognorm(0.1, scale=self.water)}
        return rf.Posterior(pde, rf.change_from_reference(readings, before, pde, calibrated), prior)

    def approximate(self, recording: Recording) -> tuple[np.ndarray, str]:
        """The probabilities by the Laplace approximation, and a remark."""
        posterior = self.posterior(recording)
        fit = rf.find_map(posterior, tolerance=0.3)
        spread = rf.Laplace(posterior, fit).std(name="level")
        found = edge_probabilities(self.tank, self.phases, fit.parameters["level"], spread)
        return found, f"noise {1e3 * fit.parameters['noise_std']:.2f} mV"

    def sample(
        self, recording: Recording, args: argparse.Namespace, comm=WORLD
    ) -> tuple[np.ndarray, str]:
        """The probabilities from draws, and a remark."""

        def area(phase: str):
            return lambda _, p: self.phases.fractions(p.level)[phase] * ufl.dx(degree=1)

        areas = {f"{phase}_area": area(phase) for phase in PHASES}
        run = rf.sample(
            self.posterior(recording),
            rf.AutoHMC(lifted=0, modes=False),
            args.draws,
            args.warmup,
            args.chains,
            args.seed,
            comm,
            quantities=areas,
            warn=False,
        )
        if not run.complete:
            sys.exit(130)
        self.run = run
        r_hat = max(az.rhat(run.quantities[name]) for name in areas)
        remark = f"noise {1e3 * run.mean(name='noise_std'):.2f} mV, areas' R-hat {r_hat:.3f}"
        return pixel_probabilities(run, self.phases), remark


def process(inversion: Inversion, path: Path, args: argparse.Namespace) -> None:
    """One file."""
    recording = read_recording(path, inversion.reference)
    if args.quick:
        probabilities, remark = inversion.approximate(recording)
    else:
        probabilities, remark = inversion.sample(recording, args)
    if args.quick or WORLD.rank == 0:
        labels, stem = estimate(probabilities), args.out / path.stem
        np.savez_compressed(f"{stem}.npz", labels=labels, probabilities=probabilities)
        draw_picture(f"{stem}.png", labels, probabilities, recording)
        print(f"{path}: level {recording.level}, {remark}. Wrote {stem}.npz and .png", flush=True)

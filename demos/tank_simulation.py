"""Write simulated files for impedance_tomography.py: ref.mat, and dataN.mat with trueN.mat.

Targets have one to four objects, and their levels run from 1 to 7 in turn. The mesh is finer than
the inversion's, and the instrument has errors that the inversion does not know of.
"""

import argparse
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
from dolfinx import fem, mesh
from matplotlib.path import Path as Outline
from scipy import ndimage
from scipy.io import savemat
from support.common import HelpWithDefaults, whole_number
from support.tank import ELECTRODES, PIXELS, RADIUS, Tank, X, Y

import rmhmc_fenics as rf

UNITS = np.eye(ELECTRODES)
PATTERNS = UNITS[:-1] - UNITS[1:]
_DRIVEN = range(0, ELECTRODES, 2)
_PAIRS = [(e, (e + 2) % ELECTRODES) for e in _DRIVEN]
_PAIRS += [(e, sink) for sink in _DRIVEN[::4] for e in _DRIVEN if e != sink]
CURRENTS = 1.45 * np.array([UNITS[source] - UNITS[sink] for source, sink in _PAIRS])


def outline(rng: np.random.Generator) -> np.ndarray:
    """A disc, an ellipse, a polygon, a bar, a star or an L, anywhere near the unit disc."""
    t, corners = np.linspace(0, 2 * np.pi, 60, endpoint=False), rng.integers(3, 6)
    shapes = [
        0.85 * np.exp(1j * t),
        1.3 * np.cos(t) + 1j * rng.uniform(0.4, 0.8) * np.sin(t),
        1.2 * np.exp(2j * np.pi * (np.arange(corners) + rng.uniform(-0.2, 0.2, corners)) / corners),
        1.1 * np.array([1, -1, -1, 1]) + 1j * rng.uniform(0.35, 0.9) * np.array([1, 1, -1, -1]),
        (0.85 + 0.4 * np.cos(corners * t)) * np.exp(1j * t),
        np.array([-3 - 3j, 5 - 3j, 5, 0, 5j, -3 + 5j]) / 4,
    ]
    turned = shapes[rng.integers(len(shapes))] * np.exp(2j * np.pi * rng.uniform())
    return rng.uniform(0.16, 0.36) * turned + complex(*rng.uniform(-0.7, 0.7, 2))


def target(rng: np.random.Generator, objects: int) -> np.ndarray:
    """Labels. Objects may come within 7 mm of each other or of the wall."""
    labels, pixels = np.zeros((PIXELS, PIXELS), np.uint8), np.column_stack([X.flat, Y.flat])
    while objects:
        if np.abs(corners := outline(rng)).max() > 0.94:
            continue
        shape = Outline(RADIUS * np.column_stack([corners.real, corners.imag]))
        inside = shape.contains_points(pixels).reshape(labels.shape)
        if not labels.any() or ndimage.distance_transform_edt(labels == 0)[inside].min() >= 8:
            labels[inside], objects = rng.integers(1, 3), objects - 1
    return labels


class SimulatedTank:
    """With one instrument: its gains, its contacts, and the leaks from its sources to the sink."""

    def __init__(self, rng: np.random.Generator, cells: int) -> None:
        tank, self._rng = Tank(cells, facets=max(cells // 10, 2)), rng
        self._field = fem.Function(fem.functionspace(tank.mesh, ("DG", 0)))
        cells_of_mesh = np.arange(len(self._field.x.array), dtype=np.int32)
        x, y, _ = mesh.compute_midpoints(tank.mesh, 2, cells_of_mesh).T / RADIUS
        self._pixels = tuple(((1 + axis) * PIXELS / 2).astype(int) for axis in (-y, x))
        self._contacts = {f"z{e}": 1e-4 * rng.lognormal() for e in range(ELECTRODES)}
        self._pde = rf.complete_electrode_model(
            tank.space,
            tank.electrodes,
            UNITS - 1 / ELECTRODES,
            list(self._contacts),
            self._field.function_space,
        )
        self._gains = 1 + 0.005 * rng.normal(size=ELECTRODES)
        self._drives = (1 + 0.015 * rng.normal(size=ELECTRODES))[CURRENTS.argmax(axis=1)]
        self._leaks = rng.uniform(0.0005, 0.0025, ELECTRODES) * CURRENTS.any(axis=0)
        self._own_gains = 1 + 0.003 * rng.standard_t(4, (len(CURRENTS), len(PATTERNS)))

    def voltages(self, labels: np.ndarray, drift: float = 0.0) -> np.ndarray:
        """With noise. The water and the contacts drift, and metal is 30 to 1,000 times better."""
        rng, size = self._rng, (ELECTRODES, ELECTRODES)
        logs = np.log(0.8) + drift + np.array([0.0, -9.0, rng.uniform(3.4, 6.9)])
        self._field.x.array[:] = logs[labels[self._pixels]]
        values = {name: z * rng.lognormal(0, 0.3) for name, z in self._contacts.items()}
        sensors = rf.ElectrodeObservations(UNITS - 1 / ELECTRODES, np.zeros(size), 1.0)
        values["log_sigma"] = self._field
        transfer = rf.synthetic_observations(self._pde, values, sensors, seed=None).values
        potentials = []
        for currents, drive in zip(CURRENTS, self._drives, strict=True):
            over_sink = UNITS - UNITS[currents.argmin()]
            own = over_sink @ transfer.reshape(size) @ over_sink.T
            potentials.append(np.linalg.solve(UNITS + own * self._leaks, own @ currents * drive))
        exact = (self._gains * potentials) @ PATTERNS.T * self._own_gains
        is_outlier = rng.uniform(size=exact.shape) < 0.002
        return exact + rng.standard_t(4, exact.shape) * np.where(is_outlier, 0.03, 2e-4)


def at_level(voltages: np.ndarray, level: int, currents: np.ndarray = CURRENTS) -> np.ndarray:
    """With NaN for what needs the first 2 · (level - 1) electrodes."""
    voltages, dropped = voltages.copy(), 2 * (level - 1)
    voltages[:, :dropped] = voltages[currents[:, :dropped].any(axis=1)] = np.nan
    return voltages


def write_files(folder: Path, targets: int, seed: int, cells: int = 50) -> None:
    """As the challenge's."""
    rng = np.random.default_rng(seed)
    tank, shared = SimulatedTank(rng, cells), {"Mpat": PATTERNS.T}
    folder.mkdir(parents=True, exist_ok=True)
    water = tank.voltages(np.zeros((PIXELS, PIXELS), int)).reshape(-1, 1)
    savemat(folder / "ref.mat", shared | {"Injref": CURRENTS.T, "Uelref": water})
    for index in range(targets):
        labels = target(rng, (2, 3, 1, 4, 2, 3)[index % 6])
        voltages = at_level(tank.voltages(labels, rng.normal(0.03, 0.03)), index % 7 + 1)
        data = shared | {"Inj": CURRENTS.T, "Uel": voltages.reshape(-1, 1)}
        savemat(folder / f"data{index + 1}.mat", data)
        savemat(folder / f"true{index + 1}.mat", {"truth": labels}, do_compression=True)


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__, formatter_class=HelpWithDefaults)
    flags.add_argument("--out", type=Path, default=Path("results/tank"), help="folder for files")
    flags.add_argument("--targets", type=whole_number, default=7, help="how many")
    flags.add_argument("--seed", type=int, default=1, help="of the random numbers")
    args = flags.parse_args()
    write_files(args.out, args.targets, args.seed)

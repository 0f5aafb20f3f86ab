"""The water tank of the Kuopio Tomography Challenge 2023: its mesh, its files and its instrument.

Lengths are in m. The rest is in the files' units: mA, V, and so mS for the water's conductance.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from scipy.interpolate import LinearNDInterpolator
from scipy.io import loadmat
from scipy.spatial import Delaunay

RADIUS, ELECTRODES, PIXELS = 0.115, 32, 256
_CENTRES = RADIUS * ((2 * np.arange(PIXELS) + 1) / PIXELS - 1)
X, Y = np.meshgrid(_CENTRES, -_CENTRES)


class Tank:
    """Rings of nodes, which close up towards the wall. Each rank has a whole one.

    Args:
        cells: About how many span the radius.
        facets: Of each electrode, and of each gap.
    """

    def __init__(self, cells: int, facets: int = 2) -> None:
        count, radius, rings = 2 * ELECTRODES * facets, 1.0, []
        spacing, first_edge = 2 * np.pi / count, np.pi / 2 - np.pi / (2 * ELECTRODES)
        while radius > 0.6 / cells:
            angles = first_edge + 2 * np.pi * (np.arange(count) + len(rings) % 2 / 2) / count
            rings.append(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
            wider = min(1.5 * spacing, 1 / cells)
            radius, spacing = radius - 0.433 * (spacing + wider), wider
            count = max(round(2 * np.pi * radius / spacing), 3)
        triangles = Delaunay(RADIUS * np.vstack([*rings, [0.0, 0.0]]))
        element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
        corners = triangles.simplices.astype(np.int64)
        self.mesh = mesh.create_mesh(MPI.COMM_SELF, corners, e=element, x=triangles.points)
        self.space = fem.functionspace(self.mesh, ("Lagrange", 1))
        wall = mesh.locate_entities_boundary(self.mesh, 1, lambda x: np.full(x.shape[1], True))
        x, y, _ = mesh.compute_midpoints(self.mesh, 1, wall).T
        sectors = (np.arctan2(y, x) - first_edge) % (2 * np.pi) // (np.pi / ELECTRODES)
        self.electrodes = [wall[sectors == 2 * index] for index in range(ELECTRODES)]

    def image(self, field: fem.Function) -> np.ndarray:
        """Its values at the pixels, and NaN outside the mesh."""
        return LinearNDInterpolator(self._triangles, field.x.array)(X, Y)

    @cached_property
    def _triangles(self) -> Delaunay:
        return Delaunay(self.space.tabulate_dof_coordinates()[:, :2])


@dataclass(frozen=True)
class Recording:
    """A row of currents and a row of voltages for each injection, and what each voltage is of."""

    currents: np.ndarray
    patterns: np.ndarray
    voltages: np.ndarray

    @property
    def level(self) -> int:
        """Each level above 1 drops two more electrodes, and so the first two voltages."""
        return int(np.isfinite(self.voltages).any(axis=0).argmax()) // 2 + 1


def read_recording(path: Path, reference: Recording | None = None) -> Recording:
    """A target's file, to be compared with `reference`; without that, the reference's file."""
    names = ("Injref", "Mpat", "Uelref") if reference is None else ("Inj", "Mpat", "Uel")
    try:
        with path.open("rb") as file:
            found = loadmat(file)
    except OSError as error:
        raise ValueError(f"it cannot be read: {error.strerror or error}") from None
    except Exception as error:  # SciPy raises many kinds
        raise ValueError(f"it is no whole MATLAB file of version 7.2 or lower ({error})") from None
    if missing := [name for name in names if name not in found]:
        present = ", ".join(name for name in found if not name.startswith("__")) or "nothing"
        raise ValueError(f"it lacks the variable {', '.join(missing)}, and holds {present}")
    for name in names:
        if not isinstance(found[name], np.ndarray) or found[name].dtype.kind not in "iuf":
            raise ValueError(f"{name} must be a full matrix of real numbers")
    currents, patterns, voltages = (found[name].astype(float) for name in names)
    if reference is not None and currents.shape[::-1] == reference.currents.shape:
        currents = np.where(np.isnan(currents), reference.currents.T, currents)  # a dropped one's
    for name, table in zip(names, (currents, patterns), strict=False):
        if table.ndim != 2 or len(table) != ELECTRODES or not table.size:
            wanted = f"a row for each of {ELECTRODES} electrodes"
            raise ValueError(f"{name} must have {wanted}, but its shape is {table.shape}")
        if not np.isfinite(table).all():
            raise ValueError(f"{name} holds NaN or infinity")
        for column in np.flatnonzero(np.abs(table.sum(0)) > 1e-6 * np.abs(table).sum(0)):
            what = "weights" if name == "Mpat" else "currents"
            raise ValueError(
                f"the {what} in column {column + 1} of {name} do not sum to zero, but to "
                f"{table[:, column].sum():.4g}"
            )
    shape = currents.shape[1], patterns.shape[1]
    if voltages.size != np.prod(shape) or voltages.size not in voltages.shape:
        raise ValueError(
            f"{names[2]} must be a column of {shape[0]} × {shape[1]} voltages, but its shape is "
            f"{voltages.shape}"
        )
    if np.isinf(voltages).any() or not np.nan_to_num(voltages).any():
        raise ValueError(f"{names[2]} holds infinity, or nothing but NaN and zeros")
    recording = Recording(currents.T, patterns.T, voltages.reshape(shape))
    if reference is not None:
        _require_comparable(recording, reference)
    return recording


def _require_comparable(recording: Recording, reference: Recording) -> None:
    for name, part in (("Inj", "currents"), ("Mpat", "patterns")):
        own, other = getattr(recording, part), getattr(reference, part)
        if own.shape != other.shape or not np.allclose(own, other, 1e-4):
            raise ValueError(f"{name} is not the reference's, so the voltages cannot be compared")
    sizes = [
        np.nansum(one.voltages * reference.voltages + 0 * recording.voltages)
        for one in (recording, reference)
    ]
    if not 0.3 * sizes[1] < sizes[0] < 3 * sizes[1]:
        raise ValueError(
            "its voltages are far from the reference's. Are they in volts, and in order?"
        )


class Instrument:
    """The errors of the electronics, by a ridge regression of the reference on the model.

    Each electrode's potential over the sink has a gain of its own, each source's current has one,
    and each driven electrode has a resistance in series. They account for most of the 0.02 V by
    which the reference breaks superposition.

    Args:
        modelled: The voltages that a perfect instrument would give for the reference.
    """

    def __init__(self, reference: Recording, modelled: np.ndarray) -> None:
        self._reference, known = reference, np.isfinite(reference.voltages)
        self._filler = np.where(known, reference.voltages, modelled)
        effects = self._effects(self._filler)[known]
        normal = effects.T @ effects
        normal += 1e-4 * np.diag(normal.diagonal() + 1e-6 * normal.diagonal().mean())
        self._sizes = np.linalg.solve(normal, effects.T @ (self._filler - modelled)[known])

    def corrected(self, recording: Recording) -> Recording:
        """Without those errors."""
        filled = np.where(np.isnan(recording.voltages), self._filler, recording.voltages)
        return replace(recording, voltages=recording.voltages - self._effects(filled) @ self._sizes)

    def _effects(self, voltages: np.ndarray) -> np.ndarray:
        """By injection, voltage and kind of error."""
        currents, patterns = self._reference.currents, self._reference.patterns
        potentials = voltages @ np.linalg.pinv(patterns.T)
        potentials -= np.take_along_axis(potentials, currents.argmin(axis=1)[:, None], 1)
        of_sources = voltages[..., None] * (currents > 0)[:, None]
        return np.dstack([potentials[:, None] * patterns, of_sources, currents[:, None] * patterns])

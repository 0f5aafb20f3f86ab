"""The measured pumping tests that benchmarks and tests share. The data are not ours to ship."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats

import rmhmc_fenics as rf

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "measured" / "pumping"


def dalem(comm=MPI.COMM_SELF, is_independent=False):
    """A leaky aquifer in m and days, with an offset and a drift for each of four piezometers."""
    distances = 30, 60, 90, 120
    tables = [np.loadtxt(FOLDER / "dalem" / f"dalem_p{r}.txt") for r in distances]
    (times, heads), r = np.vstack(tables).T, np.repeat(distances, [len(one) for one in tables])
    noise = size = stats.loguniform(1e-4, 0.1)
    if not is_independent:
        noise = rf.Noise(size, offset=size, drift=size, drift_time=stats.loguniform(0.01, 10))
    line = mesh.create_unit_interval(comm, 60)
    line.geometry.x[:, 0] = 1e5 ** line.geometry.x[:, 0] - 1
    radius = ufl.SpatialCoordinate(line)[0]

    def residual(h, h_t, p, v, t):
        return ((p.S * h_t + h / p.c) * v + p.T * h.dx(0) * v.dx(0)) * 2 * np.pi * radius * ufl.dx

    grid = np.cumsum([0, *np.repeat(times.min() / 64 * 2.0 ** np.r_[0, 0:9], 8)])
    pde = rf.TransientPDE(
        residual,
        fem.functionspace(line, ("Lagrange", 2)),
        {"T": float, "S": float, "c": float},
        times=grid[: np.searchsorted(grid, times.max()) + 1],
        point_sources=[(0.0, -761.0)],
    )
    scales = {"T": 1000, "S": 1e-3, "c": 500}
    priors = {name: stats.lognorm(2, scale=scale) for name, scale in scales.items()}
    return rf.Posterior(pde, rf.PointObservations(r, heads, noise, times=times), priors)

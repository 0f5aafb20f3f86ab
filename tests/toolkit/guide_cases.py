"""Small problems for which a guide is given, or is made."""

import numpy as np
from helpers import unit_space
from pde_kinds import POINTS
from scipy import stats
from ufl import ds, dx, exp, grad, inner

import rmhmc_fenics as rf


def cooling(comm, cells):
    """A plate of 30 m with an inferred prior and noise, whose readings serve every mesh."""
    V = unit_space(2, cells, comm=comm)
    V.mesh.geometry.x[:] *= 30.0
    pde = rf.PDE(
        lambda w, p, v: (exp(p.log_k) * inner(grad(w), grad(v)) - p.heat * v) * dx + 5 * w * v * ds,
        V,
        {"heat": float, "log_k": V},
        quadrature_degree=2,
    )
    values = 2 + 2 * np.sin(np.pi * POINTS).prod(axis=1)
    readings = rf.PointObservations(30 * POINTS, values, stats.lognorm(0.3, scale=0.2))
    field = rf.GaussianPrior.matern(V, stats.lognorm(0.3, scale=0.5), 30.0, mean=3.5)
    return rf.Posterior(pde, readings, {"heat": stats.lognorm(0.3), "log_k": field})


def warm_rod(comm):
    """Two scalars of a rod that cools, with enough steps for a surface to pay."""
    V = unit_space(1, 10, comm=comm)
    pde = rf.TransientPDE(
        lambda w, w_t, p, v, t: (w_t * v + inner(grad(w), grad(v)) + p.loss * w * v) * dx,
        V,
        {"loss": float, "start": float},
        times=np.linspace(0, 2, 81),
        initial=lambda p: p.start,
    )
    times = np.array([0.5, 1.0, 2.0])
    readings = rf.PointObservations([0.5] * 3, [1.3, 0.6, 0.35], 0.15, times=times)
    prior = {"loss": stats.lognorm(0.7), "start": stats.lognorm(0.5, scale=2)}
    return rf.Posterior(pde, readings, prior)

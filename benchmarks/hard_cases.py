"""Posteriors that are hard to sample, and the unit in which their cost is stated."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from shared import timed

import rmhmc_fenics as rf

CHANGES = {
    "base": {},
    "short": {"length": 0.2},
    "many": {"sensors": 3000},
    "aquifer": None,
    "precise": {"noise": 0.001},
    "contrast": {"std": 2.0},
    "very precise": {"noise": 0.0002},
    "facies": {"link": lambda u: 1.5 * ufl.tanh(u / 0.3)},
}
_SHARES = np.array([(x, y) for x in (0.1, 0.37, 0.63, 0.9) for y in (0.1, 0.37, 0.63, 0.9)])


def case(name, seed):
    """The posterior and its probes. The seed chooses the truth, the sensors and the noise."""
    return aquifer(seed) if CHANGES[name] is None else square(seed, **CHANGES[name])


def diffusion(w, u, v):
    return ufl.exp(u) * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx


def held(V, axis, values):
    return [
        fem.dirichletbc(
            value, fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[axis], at)), V
        )
        for at, value in values.items()
    ]


def square(seed, noise=0.005, std=1.0, length=0.5, sensors=100, link=lambda u: u, cells=20):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, cells, cells), ("P", 1))
    bcs = held(V, 1, {0: 0.0, 1: 1.0})
    pde = rf.PDE(lambda w, u, v: diffusion(w, link(u), v), V, V, bcs, quadrature_degree=2)
    prior = rf.GaussianPrior.matern(V, std, length)
    points = np.random.default_rng(seed).uniform(0.05, 0.95, (sensors, 2))
    readings = rf.synthetic_observations(pde, prior.draw(seed), points, noise, seed=seed)
    return rf.Posterior(pde, readings, prior), _SHARES


def aquifer(seed):
    size = np.array([5000.0, 3000.0])
    V = fem.functionspace(
        mesh.create_rectangle(MPI.COMM_SELF, [0 * size, size], [20, 12]), ("P", 1)
    )
    pde = rf.PDE(
        lambda w, u, v: diffusion(w, u, v) - 3e-9 * v * ufl.dx,
        V,
        V,
        held(V, 0, {0: 120.0, 5000: 100.0}),
        point_sources=[([3000.0, 1500.0], -0.02)],
        quadrature_degree=4,
    )
    truth = fem.Function(V)
    truth.interpolate(lambda x: np.log(1e-3) + np.sin(x[0] / 700) * np.cos(x[1] / 600))
    wells = np.random.default_rng(seed).uniform([300, 200], [4700, 2800], (15, 2))
    readings = rf.synthetic_observations(pde, truth, wells, 0.05, seed=seed)
    prior = rf.GaussianPrior.matern(V, 1.0, 1500.0, mean=np.log(1e-3))
    return rf.Posterior(pde, readings, prior), _SHARES * size


def bare_forward(posterior):
    """A function that times one solve of DOLFINx's LinearProblem on the same space."""
    V = posterior.pde.state_space
    degree = 4 if V.mesh.geometry.x.max() > 1 else 2
    u, w, v, dx = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=degree)
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
    problem = LinearProblem(
        ufl.exp(u) * ufl.inner(ufl.grad(w), ufl.grad(v)) * dx,
        fem.Constant(V.mesh, 0.0) * v * dx,
        bcs=held(V, 1, {0: 1.0}),
        petsc_options=options,
        petsc_options_prefix="bare_",
    )
    problem.solve()
    return lambda repeats=200: timed(problem.solve, repeats)

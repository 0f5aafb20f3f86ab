"""Find where a plume began, from its passage along the walls of two buildings.

    mpirun -n 2 python demos/advection.py

The problem is that of hIPPYlib's fourth tutorial, on a mesh of our own. Its prior is too narrow for
its plume, and the run rightly says so.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from support.common import DATA, WORLD, parser, say, stored_run
from ufl import div, dot, dx, grad, inner

import rmhmc_fenics as rf

DIFFUSIVITY, STEP, END = 0.001, 0.1, 4.0
BUILDINGS = [(0.25, 0.5, 0.15, 0.4), (0.6, 0.75, 0.6, 0.85)]


def stokes_wind(domain: mesh.Mesh) -> fem.Function:
    """Driven upwards along the left wall, and downwards along the right."""
    parts = basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    walls = fem.Function(W.sub(0).collapse()[0])
    walls.interpolate(lambda x: [0 * x[0], 1.0 * (x[0] < 1e-9) - (x[0] > 1 - 1e-9)])
    boundary = mesh.exterior_facet_indices(domain.topology)
    dofs = fem.locate_dofs_topological((W.sub(0), walls.function_space), 1, boundary)

    def residual(w, p, v):
        (wind, pressure), (test, q) = ufl.split(w), ufl.split(v)
        viscous = p.viscosity * inner(grad(wind), grad(test))
        return (viscous - pressure * div(test) - q * (div(wind) + 1e-6 * pressure)) * dx

    flow = rf.PDE(residual, W, {"viscosity": float}, [fem.dirichletbc(walls, dofs, W.sub(0))])
    return flow.solve({"viscosity": 1.0}).sub(0).collapse()


def transport_residual(wind: fem.Function):
    """Advection and diffusion, stabilised by least squares."""
    h = ufl.CellDiameter(wind.function_space.mesh)
    tau = ufl.min_value(h**2 / (2 * DIFFUSIVITY), h / ufl.sqrt(dot(wind, wind) + 1e-30))

    def residual(c, c_t, u, v, t):
        test = v + tau * (v + STEP * dot(wind, grad(v)))
        return ((c_t + dot(wind, grad(c))) * test + DIFFUSIVITY * dot(grad(c), grad(v))) * dx

    return residual


def transport(V: fem.FunctionSpace, wind: fem.Function, **options) -> rf.TransientPDE:
    """The unknown is the initial state."""
    residual = transport_residual(wind)
    options = {"times": np.linspace(0, END, round(END / STEP) + 1)} | options
    return rf.TransientPDE(
        residual, V, initial=lambda u: u, scheme="euler", quadrature_degree=4, **options
    )


def wall_sensors() -> np.ndarray:
    points = []
    for left, right, low, high in BUILDINGS:
        along, up = (np.arange(a, b + 1e-9, 0.025) for a, b in ((left, right), (low, high)))
        points += [(x, y) for x in along for y in (low - 0.001, high + 0.001)]
        points += [(x, y) for y in up for x in (left - 0.001, right + 0.001)]
    return np.array(points)


def make_problem(comm: MPI.Intracomm) -> tuple[rf.TransientPDE, rf.PointObservations, fem.Function]:
    """The PDE, its readings, and the true plume."""
    V = fem.functionspace(rf.read_mesh(DATA / "buildings.msh", comm).mesh, ("Lagrange", 1))
    pde, truth = transport(V, stokes_wind(V.mesh)), fem.Function(V, name="truth")
    truth.interpolate(
        lambda x: np.minimum(0.5, np.exp(-100 * ((x[0] - 0.35) ** 2 + (x[1] - 0.7) ** 2)))
    )
    moments, sensors = np.linspace(1, END, 16), wall_sensors()
    points, times = np.tile(sensors, (len(moments), 1)), np.repeat(moments, len(sensors))
    clean = rf.synthetic_observations(pde, truth, points, 1.0, seed=None, times=times)
    noise_std = 0.01 * clean.values.max()
    return pde, rf.synthetic_observations(pde, truth, points, noise_std, seed=0, times=times), truth


def make_prior(V: fem.FunctionSpace) -> rf.GaussianPrior:
    return rf.GaussianPrior(V, 1.0, 2.0, mean=0.25, reaction=8.0, robin=8**0.5 / 1.42)


if __name__ == "__main__":
    args = parser(__doc__, "advection", draws=500).parse_args()
    pde, readings, truth = make_problem(WORLD)
    run = stored_run(rf.Posterior(pde, readings, make_prior(pde.state_space)), None, args, "run")

    fields = {"truth": truth, "posterior mean": run.mean(), "posterior deviation": run.std()}
    rf.plot_fields(args.out / "fields.png", fields, points=wall_sensors(), same_scale=2)
    run.plot_report(args.out / "report.png")
    pde.solve(run.mean()).write(args.out / "plume.pvd")
    say(f"Pictures, and plume.pvd for ParaView, are in {args.out}")

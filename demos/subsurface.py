"""Subsurface flow: the problem of hIPPYlib's tutorial, with our own readings.

-div(exp(u) grad w) = 0 on the unit square, with w = 0 at the bottom and 1 at the top. The log
permeability u is inferred from 300 pressures, and with it the flow through the square.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from support.common import DATA, WORLD, parser, say, stored_run

import rmhmc_fenics as rf

PROBES = np.array([(x, y) for x in np.linspace(0, 1, 5) for y in np.linspace(0, 1, 5)])
DIFFUSION = 0.1 * np.array([[1.25, 0.75], [0.75, 1.25]])
REACTION, ROBIN, NOISE_STD = 0.5, np.sqrt(0.05) / 1.42, 0.005


def residual(w, u, v):
    return ufl.exp(u) * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx(degree=4)


def spaces(comm: MPI.Intracomm) -> tuple[fem.FunctionSpace, fem.FunctionSpace, fem.DirichletBC]:
    square = mesh.create_unit_square(comm, 32, 32)
    V = fem.functionspace(square, ("Lagrange", 2))
    height = fem.Function(V)
    height.interpolate(lambda x: x[1])
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))
    return V, fem.functionspace(square, ("Lagrange", 1)), fem.dirichletbc(height, ends)


def make_posterior(comm: MPI.Intracomm = MPI.COMM_SELF) -> rf.Posterior:
    V, Q, bc = spaces(comm)
    pde = rf.PDE(residual, state_space=V, parameter_space=Q, bcs=[bc])
    observations = rf.read_observations(DATA / "subsurface.csv", NOISE_STD)
    prior = rf.GaussianPrior(Q, alpha=1, s=2, diffusion=DIFFUSION, reaction=REACTION, robin=ROBIN)
    return rf.Posterior(pde, observations, prior)


def main() -> None:
    args = parser(__doc__, "subsurface", draws=1000).parse_args()
    posterior = make_posterior()  # each rank has the whole mesh, and runs chains of its own
    fit = rf.find_map(posterior)
    say(f"At the MAP point: misfit {fit.misfit:.7f}, prior term {fit.prior_term:.7f}")
    say("Leading eigenvalues:", rf.Laplace(posterior, fit).eigenvalues[:20].round(2))

    quantities = {"flow": lambda w, u: ufl.exp(u) * w.dx(1) * ufl.dx(degree=4)}
    run = stored_run(posterior, None, args, "run", probes=PROBES, quantities=quantities)
    if WORLD.rank == 0:
        run.plot_report(args.out / "report.png")
        run.write_fields(args.out / "fields.pvd")
    say(f"Results are in {args.out}")


if __name__ == "__main__":
    main()

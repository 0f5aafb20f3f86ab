"""A PDE that is nonlinear in its state: a thin plate that loses heat by radiation.

-div(grad w) + exp(u) (w⁴ - ambient⁴) = 0, with the left edge held at w = 1. The log emissivity u
is inferred from thermocouples and from the mean temperature of the far edge, and with it the
radiated power.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from support.common import WORLD, parser, say, stored_run

import rmhmc_fenics as rf

AMBIENT = 0.3
SENSORS = np.array([(x, y) for x in np.linspace(0.2, 1.8, 9) for y in np.linspace(0.1, 0.9, 5)])


def radiation(w, u):
    return 3 * ufl.exp(u) * (w**4 - AMBIENT**4)


def residual(w, u, v):
    return (ufl.inner(ufl.grad(w), ufl.grad(v)) + radiation(w, u) * v) * ufl.dx(degree=4)


def make_model(comm: MPI.Intracomm, cells: int) -> tuple[rf.PDE, list, fem.Function]:
    """The PDE, its sensors with no values yet, and the true field: a patch of soot."""
    plate = mesh.create_rectangle(comm, [(0, 0), (2, 1)], (2 * cells, cells))
    V = fem.functionspace(plate, ("Lagrange", 1))
    hot = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
    far = mesh.locate_entities_boundary(plate, 1, lambda x: np.isclose(x[0], 2))
    far_edge = ufl.ds(domain=plate, subdomain_data=mesh.meshtags(plate, 1, far, 1))(1)
    sensors = [
        rf.PointObservations(SENSORS, np.zeros(len(SENSORS)), noise_std=0.002),
        rf.FunctionalObservations([lambda w: w * far_edge], [0.0], noise_std=0.001),
    ]
    truth = fem.Function(V, name="truth")
    truth.interpolate(lambda x: 1.5 * np.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.65) ** 2) / 0.25**2))
    return rf.PDE(residual, V, V, [hot], initial_guess=0.7), sensors, truth


def main() -> None:
    flags = parser(__doc__, "radiating_plate", draws=500)
    flags.set_defaults(warmup=200)
    args = flags.parse_args()

    fine_pde, fine_sensors, fine_truth = make_model(MPI.COMM_SELF, 64)
    points, edge = (
        rf.synthetic_observations(fine_pde, fine_truth, kind, seed=seed).values
        for seed, kind in enumerate(fine_sensors)
    )
    pde, sensors, truth = make_model(MPI.COMM_SELF, 20)
    observations = [sensors[0].with_values(points), sensors[1].with_values(edge)]
    prior = rf.GaussianPrior.matern(pde.parameter_space, std=0.6, correlation_length=0.7)
    posterior = rf.Posterior(pde, observations, prior)
    say(rf.check_derivatives(posterior))

    quantities = {"power": lambda w, u: radiation(w, u) * ufl.dx(degree=4)}
    run = stored_run(posterior, None, args, "run", quantities=quantities)
    if WORLD.rank == 0:
        fields = {"truth": truth, "posterior mean": run.mean(), "deviation, sensors": run.std()}
        rf.plot_fields(args.out / "fields.png", fields, points=SENSORS, same_scale=2)
        run.plot_report(args.out / "report.png")
    say(f"Results are in {args.out}")


if __name__ == "__main__":
    main()

"""The benchmark of Aristoff and Bangerth (SIAM Review, 2023).

-div(θ grad w) = 10 on the unit square, with w = 0 on the boundary. θ is constant on each of 8×8
cells and is inferred from 169 readings. The posterior is far from Gaussian.

    mpirun -n 2 python demos/aristoff_bangerth.py --published FILE

FILE, which is optional, holds the authors' means of θ in the columns `mean` and `two_sigma`.
The defaults take about four minutes on two ranks.
"""

from mpi4py import MPI

import numpy as np
import ufl
from arviz_stats.base import array_stats
from dolfinx import fem, mesh
from support.common import WORLD, parser, say, stored_run

import rmhmc_fenics as rf

SENSORS = np.array([(i / 14, j / 14) for i in range(1, 14) for j in range(1, 14)])
NOISE_STD = 0.05
SAMPLERS = {"split": rf.SplitHMC(), "lifted": rf.LiftedRMHMC()}


def cell_number(x: np.ndarray) -> np.ndarray:
    return (8 * x[0]).astype(np.int32) + 8 * (8 * x[1]).astype(np.int32)


def make_pde(comm: MPI.Intracomm, cells: int = 32, degree: int = 1) -> rf.PDE:
    """The parameter is u = ln θ."""
    square = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    V, Q = fem.functionspace(square, ("Q", degree)), fem.functionspace(square, ("DG", 0))
    boundary = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, boundary), V)

    def residual(w, u, v):
        return (ufl.exp(u) * ufl.inner(ufl.grad(w), ufl.grad(v)) - 10 * v) * ufl.dx

    return rf.PDE(residual, V, Q, [bc], quadrature_degree=2 * degree)


def field(Q: fem.FunctionSpace, theta: np.ndarray) -> fem.Function:
    u = fem.Function(Q)
    u.interpolate(lambda x: np.log(theta[cell_number(x)]))
    return u


def make_readings(comm: MPI.Intracomm) -> np.ndarray:
    """As the authors made theirs: with cubic elements on 256×256 cells, and without noise."""
    theta = np.ones(64)
    theta[[9, 10, 17, 18]], theta[[45, 46, 53, 54]] = 0.1, 10.0
    pde = make_pde(comm, 256, degree=3)
    truth = field(pde.parameter_space, theta)
    return rf.synthetic_observations(pde, truth, SENSORS, NOISE_STD, seed=None).values


def make_posterior(readings: np.ndarray, comm: MPI.Intracomm = MPI.COMM_SELF) -> rf.Posterior:
    pde = make_pde(comm)
    square = pde.parameter_space.mesh
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    regions = mesh.meshtags(
        square, 2, cells, cell_number(mesh.compute_midpoints(square, 2, cells).T)
    )
    # The benchmark's exp(-(ln θ)²/8) is a density in θ. In ln θ it has the mean 4, not 0.
    prior = rf.RegionPrior(pde.parameter_space, regions, mean=4.0, std=2.0)
    return rf.Posterior(pde, rf.PointObservations(SENSORS, readings, NOISE_STD), prior)


def compare(theta: np.ndarray, published_file: str) -> None:
    published = np.genfromtxt(published_file, delimiter=",", names=True)
    gap = theta.mean(axis=(0, 1)) - published["mean"]
    error = np.hypot(array_stats.mcse(theta, chain_axis=0, draw_axis=1), published["two_sigma"] / 2)
    sharp = published["two_sigma"] < 1e-3 * published["mean"]
    for label, chosen in (("well-determined", sharp), ("heavy-tailed", ~sharp)):
        off = np.abs(gap / published["mean"])[chosen]
        say(
            f"{chosen.sum()} {label} means of θ: off by {np.median(off):.2%} in the median and "
            f"{off.max():.2%} at most, or {np.abs(gap / error)[chosen].max():.1f} standard errors"
        )


def main() -> None:
    flags = parser(__doc__, "aristoff_bangerth", draws=10000)
    flags.add_argument("--sampler", choices=SAMPLERS, default="split", help="which HMC")
    flags.add_argument("--published", metavar="FILE", help="the means to compare with")
    flags.set_defaults(warmup=1500)
    args = flags.parse_args()

    say("Computing the readings")
    posterior = make_posterior(make_readings(WORLD))  # each rank then runs chains of its own
    run = stored_run(posterior, SAMPLERS[args.sampler], args, args.sampler, keep_field=False)
    theta = np.exp(run.quantities["coefficients"])
    say("Mean of θ, from the top row down:")
    say(
        np.array2string(
            theta.mean(axis=(0, 1)).reshape(8, 8)[::-1], precision=3, suppress_small=True
        )
    )
    if args.published:
        compare(theta, args.published)
    if WORLD.rank == 0:
        run.plot_report(args.out / f"report_{args.sampler}.png")
    say(f"Results are in {args.out}")


if __name__ == "__main__":
    main()

"""Infer the heat flux into an aluminium rod, its heat loss and the noise, from 15 temperatures.

    python demos/measured_rod.py

The measurements are from Ralph Smith, Uncertainty Quantification (2013), Table 3.2.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from scipy import stats
from support import measured
from support.common import WORLD, parser, plain_errors, say, stored_run

import rmhmc_fenics as rf

TABLE = measured.Source(
    "jcoheur/pybitup",
    "6b31cbea7ae871a09aad154829eb85e599ce9214",
    "pybitup/test/test_pce/heat_conduction_data.csv",
    "c16d85d41ca90df012e918141b9a8a8f7d764a9362fc2b3fe3155ba3747f56da",
)
LENGTH, SIDE = 70.0, 0.95  # cm
CONDUCTIVITY = 2.37  # W/cm/K
AIR = 21.29  # °C

PRIOR = {"flux": stats.norm(15, 10), "h": stats.lognorm(1, scale=0.002)}
NOISE_STD = stats.loguniform(0.01, 10)
UNITS = {"flux": "W/cm²", "h": "W/cm²/K", "noise_std": "K", "x": "cm", "readings": "°C"}


def heated_rod(comm: MPI.Intracomm) -> rf.PDE:
    """Heat enters at x = 0, and leaves through the four sides and the far end."""
    rod = mesh.create_interval(comm, 70, [0.0, LENGTH])
    is_far_end = ufl.SpatialCoordinate(rod)[0] / LENGTH  # 0 or 1 on the boundary

    def residual(T, p, v):
        loss = p.h * (T - AIR) * v
        along = (CONDUCTIVITY * T.dx(0) * v.dx(0) + 4 / SIDE * loss) * ufl.dx
        return along + (is_far_end * loss - (1 - is_far_end) * p.flux * v) * ufl.ds

    return rf.PDE(residual, fem.functionspace(rod, ("Lagrange", 2)), {"flux": float, "h": float})


if __name__ == "__main__":
    flags = parser(__doc__, "measured_rod", draws=1000)
    measured.add_flags(flags, help="a table of x (cm) and T (°C); by default it is downloaded")
    flags.add_argument("--degrees-of-freedom", type=float, help="for Student's t as the noise")
    args = flags.parse_args()

    table, nu = args.data or measured.download(TABLE, args.mirror), args.degrees_of_freedom
    with plain_errors(ValueError, OSError):
        readings = rf.read_observations(table, NOISE_STD, degrees_of_freedom=nu)
        posterior = rf.Posterior(heated_rod(MPI.COMM_SELF), readings, PRIOR)
    name = f"{table.stem}-{f't{nu:g}' if nu else 'gaussian'}"
    run = stored_run(posterior, None, args, name, units=UNITS)

    measured.say_intervals(run)
    if WORLD.rank == 0:
        run.plot_report(args.out / "report.png")
        say(f"The report is {args.out / 'report.png'}")

"""Find a hidden defect in the classical thermal fin, in 3D, from temperatures on its surface.

    mpirun -n 2 python demos/fin_3d.py

The run is stored as it goes: the same command resumes it, and more --draws extend it.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from fin_2d import classical_posterior
from scipy import stats
from support import fin_geometry
from support.common import whole_number
from support.fin_job import fin_parser, invert, mesh_comm

import rmhmc_fenics as rf

SI_UNITS = {"x": "m", "readings": "K", "k": "W/(m K)", "h": "W/(m² K)"}


def heat_sink_posterior(
    comm: MPI.Intracomm, resolution: int, dim: int
) -> tuple[rf.Posterior, fem.Function]:
    """The fin in aluminium and SI units, with a post 1 cm wide. h and the noise are unknown."""

    def heat_sink(resolution: int) -> tuple[rf.PDE, fem.Function]:
        fin = fin_geometry.fin_mesh(comm, resolution, dim)
        V = fem.functionspace(fin, ("Lagrange", 1))
        truth = fem.Function(V, name="truth")
        truth.interpolate(lambda x: np.log(200) + fin_geometry.defect(x))
        root = fin_geometry.root_facets(fin)
        fin.geometry.x[:] *= 0.01
        return rf.thermal_fin(
            V, root, quadrature_degree=2, flux=4e5, h=float, ambient=293.15
        ), truth

    fine, field = heat_sink(resolution + (resolution + 1) // 2)
    truth = {"log_k": field, "h": 250.0, "noise_std": 0.1}
    sensors = 0.01 * fin_geometry.sensors(dim)
    observations = rf.synthetic_observations(
        fine, truth, sensors, stats.loguniform(0.005, 5), seed=0
    )
    pde, field = heat_sink(resolution)
    prior = {
        "log_k": rf.GaussianPrior.matern(pde.state_space, 0.4, 0.01, mean=np.log(200)),
        "h": stats.lognorm(0.7, scale=150),
    }
    return rf.Posterior(pde, observations, prior), field


if __name__ == "__main__":
    flags = fin_parser(__doc__, "fin_3d", draws=1000)
    flags.add_argument("--resolution", type=whole_number, default=1, help="cells across a subfin")
    flags.add_argument(
        "--si", action="store_true", help="aluminium in SI units, with h and the noise unknown too"
    )
    args = flags.parse_args()
    make = heat_sink_posterior if args.si else classical_posterior
    posterior, truth = make(mesh_comm(args), args.resolution, dim=3)
    labels = {"units": SI_UNITS, "log_of": {"log_k": "k"}} if args.si else {}
    invert(posterior, args, f"{'si-' * args.si}resolution{args.resolution}", truth, **labels)

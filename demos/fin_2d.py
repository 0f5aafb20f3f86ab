"""Find a hidden defect in the classical thermal fin, in 2D, from temperatures on its surface.

    mpirun -n 2 python demos/fin_2d.py

The run is stored as it goes: the same command resumes it, and more --draws extend it.
"""

from mpi4py import MPI

from dolfinx import fem
from support import fin_geometry
from support.common import whole_number
from support.fin_job import fin_parser, invert, mesh_comm

import rmhmc_fenics as rf

NOISE_STD = 0.01


def classical_fin(comm: MPI.Intracomm, resolution: int, dim: int) -> tuple[rf.PDE, fem.Function]:
    """The PDE, and the true field on its mesh."""
    fin = fin_geometry.fin_mesh(comm, resolution, dim)
    V = fem.functionspace(fin, ("Lagrange", 1))
    truth = fem.Function(V, name="truth")
    truth.interpolate(fin_geometry.defect)
    return rf.thermal_fin(V, fin_geometry.root_facets(fin), biot=0.1, quadrature_degree=2), truth


def classical_posterior(
    comm: MPI.Intracomm, resolution: int, dim: int, data_resolution: int | None = None
) -> tuple[rf.Posterior, fem.Function]:
    """The readings come from a finer mesh, so that the model does not fit them by construction."""
    fine = classical_fin(comm, data_resolution or resolution + (resolution + 1) // 2, dim)
    observations = rf.synthetic_observations(*fine, fin_geometry.sensors(dim), NOISE_STD, seed=0)
    pde, truth = classical_fin(comm, resolution, dim)
    prior = rf.GaussianPrior.matern(pde.parameter_space, std=0.6, correlation_length=1.0)
    return rf.Posterior(pde, observations, prior), truth


if __name__ == "__main__":
    flags = fin_parser(__doc__, "fin_2d", draws=1000)
    flags.add_argument("--resolution", type=whole_number, default=4, help="cells across a subfin")
    args = flags.parse_args()
    posterior, truth = classical_posterior(mesh_comm(args), args.resolution, dim=2)
    invert(posterior, args, f"resolution{args.resolution}", truth)

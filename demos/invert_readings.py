"""Infer the log conductivity of your own part from temperatures read on it.

    python demos/invert_readings.py --mesh demos/data/bracket.msh --root root \\
        --readings demos/data/bracket.csv --noise-std 0.005

Heat enters through the root, and the rest of the surface loses biot × temperature. The readings
are temperatures above the ambient one, in the units of the mesh and the flux.
"""

import argparse

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from support.common import plain_errors
from support.fin_job import fin_parser, invert, mesh_comm

import rmhmc_fenics as rf


def arguments() -> argparse.Namespace:
    flags = fin_parser(__doc__, "invert_readings", draws=1000)
    flags.add_argument("--mesh", required=True, help="a .msh or .xdmf file")
    flags.add_argument("--facets", help="a second file with the facets' tags, if they are apart")
    flags.add_argument("--root", required=True, help="name or number of the heated facets")
    flags.add_argument("--readings", required=True, help="a table of x[, y[, z]], value[, std]")
    flags.add_argument("--noise-std", type=float, help="needed if the table has no std column")
    flags.add_argument("--decimal", choices=".,", help="the table's decimal mark, if in doubt")
    flags.add_argument("--tolerance", type=float, help="how far off the surface a sensor may be")
    flags.add_argument("--biot", type=float, default=0.1, help="heat transfer coefficient")
    flags.add_argument("--flux", type=float, default=1.0, help="heat flux into the root")
    flags.add_argument("--prior-mean", type=float, default=0.0, help="of the log conductivity")
    flags.add_argument("--prior-std", type=float, default=0.5, help="of the log conductivity")
    flags.add_argument(
        "--correlation-length", type=float, help="by default a quarter of the part's length"
    )
    return flags.parse_args()


def make_posterior(args: argparse.Namespace, comm: MPI.Intracomm) -> rf.Posterior:
    observations = rf.read_observations(
        args.readings, args.noise_std, decimal=args.decimal, tolerance=args.tolerance
    )
    part = rf.read_mesh(args.mesh, comm, facet_file=args.facets)
    V = fem.functionspace(part.mesh, ("Lagrange", 1))
    pde = rf.thermal_fin(V, part.facets(args.root), biot=args.biot, flux=args.flux)

    length = args.correlation_length
    if length is None:
        nodes = part.mesh.geometry.x
        corners = comm.allgather([nodes.min(axis=0), nodes.max(axis=0)] if len(nodes) else [])
        length = np.ptp([corner for pair in corners for corner in pair], axis=0).max() / 4
    prior = rf.GaussianPrior.matern(V, args.prior_std, length, mean=args.prior_mean)
    return rf.Posterior(pde, observations, prior)


if __name__ == "__main__":
    args = arguments()
    with plain_errors(ValueError, OSError):
        posterior = make_posterior(args, mesh_comm(args))
    invert(posterior, args, "run")

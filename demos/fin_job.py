"""Sampling a fin and writing the results: shared by the fin demos."""

import argparse

from mpi4py import MPI

import fin_geometry
import numpy as np
from common import WORLD, parser, say, stored_run, whole_number
from dolfinx import fem
from scipy import stats

import rmhmc_fenics as rf

NOISE_STD = 0.01


def fin_parser(description: str | None, name: str, draws: int) -> argparse.ArgumentParser:
    flags = parser(description, name, draws)
    flags.add_argument(
        "--ranks-per-chain",
        type=whole_number,
        default=WORLD.size,
        help="ranks that share one copy of the mesh; the groups share the chains",
    )
    flags.set_defaults(warmup=200)
    return flags


def mesh_comm(args: argparse.Namespace) -> MPI.Intracomm:
    return WORLD.Split(WORLD.rank // args.ranks_per_chain)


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


def invert(
    posterior: rf.Posterior, args: argparse.Namespace, name: str, truth: fem.Function | None = None
) -> None:
    say(f"{posterior.pde.state_space.dofmap.index_map.size_global:,} parameters")
    run = stored_run(posterior, None, args, name)
    if WORLD.rank >= args.ranks_per_chain:
        return  # every group has the whole run, and the first one writes
    known = {} if truth is None else {"truth": truth}
    fields = known | {"posterior mean": run.mean(), "posterior deviation, sensors": run.std()}
    sensors = posterior.observations.points
    rf.plot_fields(args.out / "fields.png", fields, points=sensors, same_scale=len(known) + 1)
    run.plot_report(args.out / "report.png")
    run.write_fields(args.out / "fields.pvd", *known.values())
    say(f"Pictures, and fields.pvd for ParaView, are in {args.out}")

"""Sampling a fin and writing the results: shared by the fin demos."""

import argparse

from mpi4py import MPI

from dolfinx import fem

import rmhmc_fenics as rf
from support.common import WORLD, parser, say, stored_run, whole_number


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


def invert(
    posterior: rf.Posterior,
    args: argparse.Namespace,
    name: str,
    truth: fem.Function | None = None,
    **labels: dict[str, str],
) -> None:
    say(f"{posterior.pde.state_space.dofmap.index_map.size_global:,} parameters")
    run = stored_run(posterior, None, args, name, **labels)
    if WORLD.rank >= args.ranks_per_chain:
        return  # every group has the whole run, and the first one writes
    known = {} if truth is None else {"truth": truth}
    fields = known | {"posterior mean": run.mean(), "posterior deviation, sensors": run.std()}
    sensors = posterior.observations.points
    rf.plot_fields(args.out / "fields.png", fields, points=sensors, same_scale=len(known) + 1)
    run.plot_report(args.out / "report.png")
    run.write_fields(args.out / "fields.pvd", *known.values())
    say(f"Pictures, and fields.pvd for ParaView, are in {args.out}")

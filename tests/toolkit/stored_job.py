"""A job for tests to kill: stored_job.py PATH DRAWS [RANKS_PER_CHAIN]. "-" is no PATH."""

import os
import sys

from mpi4py import MPI

from helpers import unit_fin

import rmhmc_fenics as rf

WARMUP = 60


def run(path, draws, comm=MPI.COMM_WORLD, **options):
    posterior = unit_fin(2, 5, comm)
    print(f"ready {os.getpid()}\n", end="", flush=True)
    options = {"checkpoint_seconds": 0.05, "progress": False, "warn": False} | options
    chains = max(2, MPI.COMM_WORLD.size // comm.size)
    return rf.sample(posterior, None, draws, WARMUP, chains, 7, MPI.COMM_WORLD, path, **options)


if __name__ == "__main__":
    path, draws, *groups = sys.argv[1:]
    comm = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // int(groups[0]) if groups else 0)
    result = run(None if path == "-" else path, int(draws), comm)
    print(f"draws {result.draws} complete {result.complete}\n", end="", flush=True)

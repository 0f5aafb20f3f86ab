"""What test_parallel.py runs on several ranks: parallel_job.py NAME FOLDER."""

import json
import os
import shutil
import sys
from functools import partial
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import stored_job
import xarray
from dolfinx import fem, mesh
from guide_cases import cooling, warm_rod
from helpers import (
    SELF,
    always_followed,
    as_if_large,
    is_sheared,
    left_facets,
    sample,
    unit_fin,
    unit_space,
)
from paper_multi_parameter import make_posterior as make_rod
from paper_two_parameter import CASES, make_posterior
from pde_kinds import KINDS, POINTS
from scipy import stats
from threadpoolctl import threadpool_info
from ufl import dx, exp, grad, inner

import rmhmc_fenics as rf
from rmhmc_fenics.core import shared_folder
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem import internals, solver_choice

WORLD = MPI.COMM_WORLD


def symmetric(comm, **prior):
    """Quadrilaterals, data and sensors with the square's symmetry, so eigenvalues repeat."""
    V = unit_space(2, 4, ("Q", 2), comm, cell_type=mesh.CellType.quadrilateral)
    pde = rf.PDE(lambda w, u, v: (0.1 * inner(grad(w), grad(v)) + w * v - exp(u) * v) * dx, V)
    points = [[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75], [0.5, 0.5]]
    observations = rf.PointObservations(points, [1.2, 1.2, 1.2, 1.2, 1.3], 0.05)
    return rf.Posterior(pde, observations, rf.GaussianPrior(V, 5, 1.5, diffusion=0.1, **prior))


def mirrored(comm):
    V = unit_space(1, 4, comm=comm)
    readings = rf.PointObservations([0, 0.5, 1], [1, 1, 1], 0.05)
    pde = rf.PDE(lambda w, u, v: (w - u**2) * v * dx, V)
    return rf.Posterior(pde, readings, rf.GaussianPrior.matern(V, 1.0, 2.0, mean=0.1))


def chains(comm, folder=None):
    """The first 20 draws of many problems and samplers."""
    # ParMETIS, which conda-forge's DOLFINx would choose, fails on the ridge's single cell.
    split = internals.partitioner(comm, np.zeros((int(comm.rank == 0), 2)), mesh.GhostMode.none)
    with mock.patch.object(
        mesh, "create_unit_interval", partial(mesh.create_unit_interval, partitioner=split)
    ):
        line, ridge = [0.0, 0.5, 1.0], make_posterior(CASES[3], comm)
    runs = {
        "low rank": (make_rod(48, comm=comm), rf.SimplifiedRMHMC(0.2, 2, rank=8), 0, line),
        "no cell on a rank": (ridge, rf.RMMALA(0.3), 0, line),
        "dense": (ridge, rf.RMHMC(0.2, 1), 0, line),
        "repeated eigenvalues": (symmetric(comm), rf.SplitHMC(rank=2), 45, POINTS),
        "sheared": (symmetric(comm), rf.SplitHMC(), 45, POINTS),
        "truncated": (symmetric(comm, modes=5), rf.SimplifiedRMMALA(0.7), 0, POINTS),
        "sparse prior": (unit_fin(2, 5, comm, prior={"method": "sparse"}), rf.PCN(), 10, POINTS),
        "lifted": (unit_fin(2, 4, comm), rf.LiftedRMHMC(), 3, POINTS),
        "partly lifted": (symmetric(comm), rf.AutoHMC(lifted=2, modes=False), 10, POINTS),
        "two modes": (mirrored(comm), None, 30, line),
        "regions": (KINDS["regions"](comm), rf.PCN(0.9), 0, POINTS),
        "nonlinear": (KINDS["nonlinear"](comm), rf.PCN(0.9), 0, POINTS),
    }
    results = {}
    for name, (posterior, sampler, warmup, points) in runs.items():
        run = sample(posterior, sampler, 20, warmup)
        assert run.acceptance_rate > 0, name
        results[name] = run.at(points).tolist()
    assert is_sheared(runs["sheared"][0])
    for kind, sampler in (
        ("aquifer", None),
        ("two_fields", rf.PCN()),
        ("scalars_only", None),
        ("pumping", None),
    ):
        posterior = KINDS[kind](comm)
        run = sample(posterior, sampler, 10, 20)
        scales = {name: np.abs(draws).max() for name, draws in run.quantities.items()}
        for name, scale in scales.items():
            results[f"{kind}: {name}"] = [np.log(scale), *(run.quantities[name] / scale).flat]
        sensors = np.ravel([posterior.observations])[0].points
        results[kind] = posterior.predict(run, sensors, experiment=0, component=0).tolist()
    return results


def error_bars(comm, folder=None):
    """Inferred priors, sensors' errors, guides, and the check on readings that are left out."""
    posterior, results = KINDS["loggers"](comm), {}
    run = sample(posterior, rf.AutoHMC(modes=False), 6, 6)
    results |= {name: np.log(abs(draws)).tolist() for name, draws in run.quantities.items()}
    results["gains"] = np.array(list(run.sensor_errors("gain").values())).tolist()
    results["forecast"] = posterior.forecast(run, posterior.observations[1]).tolist()
    results["left out"] = rf.cross_validate(posterior, "experiment").high.tolist()
    with always_followed(sweeps=2):
        run = sample(cooling(comm, 6), None, 6, 12, guide=cooling(comm, 3).pde)
    results["given guide"] = run.at(30 * POINTS).tolist()
    run = sample(warm_rod(comm), None, 20, 10)
    assert run.summary().guide == "a fitted surface"
    return results | {"surface": run.quantities["loss"].tolist()}


def kinds(comm, folder=None):
    """Every kind's derivatives, and its readings, which count each sensor once."""
    results = {}
    for name, make in KINDS.items():
        posterior = make(comm)
        assert rf.check_derivatives(posterior), name
        target = posterior.target()
        (z,) = RandomStream(1, Purpose.PROBES).block(target.layout)
        results[name] = target.at(target.layout.vector(z)).prediction.tolist()
    posterior = unit_fin(
        3, 4, comm, petsc_options={"pc_type": "gamg"}, prior={"s": 2.5, "method": "sparse"}
    )
    nodes = np.indices((5, 5, 5)).reshape(3, -1).T / 4  # so also those on partition boundaries
    readings = rf.synthetic_observations(
        posterior.pde, posterior.prior.draw(1), nodes, 1.0, seed=None
    )
    return results | {"multigrid, all nodes": readings.values.tolist()}


def groups(comm, folder=None):
    """Four chains on groups of up to two ranks, in memory and on disk."""
    posterior = unit_fin(2, 4, comm.Split(comm.rank // 2))
    results = {}
    for name, options in {
        "memory": {},
        "moments": {"keep_field": False, "probes": POINTS},
        "disk": {"path": folder / f"run{comm.size}"},
    }.items():
        run = sample(posterior, rf.PCN(), 10, 10, 4, 1, comm, **options)
        squares = fem.assemble_scalar(fem.form(run.std() ** 2 * dx))
        results[name] = run.at(POINTS).tolist()
        results[f"{name} spread"] = run.space.mesh.comm.allreduce(squares)
    for name, path in (("shared warm-up", None), ("stored", folder / f"auto{comm.size}")):
        stopped = sample(posterior, None, 999, 40, 4, 1, comm, path, min_ess=60)
        results[name] = stopped.at(POINTS).tolist()
    results["one draw"] = run.space.mesh.comm.allreduce(
        fem.assemble_scalar(fem.form(run.field(2, 9) ** 2 * dx))
    )
    stored = xarray.open_datatree(folder / f"run{comm.size}", engine="zarr")
    results |= {name: stored["mesh"][name].values.tolist() for name in ("nodes", "cells")}
    results["loaded"] = rf.load(folder / f"run{comm.size}", comm).at(POINTS).tolist()
    return results


def loose(comm, folder):
    """Draws by loose multigrid solves. Groups are of up to two ranks."""
    results = {}
    for name, group in (("one mesh", comm), ("groups", comm.Split(comm.rank // 2))):
        with as_if_large():
            posterior = unit_fin(2, 24, group)
            run = sample(posterior, None, 5, 10, 4, 1, comm, folder / f"{name}{comm.size}")
        results[name] = run.at(POINTS).tolist()
    return results


def repeats(comm, folder):
    """A mesh so large that only a stored run gets the solver whose bits repeat."""
    posterior = unit_fin(2, 75, comm)
    sampler, solver = rf.SplitHMC(step_size=0.5, steps=2), posterior.pde.equations.operator.solver
    first, second = (
        sample(posterior, sampler, 5, 0, path=folder / name).at(POINTS) for name in "ab"
    )
    used = [solver.ksp.pc.getType()]
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(sample(posterior, sampler, 5, 0).at(POINTS), first, atol=1e-6)
    return [*used, solver.ksp.pc.getFactorSolverType()]


def without_mumps(comm, folder):
    """A saddle point, and a mesh that MUMPS would share between the ranks."""
    with mock.patch.object(solver_choice, "has", return_value=False):
        problems = {"saddle": KINDS["darcy"](comm), "large": unit_fin(2, 75, comm)}
        return {name: rf.find_map(one).misfit for name, one in problems.items()}


def recovery(comm, folder):
    """A good parameter's misfit, before and after each of some whose operators underflow."""
    V = unit_space(2, 6, comm=comm)
    pde = rf.PDE(lambda w, u, v: (exp(u) * (inner(grad(w), grad(v)) + w * v) - v) * dx, V)
    readings, u = rf.PointObservations(POINTS, [1.1] * len(POINTS), 0.1), fem.Function(V)
    posterior = rf.Posterior(pde, readings, rf.GaussianPrior(V, 1, 2))
    misfits = []
    for level in (-800.0, -720.0, -800.0):
        u.interpolate(lambda x: x[0])
        misfits.append(posterior.linearize(u).misfit)
        u.x.array[:] = level
        with pytest.raises(rf.SolveError):
            posterior.linearize(u)
    return misfits


def errors(comm, folder):
    """Mistakes that one rank alone can see must be raised on all."""
    posterior = unit_fin(2, 4, comm)
    V, last = posterior.prior.space, comm.rank == comm.size - 1
    spoilt, calls = fem.Function(V), []
    spoilt.x.array[:] = np.nan if last else 0.0
    (folder / "file").touch()

    def fragile(w, u):
        calls.append(None)
        return 1 / (0 if last and len(calls) > 6 else 1)

    def observed(points, value=1.0):
        return rf.Posterior(
            posterior.pde, rf.PointObservations(points, [value], 0.1), posterior.prior
        )

    apart = unit_fin(2, 3, SELF)
    mistakes = {
        "outside the mesh": lambda: observed([[1.2, 0.5]]),
        "same on every rank": lambda: observed([[0.5, 0.5]], comm.rank),
        "u must be finite": lambda: posterior.linearize(spoilt),
        "no root facet": lambda: rf.thermal_fin(V, []),
        "not on the mesh's boundary": lambda: rf.thermal_fin(V, [-1] if last else left_facets(V)),
        "arguments of sample": lambda: sample(posterior, seed=comm.rank),
        "differs between ranks": lambda: sample(
            posterior, quantities={"q": lambda w, u: comm.rank}
        ),
        "division by zero": lambda: sample(posterior, rf.PCN(), 9, 0, quantities={"q": fragile}),
        "by zero": lambda: (
            calls.clear()
            or sample(apart, rf.PCN(), 10**5, 0, 2, 1, comm, quantities={"q": fragile})
        ),
        "must all build the same": lambda: sample(
            unit_fin(2, 3, SELF, prior={"alpha": 1 + comm.rank}), comm=comm
        ),
        "point_sources is misplaced": lambda: rf.PDE(
            lambda w, u, v: u * w * v * dx, V, point_sources=[([0.5, 1.5], 1.0)]
        ),
        "is a discrete distribution": lambda: rf.Posterior(
            rf.thermal_fin(V, left_facets(V), h=float),
            posterior.observations,
            {"log_k": posterior.prior, "h": stats.poisson(3) if last else stats.expon()},
        ),
        "Electrodes 0 and 1 .* overlap": lambda: rf.complete_electrode_model(
            V, [left_facets(V)] * 2, [[1, -1]], 0.1
        ),
        "holds no facet": lambda: rf.complete_electrode_model(
            V, [left_facets(V), []], [[1, -1]], 1
        ),
        "no run": lambda: sample(posterior, path=folder / "file"),
        "does not exist": lambda: rf.read_mesh(folder / "none.msh", comm),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(Exception, match=message):
            mistake()
    return {"threads": max(pool["num_threads"] for pool in threadpool_info())}


def unseen(comm, folder):
    """On two hosts: folders that are one host's alone, or each host's own."""
    local, errors = Path(os.environ["HOST_LOCAL"]), []
    for name, hosts in {"first": [0], "second": [1], "both": [0, 1]}.items():
        if comm.rank in hosts:
            shutil.copytree(folder / "run", local / name)

    def content():
        runs = (local / name for name in ("new", "first", "second", "both"))
        return {
            file: file.read_bytes() for run in runs for file in run.rglob("*") if file.is_file()
        }

    before = content()
    mistakes = [
        *(partial(stored_job.run, local / name, 9) for name in ("new", "first", "second")),
        partial(stored_job.run, local / "both", 9, SELF),
        partial(rf.load, local / "second"),
        partial(rf.load(folder / "run").write_fields, local / "fields" / "u.pvd"),
    ]
    for mistake in mistakes:
        with mock.patch.object(shared_folder, "_PATIENCE", 0), pytest.raises(OSError) as caught:
            mistake()
        errors.append(str(caught.value))
    entries = [entry.name for entry in local.glob("cache/fenics/*/*")]
    drafts = sum(name.startswith("draft") for name in entries)
    found = {"errors": errors, "unchanged": content() == before}
    return found | {"cached": len(entries), "drafts": drafts}


def crash(comm, folder):
    if comm.rank == 1:
        raise RuntimeError("rank 1 alone has failed")
    comm.Barrier()


if __name__ == "__main__":
    name, folder = sys.argv[1], Path(sys.argv[2])
    result = globals()[name](WORLD, folder)
    (folder / f"{WORLD.rank}.json").write_text(json.dumps(result))

"""What several test files share."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import toy
from arviz_stats.base import array_stats
from dolfinx import fem, mesh

import rmhmc_fenics as rf
from rmhmc_fenics.approximation import guides
from rmhmc_fenics.fem import solver_choice

TOOLKIT = Path(__file__).parent
TESTS = TOOLKIT.parent
ROOT = TESTS.parent
TWO_HOSTS = ROOT / "tools" / "two_hosts"
SELF = MPI.COMM_SELF


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def reference(name):
    return json.loads((TESTS / "data" / f"{name}.json").read_text())


def sample(*args, **kwargs):
    return rf.sample(*args, **({"progress": False, "warn": False} | kwargs))


def function(space, expression):
    result = fem.Function(space)
    result.interpolate(expression)
    return result


def values_at(field, points):
    """At points that are nodes of a serial mesh."""
    nodes = field.function_space.tabulate_dof_coordinates()
    points = np.reshape(points, (len(points), -1))
    gaps = np.linalg.norm(nodes[:, None, : points.shape[1]] - points, axis=2)
    assert gaps.min(axis=0).max() < 1e-9
    return field.x.array[gaps.argmin(axis=0)]


def unit_space(dim, cells, element=("Lagrange", 1), comm=SELF, **options):
    make = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    return fem.functionspace(make(comm, *[cells] * dim, **options), element)


def left_facets(space):
    domain = space.mesh
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, lambda x: x[0] < 1e-12)


def unit_fin(dim, cells, comm=SELF, noise_std=0.02, prior=None, **options):
    """A fin on the unit interval, square or cube, with readings of a smooth field."""
    V = unit_space(dim, cells, comm=comm)
    pde = rf.thermal_fin(V, left_facets(V), biot=1.0, **options)
    points = np.random.default_rng(0).random((12, dim))
    truth = function(V, lambda x: 0.5 * np.sin(3 * x[0] + x[1]))
    observations = rf.synthetic_observations(pde, truth, points, noise_std, seed=0)
    settings = {"alpha": 1.0, "s": 2.0, "diffusion": 0.1} | (prior or {})
    return rf.Posterior(pde, observations, rf.GaussianPrior(V, **settings))


@contextmanager
def as_if_large():
    """A block in which a small 2D problem gets multigrid, loose solves and a frugal set-up."""
    with ExitStack() as patches:
        for limits in ("_SMALL", "_COPIED_UP_TO", "_DIRECT_UP_TO"):
            patches.enter_context(mock.patch.dict(getattr(solver_choice, limits), {2: 0}))
        yield


@contextmanager
def always_followed(sweeps=1):
    """A block in which a guide is kept, although warm-up would drop it."""
    with (
        mock.patch.object(guides.Guides, "hopeful", lambda own: own),
        mock.patch.object(guides.Guides, "best", lambda own, *_: next(iter(own.each), "")),
        mock.patch.object(guides.Guides, "sweeps", lambda *_: sweeps),
    ):
        yield


def is_sheared(posterior):
    return len(toy.set_up(rf.SplitHMC(), posterior.target()).modes[0].shear.tensor) > 0


def assert_derivatives(map_at, x, a, c, y, w, atol):
    """Hold every derivative of a `LocalMap` at x to a difference quotient along c."""
    here, after, before = (map_at(x + step * c) for step in (0, 1e-6, -1e-6))

    def assert_slope(found, of):
        np.testing.assert_allclose(found, (of(after) - of(before)) / 2e-6, 1e-5, atol)

    along_a, along_c, adjoints = here.push(a[None], 0), here.push(c[None], 0), here.pull(y[None], 0)
    assert_slope(along_c.images[0], lambda at: at.value)
    assert_slope(adjoints.gradients()[0] @ c, lambda at: at.value @ y)
    assert_slope(here.second(along_a, along_c), lambda at: at.push(a[None], 0).images[0])
    bent = here.curvature(adjoints, along_c, w, 0) - here.pull(w[None], 0).gradients()[0]
    assert_slope(bent, lambda at: at.pull(y[None], 0).gradients()[0])
    table = here.second_derivatives(adjoints, here.push(np.array([a, c]), 0))
    assert table[0, 0, 1] == pytest.approx(bent @ a, abs=atol / 1000)


def errors_off(draws, expected, expected_error=0.0):
    """How far the mean of (chain, draw, ...) is from `expected`, in standard errors."""
    error = array_stats.mcse(draws, chain_axis=0, draw_axis=1)
    return np.abs(draws.mean(axis=(0, 1)) - expected) / np.hypot(error, expected_error)


def two_parameter_error(run, number):
    expected, draws = reference("two_parameter")[number - 1], run.at([0.0, 1.0])
    squares = (draws - expected["mean"]) ** 2
    return max(
        errors_off(draws, expected["mean"]).max(), errors_off(squares, expected["std"] ** 2).max()
    )


@contextmanager
def started(ranks, *arguments, two_hosts=False, **options):
    """Python on some ranks. Whatever is left of it at the end is killed."""
    launcher = [TWO_HOSTS] * two_hosts + ["mpirun", "-n", str(ranks)] * (ranks > 1)
    environment = dict(options.pop("env", os.environ))
    paths = ROOT, TOOLKIT, ROOT / "demos", environment.get("PYTHONPATH", ROOT)
    environment["PYTHONPATH"] = os.pathsep.join(map(str, paths))
    if ranks > 2:  # there may be fewer cores, so a waiting rank must not spin
        environment |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
    environment |= {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}  # Open MPI 5's
    environment |= {"OMPI_MCA_rmaps_base_oversubscribe": "1"}
    process = subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        **options,
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            with suppress(ProcessLookupError):
                if two_hosts:  # the script then removes its hosts, and all that runs on them
                    os.killpg(process.pid, signal.SIGTERM)
                    time.sleep(1)
                os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def launch(ranks, *arguments, seconds=240, status=0, **options):
    """Run Python within a time limit, check its status (None: any failure), return its output."""
    with started(ranks, *arguments, **options) as process:
        output, _ = process.communicate(timeout=seconds)
    assert process.returncode != 0 if status is None else process.returncode == status, output
    return output

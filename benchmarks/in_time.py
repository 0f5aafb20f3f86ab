"""The cost of a TransientPDE: against a bare loop, in its steps, in memory, and against hIPPYlib.

peers.py says how to get a Python for --peer-python. Compilation is not timed.
"""

import argparse
import subprocess
import sys
from functools import partial

from mpi4py import MPI

import numpy as np
from shared import Peer, interleaved_seconds, megabytes, report, timed

# isort: split
import advection
import ufl
from bare import bare_march
from dolfinx import fem, mesh

import rmhmc_fenics as rf


def diffusion(cells: int, steps: int, **options) -> rf.Posterior:
    """The unknown is the conductivity, so every gradient assembles and factors anew."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    times = np.linspace(0, 1, steps + 1)
    pde = rf.TransientPDE(heat, V, times=times, scheme="euler", **options)
    points = np.tile(np.random.default_rng(0).random((20, 2)), (10, 1))
    times = np.repeat(np.linspace(0.1, 1, 10), 20)
    readings = rf.PointObservations(points, np.zeros(200), 1.0, times=times)
    return rf.Posterior(pde, readings, rf.GaussianPrior(V, 1.0, 2.0))


def heat(w, w_t, u, v, t):
    x = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(v))
    return (w_t * v + ufl.exp(u) * ufl.dot(ufl.grad(w), ufl.grad(v)) - x[0] * v) * ufl.dx


def gradient_of(posterior: rf.Posterior):
    u, generator = fem.Function(posterior.prior.space), np.random.default_rng(0)

    def evaluate():
        u.x.array[:] = generator.random()  # a new point, so that nothing is remembered
        return posterior.linearize(u).gradient()

    evaluate()
    return evaluate


def against_a_bare_loop() -> None:
    pde, readings, _ = advection.make_problem(MPI.COMM_SELF)
    plume = rf.Posterior(pde, readings, advection.make_prior(pde.state_space))
    transport = advection.transport_residual(advection.stokes_wind(pde.state_space.mesh))
    cases = {"advection": (plume, transport, "lu")}
    for cells, steps in ((32, 100), (128, 100), (128, 1000)):
        label = f"diffusion, {cells + 1}² states, {steps} steps"
        cases[label] = diffusion(cells, steps), heat, "cholesky"
    for label, (posterior, residual, method) in cases.items():
        V, times = posterior.pde.state_space, posterior.pde.times
        bare, ours = bare_march(V, residual, times, method), gradient_of(posterior)
        last = posterior.pde.solve(fem.Function(V))[-1].x.array
        np.testing.assert_allclose(bare(), last, atol=1e-8)
        jobs = {"we": partial(timed, ours, 2), "bare": partial(timed, bare, 2)}
        report(
            f"a gradient against a bare forward loop, {label}",
            *interleaved_seconds(jobs, 5).values(),
        )


def in_its_steps() -> None:
    jobs = {steps: partial(timed, gradient_of(diffusion(32, steps))) for steps in (2000, 200)}
    report("a gradient with 2,000 steps against 200", *interleaved_seconds(jobs, 7).values())


def peak(budget: float) -> None:
    """All 4,000 states would take 530 MB. One with few steps gives what is not states."""
    gradient_of(diffusion(128, 40, memory=budget))
    before, posterior = megabytes("VmHWM"), diffusion(128, 4000, memory=budget)
    seconds = timed(lambda: gradient_of(posterior))
    print(
        f"budget {budget / 1e6:,.0f} MB: {megabytes('VmHWM') - before:.0f} MB more, {seconds:.1f} s"
    )


def against_hippylib(python: str) -> None:
    pde, readings, truth = advection.make_problem(MPI.COMM_SELF)
    V = pde.state_space
    wind, at_vertices = (
        advection.stokes_wind(V.mesh),
        fem.Function(fem.functionspace(V.mesh, ("P", 1, (2,)))),
    )
    at_vertices.interpolate(wind)
    problem = {"vertices": V.tabulate_dof_coordinates()[:, :2], "cells": V.dofmap.list}
    problem |= {"wind": at_vertices.x.array, "truth": truth.x.array, "step": advection.STEP}
    problem |= {"sensors": advection.wall_sensors(), "diffusivity": advection.DIFFUSIVITY}
    problem |= {"steps_read": np.rint(np.unique(readings.times) / advection.STEP).astype(int)}
    peer = Peer(python, "hippylib_advection.py", problem)

    def ours(passes: int) -> rf.Laplace:
        posterior = rf.Posterior(advection.transport(V, wind), readings, advection.make_prior(V))
        return rf.Laplace(posterior, rank=80, passes=passes) if passes else rf.Laplace(posterior)

    for method, passes in (("singlePassG", 1), ("doublePassG", 2), ("doublePassG", 0)):
        values = np.array([peer.ask(method)["eigenvalues"], ours(passes).eigenvalues[:80]])
        print("Their eigenvalues 1, 40 and 80, and ours:", *values[:, [0, 39, 79]])
        jobs = {
            "peer": lambda m=method: peer.ask(m)["seconds"],
            "we": partial(timed, partial(ours, passes)),
        }
        label = f"to MAP point and Laplace approximation, {method} against {passes=}"
        report(
            label if passes else "the same, with our defaults",
            *interleaved_seconds(jobs, 3).values(),
            "s",
        )


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--peer-python", help="a Python that has hIPPYlib; only that is compared")
    flags.add_argument("--budget", type=float, help=argparse.SUPPRESS)
    args = flags.parse_args()
    if args.budget:
        peak(args.budget)
    elif args.peer_python:
        against_hippylib(args.peer_python)
    else:
        against_a_bare_loop()
        in_its_steps()
        for budget in ("8e9", "1e8", "2e7"):
            subprocess.run([sys.executable, __file__, "--budget", budget], check=True)

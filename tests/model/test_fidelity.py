"""Accuracy and soft edges are arguments, and a solve changes nothing that the user built."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import as_if_large, left_facets, unit_fin, unit_space
from pde_kinds import POINTS, held_left
from ufl import dx, exp, grad, inner

import rmhmc_fenics as rf
from rmhmc_fenics.core.fidelity import Fidelity
from rmhmc_fenics.model.forward_map import ForwardMap

V = unit_space(2, 4)
U, DIRECTION = np.random.default_rng(0).normal(0, 0.3, (2, 25))


class Watched(fem.Constant):
    """A user's Constant that refuses to be assigned to."""

    value = property(fem.Constant.value.fget)


def two_phases(kind, width):
    """The edge is in the integrals, a point source, and a Dirichlet or an initial value."""
    phases = rf.LevelSetPrior(V, {"clay": 1, "sand": 1}, 0.5, width=width)

    def sand(u):
        return phases.fractions(u)["sand"]

    def flow(w, u, v):
        return (1 + sand(u)) * inner(grad(w), grad(v)) * dx

    shared = {"point_sources": [([0.7, 0.4], sand)], "quadrature_degree": 2}
    if kind == "transient":
        pde = rf.TransientPDE(
            lambda w, w_t, u, v, t: w_t * v * dx + flow(w, u, v),
            V,
            times=[0, 0.1, 0.2],
            initial=sand,
            **shared,
        )
        return ForwardMap(pde, rf.PointObservations(POINTS, np.zeros(5), 1, times=0.15))
    if kind == "loads":
        level = fem.Constant(V.mesh, 0.0)
        pde = rf.PDE(flow, V, bcs=[held_left(V, level)], loads=(level, [1, 2]), **shared)
        return ForwardMap(pde, rf.PointObservations(POINTS, np.zeros((2, 5)), 1))
    pdes = [rf.PDE(flow, V, bcs=[(held_left(V), sand)], **shared) for _ in range(2)]
    return ForwardMap(pdes, [rf.PointObservations(POINTS, np.zeros(5), 1)] * 2)


def derivatives(at):
    weights = np.cos(np.arange(len(at.value)))
    tangents, adjoints = at.push(DIRECTION[None], 0.0), at.pull(weights[None], 0.0, once=True)
    curvature = at.curvature(adjoints, tangents, weights, 0.0)
    parts = tangents.images[0], adjoints.gradients()[0], curvature, at.second(tangents, tangents)
    return np.concatenate([at.value, *parts])


@pytest.mark.parametrize("kind", ["stationary", "loads", "transient"])
def test_soft_and_sharp_solutions_are_alive_together(kind):
    model = two_phases(kind, 0.2)
    givens = model.givens()
    solutions = [model.at(U, Fidelity(edge_width=width)) for width in (0.1, 0.8)]
    assert not givens.changed()
    for at, width in zip(solutions, (0.2, 0.8), strict=True):
        expected = derivatives(two_phases(kind, width).at(U))
        np.testing.assert_allclose(derivatives(at), expected, 1e-10, 1e-12)


@pytest.mark.parametrize("part", ["scalar", "vector", "component"])
def test_the_constant_in_loads_is_never_assigned_to(part):
    W = V if part == "scalar" else fem.functionspace(V.mesh, ("P", 1, (2,)))
    held = W.sub(1) if part == "component" else W
    dofs = fem.locate_dofs_topological(held, 1, left_facets(V))
    table = np.array([[1.0, 2], [3, -1], [0, 5]])[:, slice(None) if part == "vector" else 0]

    def pde(load, **options):
        def residual(w, u, v):
            source = inner(load, v[1] if part == "component" else v)
            return (exp(u) * inner(grad(w), grad(v)) + inner(w, v) - source) * dx

        return rf.PDE(residual, W, V, [fem.dirichletbc(load, dofs, held)], **options)

    load, u = Watched(V.mesh, 7 + 0 * table[0]), fem.Function(V)
    for row, state in zip(table, pde(load, loads=(load, table)).solve(u), strict=True):
        expected = pde(fem.Constant(V.mesh, row)).solve(u)
        np.testing.assert_allclose(state.x.array, expected.x.array, 1e-10, 1e-12)
    assert (load.value == 7).all()


def states_at(rtols, **options):
    with as_if_large():
        posterior = unit_fin(2, 16, **options)
        model = ForwardMap(posterior.pde, posterior.observations)
        return [model.at(np.zeros(17**2), Fidelity(rtol)).states[0] for rtol in rtols]


def test_a_solver_is_exact_again_after_a_loose_solve():
    _, exact, loose, again = states_at([0.0, 0.0, 0.01, 0.0])
    assert 1e-9 < np.abs(loose - exact).max() < 0.1
    np.testing.assert_array_equal(again, exact)


def test_a_users_tolerance_is_kept():
    _, exact, loose = states_at([0.0, 0.0, 0.1], petsc_options={"ksp_rtol": 1e-10})
    np.testing.assert_array_equal(loose, exact)


def test_a_loose_jacobian_never_reaches_an_exact_caller():
    with as_if_large():
        W = unit_space(2, 16)
        load = fem.Constant(W.mesh, 1.0)
        pde = rf.PDE(
            lambda w, u, v: (exp(u) * inner(grad(w), grad(v)) - load * v) * dx,
            W,
            bcs=[held_left(W)],
            loads=(load, [1, 2]),
        )
        model = ForwardMap(pde, rf.PointObservations(POINTS, np.zeros((2, 5)), 1))
        u, direction = np.zeros(17**2), np.ones((1, 17**2))
        model.at(u)  # multigrid's first set-up rounds differently from later ones
        exact, at = model.at(u).push(direction, 0.0).images, model.at(u)
        assert 1e-9 < np.abs(at.push(direction, 0.01).images - exact).max() < 0.1
        np.testing.assert_array_equal(at.push(direction, 0.0).images, exact)


@pytest.mark.parametrize("kind", ["stationary", "loads", "transient"])
def test_pulling_solves_nothing_until_the_gradients_are_needed(kind):
    model = two_phases(kind, 0.2)
    at, before = model.at(U), model.solves
    adjoints = at.pull(np.ones((1, len(at.value))), 0.0)
    assert model.solves == before
    adjoints.gradients()
    assert model.solves > before

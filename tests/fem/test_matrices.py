"""Assembly into PETSc's matrices, and the solver that holds their factors."""

import copy
from unittest import mock

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import function, unit_space
from hypothesis import given, settings
from hypothesis import strategies as st

import rmhmc_fenics as rf
from rmhmc_fenics.fem import internals
from rmhmc_fenics.fem.assembly import VectorForm, matrix_form
from rmhmc_fenics.fem.jit import compile_form
from rmhmc_fenics.fem.linear_solver import LinearSolver
from rmhmc_fenics.fem.solver_choice import Kind, SolverChoice

each_shape = pytest.mark.parametrize("shape", [(), (2,)], ids=["scalar", "vector"])


def transport(shape):
    """An unsymmetric form with a coefficient, and a condition on one side."""
    V = fem.functionspace(unit_space(2, 3).mesh, ("Lagrange", 2, shape))
    w, v, factor = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    dofs = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-12)
    form = compile_form(ufl.inner(factor * w + w.dx(0), v) * ufl.dx)
    return form, [fem.dirichletbc(fem.Function(V), dofs)], factor


@each_shape
def test_each_assembly_gives_what_dolfinx_gives(shape):
    form, bcs, factor = transport(shape)
    ours = matrix_form(form, bcs)
    for factor.value in (1.0, 3.0):
        ours.assemble()
        expected = fem.assemble_matrix(form.parts[0], bcs).to_dense()
        np.testing.assert_allclose(ours.matrix[:, :], expected, atol=1e-15)


@given(
    st.sampled_from([("P", 1), ("P", 3), ("DG", 1), ("N1curl", 2)]),
    st.sampled_from([("P", 2), ("DG", 0)]),
    st.sets(st.sampled_from(["cells", "tagged", "boundary", "inner facets"]), min_size=1),
    st.integers(1, 20),
)
@settings(max_examples=12)
def test_assembly_in_batches_gives_what_dolfinx_gives(rows, columns, kinds, batch):
    V = unit_space(2, 3, rows)
    domain, Q = V.mesh, fem.functionspace(V.mesh, columns)
    tags = mesh.meshtags(domain, 2, np.arange(18), (np.arange(18) % 3).astype(np.int32))
    dx, k = ufl.dx(subdomain_data=tags), function(Q, lambda x: 1 + x[0] + 2 * x[1])
    u, v = ufl.TrialFunction(Q), ufl.TestFunction(V)
    v = v[0] if v.ufl_shape else v
    terms = {
        "cells": k * u * v * dx,
        "tagged": 2 * u * v * dx(1) + k**2 * u * v * dx(2) + u * v * dx(7),
        "boundary": k * u * v * ufl.ds,
        "inner facets": ufl.avg(k) * u("+") * v("-") * ufl.dS,
    }
    form = sum(terms[kind] for kind in sorted(kinds))
    with mock.patch.object(internals, "_BATCH", batch):
        (ours := matrix_form(compile_form(form))).assemble()
        vector = VectorForm(ufl.action(form, k), V).assemble()
    expected = fem.assemble_matrix(compile_form(form).parts[0]).to_dense()
    np.testing.assert_allclose(ours.matrix[:, :], expected, atol=1e-13)
    np.testing.assert_allclose(vector, expected @ k.x.array, atol=1e-13)


def test_a_form_can_guard_against_missing_values():
    Q = unit_space(2, 4, ("DG", 0))
    known, v = function(Q, lambda x: np.where(x[0] < 0.5, 1.0, np.nan)), ufl.TestFunction(Q)
    for guarded in (ufl.conditional(ufl.eq(known, known), known, 0), ufl.max_value(known, 0)):
        assert VectorForm(guarded * v * ufl.dx, Q).assemble().sum() == pytest.approx(0.5)
    assert np.isnan(VectorForm(known * v * ufl.dx, Q).assemble()).sum() == 16


@each_shape
def test_a_dropped_matrix_is_released(shape):
    watcher = copy.copy(matrix_form(transport(shape)[0]).matrix)
    assert watcher.getRefCount() == 1


def test_a_pde_may_cover_part_of_the_mesh_if_the_rest_is_constrained():
    V = unit_space(1, 8)
    left = mesh.locate_entities(V.mesh, 1, lambda x: x[0] < 0.51)
    dx = ufl.dx(domain=V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, left, 1))
    rest = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.49), V)
    pde = rf.PDE(lambda w, u, v: (ufl.exp(u) * w.dx(0) * v.dx(0) - v) * dx(1), V, V, [rest])
    exact = np.maximum(0.25 - V.tabulate_dof_coordinates()[:, 0] ** 2, 0) / 2
    np.testing.assert_allclose(pde.solve(fem.Function(V)).x.array, exact, atol=1e-14)


def test_the_factors_outlive_a_failed_attempt_to_pivot(monkeypatch):
    V = unit_space(1, 4)
    mass = matrix_form(compile_form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx))
    mass.assemble()
    solver, load = LinearSolver(mass.matrix, SolverChoice(V, "unused_")), np.ones((1, 5))
    solver.factor()

    def fail(*_):
        raise rf.SolveError("failed")

    with monkeypatch.context() as patch, pytest.raises(rf.SolveError):
        patch.setattr(solver, "_check", fail)
        patch.setattr(solver, "_created", fail)
        solver.solve(load)
    np.testing.assert_allclose(solver.solve(load) @ mass.matrix[:, :], load)


def test_only_a_matrix_that_never_changes_is_factored_on_a_large_3d_mesh():
    V = unit_space(3, 28)
    choices = (SolverChoice(V, "unused_", lasting=lasting) for lasting in (False, True))
    assert [choice.options(Kind.SYMMETRIC)["pc_type"] for choice in choices] == ["gamg", "cholesky"]

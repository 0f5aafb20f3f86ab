"""Many loads on one operator, against one PDE for each; and tables of readings with gaps."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import SELF, function, sample, unit_space
from hypothesis import given
from hypothesis import strategies as st
from pde_kinds import POINTS, held_left
from ufl import dx, exp, grad, inner

import rmhmc_fenics as rf
from rmhmc_fenics.model.loads import reciprocity
from rmhmc_fenics.model.loads.equations import Basis

V = unit_space(2, 4)
TABLE = np.array([[1.0, 0, 2], [0, 1, 2], [1, 1, 2], [2, 0, 2], [1, 0, 2], [3, -2, 2]])
FIELD = function(V, lambda x: 0.4 * np.sin(2 * x[0] + x[1]))
PRIOR = rf.GaussianPrior.matern(V, 0.4, 0.6)


def heated(row=(0, 0, 0), table=None, link=lambda x: x):
    """The load is in an integral, a point source and a Dirichlet value, beside a constant part."""
    c = fem.Constant(V.mesh, np.array(row, float))
    return rf.PDE(
        lambda w, u, v: (exp(u) * inner(grad(w), grad(v)) - (link(c[0]) * (2 + u) + 1) * v) * dx,
        V,
        bcs=[(held_left(V), c[2] + c[0])],
        point_sources=[([0.7, 0.4], lambda u: c[1] * exp(u))],
        loads=None if table is None else (c, table),
        quadrature_degree=2,
    )


def derivatives(posterior):
    direction = function(V, lambda x: x[0] ** 2 - x[1])
    at, a = posterior.linearize(FIELD), direction.x.petsc_vec
    vectors = at.gradient(), at.fisher(a), at.hessian(a), at.fisher_derivative(a, FIELD.x.petsc_vec)
    return np.concatenate([at.prediction, *(vector.array for vector in vectors)])


@pytest.mark.parametrize("outright", [True, False])
def test_they_equal_a_pde_for_each(outright, monkeypatch):
    monkeypatch.setattr(reciprocity, "_MOST_SENSORS", 128 * outright)
    values = np.random.default_rng(0).normal(3, size=(6, 5))
    values[1, 2] = values[3, :3] = np.nan
    sets = [rf.PointObservations(POINTS, np.ma.masked_invalid(row), 0.5) for row in values]
    expected = derivatives(rf.Posterior([heated(row) for row in TABLE], sets, PRIOR))
    together = rf.Posterior(heated(table=TABLE), rf.PointObservations(POINTS, values, 0.5), PRIOR)
    np.testing.assert_allclose(derivatives(together), expected, 1e-9, 1e-9)


def test_solves_are_those_of_the_independent_loads_and_then_of_the_sensors():
    pde = heated(table=TABLE)
    posterior = rf.Posterior(pde, rf.synthetic_observations(pde, FIELD, POINTS, 0.1, seed=1), PRIOR)
    counts, factorisations = [posterior.pde_solves], pde.equations.operator.factorisations
    at = posterior.linearize(FIELD)
    for action in (at.gradient, *[lambda: at.fisher(FIELD.x.petsc_vec)] * 2):
        counts.append(posterior.pde_solves)
        action()
    assert np.diff([*counts, posterior.pde_solves]).tolist() == [3, 3, 5, 0]
    assert pde.equations.operator.factorisations == factorisations + 1


def test_loads_that_enter_nonlinearly_are_each_solved():
    states = heated(table=TABLE, link=lambda x: 1 / (x + 9)).solve(FIELD)
    for row, state in zip(TABLE, states, strict=True):
        expected = heated(row, link=lambda x: 1 / (x + 9)).solve(FIELD).x.array
        np.testing.assert_allclose(state.x.array, expected, 1e-10)


def test_a_load_may_divide():
    pde = heated(table=TABLE + 1, link=lambda x: 1 / x)
    readings = rf.synthetic_observations(pde, FIELD, POINTS, 0.1, seed=1)
    assert rf.check_derivatives(rf.Posterior(pde, readings, PRIOR))


def test_a_conditions_own_constant_can_be_the_load():
    level = fem.Constant(V.mesh, 7.0)
    pde = rf.PDE(
        lambda w, u, v: (exp(u) * inner(grad(w), grad(v)) - v) * dx,
        V,
        bcs=[held_left(V, level)],
        loads=(level, [0.0, 100.0, 250.0]),
    )
    low, _, high = (state.x.array for state in pde.solve(FIELD))
    np.testing.assert_allclose(high - low, 250)
    assert low.max() > 0.1 and level.value == 7


@given(st.integers(0, 999), st.integers(1, 4), st.integers(0, 12))
def test_the_basis_gives_every_load_whatever_the_units(seed, rank, orders):
    rng = np.random.default_rng(seed)
    scales = 10.0 ** rng.uniform(-orders, 0, 5) * 10.0 ** rng.uniform(-orders / 4, 0, (9, 1))
    plain = rng.normal(size=(9, rank)) @ rng.normal(size=(rank, 5))
    basis = Basis.spanning(SELF, scales * plain)
    assert len(basis.rows) == rank
    np.testing.assert_allclose(
        basis.weights @ (scales * plain)[basis.rows] / scales, plain, 0, 1e-8
    )


def test_quantities_and_predictions_have_every_load():
    pde = heated(table=TABLE)
    posterior = rf.Posterior(pde, rf.synthetic_observations(pde, FIELD, POINTS, 0.1, seed=1), PRIOR)
    run = sample(posterior, rf.PCN(0.5), 3, 0, quantities={"last": lambda w, u: w[5] * dx})
    state = heated(TABLE[5]).solve(run.field(0, 2))
    expected = rf.synthetic_observations(heated(TABLE[5]), run.field(0, 2), POINTS, 1, seed=None)
    assert run.quantities["last"][0, 2] == pytest.approx(fem.assemble_scalar(fem.form(state * dx)))
    np.testing.assert_allclose(posterior.predict(run, POINTS)[0, 2, 5], expected.values)


@pytest.mark.parametrize("relative", [False, True])
def test_a_change_from_the_reference_is_free_of_the_instruments_errors(relative):
    pde, water = heated(table=TABLE), fem.Function(V)
    before, after = (
        rf.synthetic_observations(pde, u, POINTS, 1.0, seed=None).values.reshape(6, 5)
        for u in (water, FIELD)
    )
    errors, spoil = (
        np.random.default_rng(0).uniform(0.5, 2, (6, 5)),
        np.multiply if relative else np.add,
    )
    reference, values = spoil(before, errors), spoil(after, errors)
    reference[0, 1] = values[2, 3] = np.nan
    readings = rf.PointObservations(POINTS, values, np.arange(1, 6), relative=relative)
    change, kept = (
        rf.change_from_reference(readings, reference, pde, water),
        np.isfinite(reference + values),
    )
    np.testing.assert_allclose(change.values, after[kept])
    np.testing.assert_array_equal(change.noise_std, 1 + np.nonzero(kept)[1])
    np.testing.assert_array_equal(change.points, POINTS[np.nonzero(kept)[1]])


def test_masked_readings_take_their_times_and_their_noise_with_them():
    values, matrix = np.ma.masked_equal([1, -9, 3], -9), np.diag([1.0, 4, 9])
    readings = rf.PointObservations([0, 0.5, 1], values, noise_covariance=matrix, times=[5, 6, 7])
    found = readings.points[:, 0], readings.values, readings.noise_std, readings.times
    np.testing.assert_array_equal(found, [[0, 1], [1, 3], [1, 3], [5, 7]])


def test_a_list_of_masked_rows_keeps_its_masks():
    rows = [np.ma.masked_equal(row, -1) for row in ([1, -1], [3, 4])]
    readings = rf.PointObservations([0, 1], rows, 0.1)
    assert readings.values.tolist() == [1, 3, 4]
    with pytest.raises(ValueError, match="masked entries"):
        readings.with_values(np.ma.masked_equal([[1, 2], [3, 4]], 3))


def test_the_load_is_refused_where_it_would_stand_still():
    c = fem.Constant(V.mesh, 1.0)
    pde = rf.PDE(lambda w, u, v: (w - c * u) * v * dx, V, loads=(c, [1, 2]))
    with pytest.raises(ValueError, match="A reading cannot hold"):
        rf.Posterior(pde, rf.FunctionalObservations([lambda w: c * w * dx], [[1], [2]], 1), PRIOR)
    posterior = rf.Posterior(pde, reading(np.ones((2, 5))), PRIOR)
    with pytest.raises(ValueError, match="'work' cannot hold"):
        sample(posterior, quantities={"work": lambda w, u: c * w[0] * dx})


def with_loads(residual, table=(1.0, 2.0)):
    c = fem.Constant(V.mesh, 1.0)
    return rf.PDE(lambda w, u, v: residual(w, u, c) * v * dx, V, loads=(c, table))


def reading(values):
    return rf.PointObservations(POINTS, values, 0.1)


BAD = {
    "part of the PDE's operator": lambda: with_loads(lambda w, u, c: c * w - u),
    "linear in the state": lambda: with_loads(lambda w, u, c: w**3 - c * u),
    "in none of": lambda: with_loads(lambda w, u, c: w - u),
    "row of the Constant's shape": lambda: heated(table=TABLE.T),
    "must be a pair": lambda: rf.PDE(lambda w, u, v: (w - u) * v * dx, V, loads=TABLE),
    "has 6 loads": lambda: rf.Posterior(heated(table=TABLE), reading(np.ones(5)), PRIOR),
    "has no loads": lambda: rf.Posterior(heated(), reading(np.ones((6, 5))), PRIOR),
    "a column for each of the points": lambda: reading(np.ones((5, 6))),
    "All values are missing": lambda: reading(np.full((2, 5), np.nan)),
    "must be finite": lambda: reading(np.full((2, 5), np.inf)),
    "reference must have the values' shape": lambda: rf.change_from_reference(
        reading(np.ones(5)), np.ones(4), heated(), FIELD
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()

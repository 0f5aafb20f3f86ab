"""The misfit and its derivatives against reference values, the paper's equations and Taylor."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import function, left_facets, reference, unit_fin, unit_space
from scipy.sparse.linalg import spsolve

import rmhmc_fenics as rf
from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.core.misfit import Misfit
from rmhmc_fenics.samplers.integrators.geometry import Geometry
from rmhmc_fenics.samplers.integrators.lifted_leapfrog import LiftedLeapfrog


def fields(space):
    shapes = (
        lambda x: 0.3 * np.sin(3 * x[0]) + x[1] / 3,
        lambda x: np.cos(np.pi * x[0]) + x[1],
        lambda x: x[0] ** 2 - x[1],
        lambda x: np.exp(-x[0] + x[1]),
    )
    return [function(space, shape) for shape in shapes]


def form_values(posterior, u, *directions):
    at = posterior.linearize(u)
    a, b, c = (f.x.petsc_vec for f in directions)
    return {
        "misfit": at.misfit,
        "gradient_a": at.gradient().dot(a),
        "hessian_a_b": at.hessian(a).dot(b),
        "fisher_a_b": at.fisher(a).dot(b),
        "fisher_a_b_varied_along_c": at.fisher_derivative(a, c).dot(b),
    }


def test_the_rods_reference_values(rod):
    expected = reference("rod")["derivatives"]
    for name, value in form_values(rod, *fields(rod.prior.space)).items():
        assert value == pytest.approx(expected[name], rel=1e-7), name


@pytest.mark.parametrize("dim", [1, 2])
def test_the_papers_equations_written_out(dim):
    V, biot, sigma = unit_space(dim, 6), 0.1, 0.05
    root, observed = left_facets(V), [0, 3, 5]
    points, data = V.tabulate_dof_coordinates()[observed, :dim], np.array([3.0, 4.0, 5.0])
    observations = rf.PointObservations(points, data, sigma)
    posterior = rf.Posterior(rf.thermal_fin(V, root), observations, rf.GaussianPrior(V, 1, 2))
    u, u2, u1, u3 = fields(V)

    on_root = ufl.ds(subdomain_data=mesh.meshtags(V.mesh, dim - 1, np.sort(root), 1))(1)
    trial, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def flux(factor, f, g):
        return factor * ufl.exp(u) * ufl.inner(ufl.grad(f), ufl.grad(g)) * ufl.dx(degree=4)

    def assembled(form):
        return fem.assemble_matrix(fem.form(form)).to_scipy().tocsc()

    matrix = assembled(flux(1, trial, v) + biot * trial * v * ufl.ds)
    matrix -= assembled(biot * trial * v * on_root)

    def solve(load=None, at_points=0.0):
        right = (
            np.zeros(len(u.x.array)) if load is None else fem.assemble_vector(fem.form(load)).array
        )
        right[observed] -= at_points / sigma**2
        solution = fem.Function(V)
        solution.x.array[:] = spsolve(matrix, right)
        return solution

    def integral(form):
        return fem.assemble_scalar(fem.form(form))

    w = solve(v * on_root)
    lam = solve(at_points=w.x.array[observed] - data)
    w2, w3 = solve(-flux(u2, w, v)), solve(-flux(u3, w, v))
    lam2 = solve(-flux(u2, lam, v), w2.x.array[observed])
    lam2_mean = solve(at_points=w2.x.array[observed])
    w23 = solve(-flux(u3, w2, v) - flux(u3 * u2, w, v) - flux(u2, w3, v))
    lam23 = solve(-flux(u3, lam2_mean, v), w23.x.array[observed])
    expected = {
        "misfit": np.sum((w.x.array[observed] - data) ** 2) / (2 * sigma**2),
        "gradient_a": integral(flux(u2, w, lam)),
        "hessian_a_b": integral(flux(u1, w, lam2) + flux(u1, w2, lam) + flux(u1 * u2, w, lam)),
        "fisher_a_b": integral(flux(u1, w, lam2_mean)),
        "fisher_a_b_varied_along_c": integral(
            flux(u1 * u3, w, lam2_mean) + flux(u1, w3, lam2_mean) + flux(u1, w, lam23)
        ),
    }
    assert form_values(posterior, u, u2, u1, u3) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_taylor_remainders_are_of_second_order(dim):
    check = rf.check_derivatives(unit_fin(dim, 4))
    assert check.passed, check
    assert list(check.orders.values()) == pytest.approx([2, 2, 2], abs=0.1)


@pytest.mark.parametrize("name", ["gradient", "hessian", "fisher_derivative"])
def test_a_derivative_that_is_off_by_a_thousandth_fails_the_check(name, monkeypatch):
    right = getattr(Misfit, name)
    monkeypatch.setattr(Misfit, name, lambda *args: 1.001 * right(*args))
    check = rf.check_derivatives(unit_fin(2, 4))
    assert not check.verdicts[name] and not check and "FAILED" in str(check)


def test_the_tensor_is_symmetric_in_its_first_two_directions_only():
    posterior = unit_fin(2, 4)
    u, *others = fields(posterior.prior.space)
    at, (a, b, c) = posterior.linearize(u), (f.x.petsc_vec for f in others)
    value = at.fisher_derivative(a, c).dot(b)
    assert at.fisher_derivative(b, c).dot(a) == pytest.approx(value, rel=1e-10)
    assert at.fisher_derivative(a, b).dot(c) != pytest.approx(value, rel=1e-2)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_state_converges_at_the_elements_rate(degree):
    errors = []
    for cells in (8, 16):
        V = unit_space(1, cells, ("Lagrange", degree))
        w = rf.thermal_fin(V, left_facets(V), quadrature_degree=8).solve(
            function(V, lambda x: x[0])
        )
        exact = 10 + ufl.exp(-ufl.SpatialCoordinate(V.mesh)[0]) - np.exp(-1)
        errors.append(fem.assemble_scalar(fem.form((w - exact) ** 2 * ufl.dx(degree=8))) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.05)


def test_solves_are_counted_and_share_one_factorisation():
    posterior = unit_fin(2, 4)
    u, direction, *_ = fields(posterior.prior.space)
    operator, a = posterior.pde.equations.operator, direction.x.petsc_vec
    factorisations, counts = operator.factorisations, [posterior.pde_solves]
    at = posterior.linearize(u)
    for action in (
        at.gradient,
        lambda: at.hessian(a),
        lambda: at.fisher(a),
        lambda: at.fisher_derivative(a, a),
    ):
        counts.append(posterior.pde_solves)
        action()
    assert np.diff([*counts, posterior.pde_solves]).tolist() == [1, 1, 2, 2, 5]
    assert operator.factorisations == factorisations + 1


def test_a_linearisation_outlives_later_ones_and_changes_to_u():
    posterior = unit_fin(2, 4)
    u, a, other, _ = fields(posterior.prior.space)
    expected = posterior.linearize(u).hessian(a.x.petsc_vec).array.copy()
    at = posterior.linearize(u)
    u.x.array[:] = 7.0
    posterior.linearize(other).hessian(a.x.petsc_vec)
    np.testing.assert_array_equal(at.hessian(a.x.petsc_vec).array, expected)


def test_an_overflow_is_an_error_that_leaves_no_trace():
    posterior = unit_fin(2, 4)
    u, *_ = fields(posterior.prior.space)
    before = posterior.linearize(u).misfit
    for level in (800.0, -800.0, 60.0):
        with pytest.raises(rf.SolveError):
            posterior.linearize(function(u.function_space, lambda x, c=level: c + 0 * x[0]))
        assert posterior.linearize(u).misfit == before


class TestLogDeterminant:
    @pytest.fixture
    def parts(self):
        target = unit_fin(1, 5).target()
        z = np.random.default_rng(0).normal(size=(2, 6))
        dynamics = LiftedLeapfrog(target, np.eye(12), LocalGaussian.prior(target))
        return target, z, lambda values: dynamics.state(target.layout.vector(values))

    def test_its_gradient_matches_the_dense_tensor(self, parts):
        _, (z, _), site_at = parts
        state = site_at(z)
        dense = Geometry.at(state.point)
        assert state.log_volume == pytest.approx(np.linalg.slogdet(dense.metric).logabsdet / 2)
        np.testing.assert_allclose(state.kick.z, dense.volume_gradient, atol=1e-9)

    def test_its_gradient_has_a_second_order_remainder(self, parts):
        _, (z, c), site_at = parts
        here = site_at(z)
        slope = here.kick.z @ c
        misses = [site_at(z + h * c).log_volume - here.log_volume - h * slope for h in (2e-3, 1e-3)]
        assert misses[0] / misses[1] == pytest.approx(4, abs=0.05)

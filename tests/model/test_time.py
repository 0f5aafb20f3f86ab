"""Transient PDEs: orders, derivatives, memory, readings in time, and correlated noise."""

import numpy as np
import pde_kinds
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import SELF, errors_off, left_facets, sample, unit_space
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from test_unknowns import worst_whitened_error
from ufl import dx

import rmhmc_fenics as rf
from rmhmc_fenics.model.transient.recurrence import Recurrence

each_scheme = pytest.mark.parametrize("scheme", ["euler", "bdf2", "midpoint"])
POINT = unit_space(1, 1, ("DG", 0))


def decay(times, **options):
    return rf.TransientPDE(
        lambda w, w_t, p, v, t: (w_t + p.a * w) * v * dx,
        POINT,
        {"a": float},
        times=times,
        **({"initial": 1.0} | options),
    )


@each_scheme
def test_the_order_on_an_uneven_grid_between_its_times(scheme):
    """w = (1 + x²) exp(-t), which quadratic elements hold, with its source and Dirichlet value."""
    V = unit_space(1, 2, ("P", 2))
    x = ufl.SpatialCoordinate(V.mesh)[0]
    ends = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] % 1 < 1e-9), V)

    def residual(w, w_t, p, v, t):
        return (w_t * v + p.k * w.dx(0) * v.dx(0) + (1 + x**2 + 2 * p.k) * ufl.exp(-t) * v) * dx

    bcs = [(ends, lambda p, t: (1 + x**2) * ufl.exp(-t))]
    pde = rf.TransientPDE(
        residual, V, {"k": float}, bcs, times=[0, 1], initial=1 + x**2, scheme=scheme
    )
    errors, times = [], np.linspace(0.5, 1, 40)
    for steps in (40, 80):
        shares = np.linspace(0, 1, steps + 1)
        finer = pde.with_times(shares * (1 + shares) / 2)
        read = rf.synthetic_observations(
            finer, {"k": 0.1}, np.full(40, 0.5), 1, seed=None, times=times
        )
        errors.append(np.linalg.norm(read.values - 1.25 * np.exp(-times)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(1 if scheme == "euler" else 2, abs=0.15)


@each_scheme
@pytest.mark.parametrize(
    "kind", [pde_kinds.storage, pde_kinds.pumping], ids=["nonlinear", "linear"]
)
def test_derivatives_to_third_order(kind, scheme):
    posterior = kind(SELF, scheme)
    check = rf.check_derivatives(posterior)
    assert check.passed, check
    assert worst_whitened_error(posterior) < 1e-5


@pytest.mark.parametrize(
    "kind", [pde_kinds.storage, pde_kinds.pumping], ids=["nonlinear", "linear"]
)
def test_too_little_memory_changes_no_bit(kind):
    def results(memory):
        target = kind(SELF, memory=memory).target()
        point = target.at(target.layout.vector(0.3))
        rows = point.pull(np.eye(len(point.residual))[:3])
        return np.r_[
            point.gradient().array_r, point.curvature(rows, rows.gradients(), point.residual)
        ]

    np.testing.assert_array_equal(results(1.0), results(1e9))


@given(st.integers(1, 300), st.integers(20, 80), st.lists(st.floats(0, 1), max_size=5))
def test_checkpoints_give_every_value_within_their_room(steps, room, jumps):
    values = Recurrence(lambda n, before: before[0] + n, 0, steps, room)
    for number in [*range(steps + 1), *range(steps, -1, -1), *(round(j * steps) for j in jumps)]:
        assert values[number][0] == number * (number + 1) // 2
        assert len(values._held) <= room


def test_a_linear_problem_is_factored_once_for_each_step_size():
    pde = decay(1.7e9 + np.r_[np.linspace(0, 1, 11), np.linspace(1.3, 4, 10)], scheme="euler")
    readings = rf.PointObservations([0.5], [0.1], 0.1, times=[1.7e9 + 3])
    rf.Posterior(pde, readings, {"a": stats.norm()}).linearize({"a": 1.0}).gradient()
    assert [one.factorisations for one in pde.equations.operators.values()] == [1, 1]


def test_a_mixed_state_and_a_table_of_pumping_rates(tmp_path):
    """A tank that is filled at a given rate, and an algebraic equation for twice its content."""
    import basix.ufl

    W = fem.functionspace(POINT.mesh, basix.ufl.mixed_element([POINT.ufl_element()] * 2))
    rate = rf.TimeTable([0, 1, 2.5], [2.0, 0.0, -1.0], "steps")

    def residual(w, w_t, p, v, t):
        return ((w_t[0] - p.a * rate(t)) * v[0] + (w[1] - 2 * w[0]) * v[1]) * dx

    history = rf.TransientPDE(
        residual, W, {"a": float}, times=np.linspace(0, 3, 7), scheme="euler"
    ).solve({"a": 3.0})
    np.testing.assert_allclose(history.at([0.5], component=1)[:, 0], [0, 6, 12, 12, 12, 12, 9])
    np.testing.assert_allclose([history[-1].x.array, history(0.25).x.array], [[4.5, 9], [1.5, 3]])
    history.write(tmp_path / "tank.pvd")
    assert (tmp_path / "tank.pvd").read_text().count("<DataSet") == 7


def test_an_unknown_initial_state_matches_its_gaussian_posterior(tmp_path):
    V = unit_space(1, 6)

    def residual(w, w_t, u, v, t):
        return ((w_t + 0.4 * w.dx(0)) * v + 0.05 * w.dx(0) * v.dx(0)) * dx

    pde = rf.TransientPDE(
        residual, V, times=np.linspace(0, 1, 6), initial=lambda u: u, scheme="euler"
    )
    readings = rf.PointObservations(
        [0.5, 0.5, 1, 1], [0.3, 0.1, -0.2, 0.2], 0.05, times=[0.2, 0.5, 0.4, 1]
    )
    posterior = rf.Posterior(pde, readings, rf.GaussianPrior(V, 1, 1))
    run = sample(posterior, None, 500)

    above, below, ends = np.eye(7, k=1), np.eye(7, k=-1), np.diag([1.0, *[2] * 5, 1])
    stiffness, mass = 6 * (ends - above - below), (2 * ends + above + below) / 36
    flow = (above - below + np.diag([-1.0, *[0] * 5, 1])) / 2
    step = np.linalg.solve(mass + 0.2 * (0.4 * flow + 0.05 * stiffness), mass)
    states = [np.linalg.matrix_power(step, n) for n in range(6)]
    seen = np.array([states[1][3], (states[2][3] + states[3][3]) / 2, states[2][6], states[5][6]])
    covariance = np.linalg.inv(stiffness + mass + seen.T @ seen / 0.05**2)
    shown = np.vstack([np.eye(7), states[4][0]])
    mean = shown @ covariance @ seen.T @ readings.values / 0.05**2
    draws = np.concatenate(
        [run.at(np.linspace(0, 1, 7)), posterior.predict(run, [0.0], times=0.8)], axis=2
    )
    assert errors_off(draws, mean).max() < 4
    assert errors_off((draws - mean) ** 2, np.diag(shown @ covariance @ shown.T)).max() < 4
    run.plot_report(tmp_path / "report.png")
    laplace = rf.Laplace(posterior)  # whose spectrum comes before its search
    np.testing.assert_allclose(laplace.mean().x.array, mean[:7], atol=1e-7)
    np.testing.assert_allclose(laplace.std().x.array ** 2, np.diag(covariance), rtol=1e-6)


def drifting(correlation_time, noise_std=stats.loguniform(0.002, 0.2)):  # noqa: B008
    times, pde = np.linspace(0.05, 2, 40), decay([0, 1, 2], scheme="euler")
    sensors = rf.PointObservations(np.full(40, 0.5), times, 0.02, times=times, correlation_time=0.5)
    values = rf.synthetic_observations(pde, {"a": 1.0}, sensors, seed=1).values
    readings = rf.PointObservations(
        sensors.points, values, noise_std, times=times, correlation_time=correlation_time
    )
    return rf.Posterior(pde, readings, {"a": stats.norm(1, 0.2)})


def test_an_inferred_correlation_time_matches_quadrature():
    law = stats.loguniform(0.02, 5)
    posterior = drifting(law)
    run, readings, shares = (
        sample(posterior, None, 700),
        posterior.observations,
        np.arange(0.005, 1, 0.01),
    )
    grids = np.linspace(0.4, 1.6, 200), readings.noise_std.ppf(shares), law.ppf(shares)
    errors = (
        np.array(
            [np.interp(readings.times, [0, 1, 2], (1 + a) ** -np.arange(3.0)) for a in grids[0]]
        )
        - readings.values
    )
    logs = np.empty((200, 100, 100))
    for index, time in enumerate(grids[2]):
        matrix = np.exp(-np.abs(readings.times - readings.times[:, None]) / time)
        squares = np.sum(errors * np.linalg.solve(matrix, errors.T).T, axis=1)
        logs[..., index] = (
            -squares[:, None] / grids[1] ** 2 / 2
            - 40 * np.log(grids[1])
            - np.linalg.slogdet(matrix)[1] / 2
        )
    weights = np.exp(logs) * stats.norm.pdf(grids[0], 1, 0.2)[:, None, None]
    for name, values in zip(
        ("a", "noise_std", "correlation_time"), np.meshgrid(*grids, indexing="ij"), strict=True
    ):
        mean = np.average(np.log(values), weights=weights)
        gaps = np.log(run.quantities[name]) - mean
        assert (
            errors_off(
                np.stack([gaps, gaps**2], -1),
                [0, np.average((np.log(values) - mean) ** 2, weights=weights)],
            ).max()
            < 4
        )
    found, exact = (
        run.log_evidence(),
        np.log(weights.sum() * 1.2 / 199 / 1e4) - 20 * np.log(2 * np.pi),
    )
    assert abs(found.value - exact) < 4 * found.standard_error < 1


@pytest.mark.parametrize("correlation_time", [None, 0.5])
def test_correlated_residuals_are_warned_of_unless_the_noise_allows_for_them(correlation_time):
    text = " ".join(sample(drifting(correlation_time), None, 20, 10).summary().warnings)
    assert ("residuals are correlated" in text) == (correlation_time is None)


def test_steps_that_are_too_long_are_found_out():
    readings = rf.PointObservations([0.5] * 3, np.exp([-0.5, -1, -2]), 0.002, times=[0.5, 1, 2])
    coarse, fine = (
        rf.check_discretisation(
            rf.Posterior(decay(np.linspace(0, 2, n)), readings, {"a": stats.norm(1)})
        )
        for n in (13, 201)
    )
    assert fine and not coarse and "TOO COARSE" in str(coarse)


def test_a_mesh_that_is_too_coarse_is_found_out():
    def fin(cells):
        V = fem.functionspace(mesh.create_interval(SELF, cells, [0, 0.3]), ("P", 1))
        return rf.PDE(
            lambda w, u, v: (ufl.exp(u) * w.dx(0) * v.dx(0) + 100 * w * v) * dx,
            V,
            V,
            [fem.dirichletbc(1.0, left_facets(V), V)],
        )

    def check(cells):
        pde, readings = fin(cells), rf.PointObservations([0.1, 0.2], [0.37, 0.15], 0.001)
        posterior = rf.Posterior(pde, readings, rf.GaussianPrior.matern(pde.state_space, 0.3, 0.2))
        return rf.check_discretisation(posterior, finer=fin(2 * cells))

    assert check(48) and not check(3)


def blow_up():
    return rf.TransientPDE(
        lambda w, w_t, p, v, t: (w_t - p.a * w**2) * v * dx,
        POINT,
        {"a": float},
        times=np.linspace(0, 1, 5),
        initial=1.0,
        scheme="euler",
    )


MISTAKES = {
    "times must increase, but t = 1 follows t = 2": lambda: decay([0, 2, 1]),
    r"t = 2\.5 of reading .* outside the time grid": lambda: rf.synthetic_observations(
        decay([0, 2]), {"a": 1}, [0], 1, seed=1, times=[2.5]
    ),
    "need `times`": lambda: rf.synthetic_observations(decay([0, 2]), {"a": 1}, [0], 1, seed=1),
    r"In the step to t = 0\.75: ": lambda: blow_up().solve({"a": 0.7}),
    "has no value at t = 2": lambda: decay(
        [0, 2], point_sources=[(0.5, rf.TimeTable([0, 1], [1, 1]))]
    ),
    "scheme must be one of": lambda: decay([0, 1], scheme="rk4"),
    "correlation_time needs the readings' `times`": lambda: rf.PointObservations(
        [0], [0], 1, correlation_time=1
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_names_the_cause(message):
    with pytest.raises((ValueError, rf.SolveError), match=message):
        MISTAKES[message]()


def test_a_step_that_fails_while_sampling_is_a_counted_rejection():
    readings = rf.PointObservations([0.5], [1.2], 1.0, times=[0.5])
    run = sample(
        rf.Posterior(blow_up(), readings, {"a": stats.norm(0, 0.5)}), rf.PCN(1.0, "prior"), 40, 0
    )
    assert run.failures["solve_failed"] > 0 and run.quantities["a"].max() < 0.7


def test_the_papers_rmhmc_on_a_functional_that_is_read_between_the_grids_times():
    times, values = np.array([0.25, 1.0]), np.array([0.8, 0.4])
    readings = rf.FunctionalObservations([lambda w: 2 * w * dx] * 2, 2 * values, 0.1, times=times)
    posterior = rf.Posterior(
        decay([0, 0.5, 1], scheme="euler"), readings, {"a": stats.norm(1, 0.3)}
    )
    rates = np.linspace(-0.5, 2.5, 601)
    factor = 1 / (1 + rates / 2)
    misses = np.array([(1 + factor) / 2, factor**2]).T - values
    weights = stats.norm.pdf(rates, 1, 0.3) * stats.norm.pdf(misses, 0, 0.05).prod(axis=1)
    mean = np.average(rates, weights=weights)
    gaps = sample(posterior, rf.RMHMC(0.5, 2), 200, 10).quantities["a"] - mean
    variance = np.average((rates - mean) ** 2, weights=weights)
    assert errors_off(np.stack([gaps, gaps**2], -1), [0, variance]).max() < 4


def pumped(V, point, times, k=1.0):
    return rf.TransientPDE(
        lambda w, w_t, p, v, t: (p.a * w_t * v + k * w.dx(0) * v.dx(0)) * dx,
        V,
        {"a": float},
        times=times,
        point_sources=[(point, 1.0)],
    )


def test_experiments_share_the_factors_of_the_steps_that_they_have_in_common():
    V, grid, u = unit_space(1, 6), np.linspace(0, 1, 5), {"a": 2.0}
    pdes = [pumped(V, 0.0, grid), pumped(V, 1.0, [*grid, 2.0]), pumped(V, 1.0, grid, k=2.0)]
    readings = rf.PointObservations([0.5, 0.9], [1, 1], 0.1, times=[0.6, 1.0])
    whole = rf.Posterior(pdes, [readings] * 3, {"a": stats.lognorm(1)}).linearize(u)
    gradient = whole.gradient()["a"]
    operators = [one.equations.operators.values() for one in pdes]
    assert [sum(one.factorisations for one in own) for own in operators] == [2, 1, 2]
    alone = [rf.Posterior(one, readings, {"a": stats.lognorm(1)}).linearize(u) for one in pdes]
    np.testing.assert_array_equal(whole.prediction, np.ravel([one.prediction for one in alone]))
    assert gradient == pytest.approx(sum(one.gradient()["a"] for one in alone))


def test_an_operator_without_unknowns_follows_a_mesh_that_is_scaled():
    def heated(V):
        return rf.TransientPDE(
            lambda w, w_t, p, v, t: (w_t * v + w.dx(0) * v.dx(0)) * dx - p.q * v * ufl.ds,
            V,
            {"q": float},
            times=[0, 1, 2],
        )

    (pde := heated(V := unit_space(1, 4))).solve({"q": 1.0})
    V.mesh.geometry.x[:] *= 2
    old, new = (one.solve({"q": 1.0})[-1].x.array for one in (pde, heated(V)))
    np.testing.assert_allclose(old, new)

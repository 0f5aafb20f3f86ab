"""Named fields and scalars, point sources and unknown Dirichlet values."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import SELF, errors_off, function, left_facets, sample, unit_fin, unit_space
from hypothesis import given
from hypothesis import strategies as st
from pde_kinds import KINDS, POINTS
from scipy import special, stats
from ufl import dx

import rmhmc_fenics as rf
from rmhmc_fenics.core.distribution import Distribution
from rmhmc_fenics.core.maps import Entrywise
from rmhmc_fenics.core.random import Purpose, RandomStream

FAMILIES = [
    stats.norm(3e8, 20),
    stats.lognorm(2, scale=1e-16),
    stats.loguniform(1e-3, 1e3),
    stats.uniform(-2, 5),
    stats.gamma(0.5, scale=1e5),
    stats.beta(2, 5),
    stats.truncnorm(-1, np.inf, 0.05, 0.05),
    stats.t(3),
    stats.halfcauchy(),
]
MAPS = [Distribution("x", family) for family in FAMILIES]


@given(st.integers(0, len(FAMILIES) - 1), st.floats(-5, 5))
def test_a_score_maps_to_scipys_quantile_with_its_derivatives(index, score):
    family, (value, slope, curvature) = FAMILIES[index], MAPS[index].at(score)
    tail = family.cdf(value) if score < 0 else family.sf(value)
    assert tail == pytest.approx(special.ndtr(-abs(score)), rel=1e-6)
    assert slope == pytest.approx(stats.norm.pdf(score) / family.pdf(value), rel=1e-5)
    below, above = (
        stats.norm.pdf(z) / family.pdf(family.ppf(special.ndtr(z)))
        for z in (score - 1e-3, score + 1e-3)
    )
    assert curvature == pytest.approx((above - below) / 2e-3, rel=1e-3, abs=1e-3 * slope)


def test_far_tails_stay_in_order():
    for one in MAPS:
        values = one.quantiles(np.linspace(-45, 45, 181))
        assert (values[1:] >= values[:-1]).all()
    assert MAPS[1].at(40.0)[0] == pytest.approx(1e-16 * np.exp(80), rel=1e-6)


def test_a_source_and_an_unknown_boundary_value_match_greens_function():
    V = fem.functionspace(mesh.create_interval(SELF, 10, [0.0, 500.0]), ("P", 1))
    held = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 0, left_facets(V)), V)
    pde = rf.PDE(
        lambda w, p, v: p.T * w.dx(0) * v.dx(0) * dx,
        V,
        {"T": float, "stage": float},
        [(held, lambda p: p.stage)],
        point_sources=[([320.0], -2e-5), (75.0, lambda p: p.T / 50)],
    )
    x = V.tabulate_dof_coordinates()[:, 0]
    expected = 12 - 2e-5 / 4e-3 * np.minimum(x, 320) + np.minimum(x, 75) / 50
    np.testing.assert_allclose(pde.solve({"T": 4e-3, "stage": 12}).x.array, expected, 1e-12)


def test_the_fins_ambient_shifts_the_temperature():
    V = unit_space(2, 4)
    u = function(V, lambda x: 5 + x[0])
    plain = rf.thermal_fin(V, left_facets(V), 25.0, flux=4e4).solve(u).x.array
    known = rf.thermal_fin(V, left_facets(V), h=25.0, flux=4e4, ambient=293.0).solve(u)
    pde = rf.thermal_fin(V, left_facets(V), h=float, flux=4e4, ambient=float)
    for state in (known, pde.solve({"log_k": u, "h": 25.0, "ambient": 293.0})):
        np.testing.assert_allclose(state.x.array, plain + 293, 1e-12)


def test_one_named_field_gives_the_unnamed_chain():
    plain = unit_fin(2, 3)
    V = plain.prior.space
    ds = ufl.ds(subdomain_data=mesh.meshtags(V.mesh, 1, np.sort(left_facets(V)), 1))

    def residual(w, p, v):
        inside = ufl.exp(p.log_k) * ufl.inner(ufl.grad(w), ufl.grad(v)) * dx
        return inside + w * v * ds - (w + 1) * v * ds(1)

    pde = rf.PDE(residual, V, {"log_k": V}, quadrature_degree=4)
    named = rf.Posterior(pde, plain.observations, {"log_k": plain.prior})
    first, second = (sample(one, None, 10, 10).at(POINTS) for one in (plain, named))
    np.testing.assert_allclose(first, second, atol=1e-8)


@pytest.mark.parametrize("kind", ["aquifer", "two_fields", "scalars_only"])
def test_the_whitened_targets_derivatives_agree_with_differences(kind):
    assert worst_whitened_error(KINDS[kind](SELF)) < 1e-5


def test_they_do_not_without_the_scalars_curvature(monkeypatch):
    monkeypatch.setattr(Entrywise, "curvature", lambda at, y, a, weights, _: at.slopes * weights)
    assert worst_whitened_error(KINDS["aquifer"](SELF)) > 1e-3


def worst_whitened_error(posterior, step=1e-4):
    target = posterior.target()
    z, a, c = RandomStream(1, Purpose.PROBES).block(target.layout, 3) / 2
    here, after, before = (target.at(target.layout.vector(z + s * c)) for s in (0, step, -step))
    y = np.random.default_rng(0).normal(size=(1, len(here.residual)))

    def slope(of):
        return (of(after) - of(before)) / (2 * step)

    rows, turn = here.pull(y), slope(lambda point: point.pull(y).gradients()[0])
    every = here.pull(np.eye(len(here.residual)))
    columns, second = here.second_derivatives(every, target.layout.identity())
    pairs = [
        (here.gradient().array_r @ c, slope(lambda point: point.potential)),
        (here.misfit.hessian(c) + c, slope(lambda point: point.gradient().array_r.copy())),
        (here.push(c[None])[0], slope(lambda point: point.residual)),
        (c @ columns, slope(lambda point: point.residual)),
        (here.curvature(rows, c[None], 0 * y[0]), turn),
        (here.second_derivatives(rows, np.array([a, c]))[1][0, 0, 1], turn @ a),
        (y[0] @ (second @ c), turn),
    ]
    return max(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs) for ours, theirs in pairs)


@pytest.fixture(scope="module")
def linear():
    """A source field and a boundary value, with the Gaussian posterior of them and of w(0.9)."""
    V = unit_space(1, 6)
    held = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 0, left_facets(V)), V)
    pde = rf.PDE(
        lambda w, p, v: (w.dx(0) * v.dx(0) - p.source * v) * dx,
        V,
        {"source": V, "edge": float},
        [(held, lambda p: p.edge)],
    )
    prior = {"source": rf.GaussianPrior(V, 0.1, 2, 1.0, 0.05), "edge": stats.norm(300, 2)}
    readings = rf.PointObservations([1 / 6, 1 / 2, 2 / 3], [301.0, 302.1, 302.2], 0.1)

    x, h = V.tabulate_dof_coordinates()[:, 0], 1 / 6
    neighbours, ends = np.eye(7, k=1) + np.eye(7, k=-1), np.diag([1.0, *[2] * 5, 1])
    stiffness, mass = (ends - neighbours) / h, (2 * ends + neighbours) * h / 6
    assert np.allclose(x, np.linspace(0, 1, 7))
    state = np.zeros((7, 8))
    state[1:, :7], state[:, 7] = np.linalg.solve(stiffness[1:, 1:], mass[1:]), 1.0
    smoother = np.linalg.inv(mass + 0.05 * stiffness)
    covariance, mean = np.diag([*[0.0] * 7, 4.0]), np.array([*[1.0] * 7, 300.0])
    covariance[:7, :7] = smoother @ mass @ smoother / 0.1
    seen = state[[1, 3, 4]]
    gain = covariance @ seen.T @ np.linalg.inv(seen @ covariance @ seen.T + 0.01 * np.eye(3))
    mean, covariance = (
        mean + gain @ (readings.values - seen @ mean),
        covariance - gain @ seen @ covariance,
    )
    shown = np.vstack([np.eye(8), 0.6 * state[5] + 0.4 * state[6]])
    return rf.Posterior(pde, readings, prior), shown @ mean, np.diag(shown @ covariance @ shown.T)


@pytest.mark.parametrize(
    "sampler", [None, rf.LiftedRMHMC(), rf.RMMALA()], ids=lambda s: type(s).__name__
)
def test_a_linear_problem_matches_its_gaussian_posterior(linear, sampler):
    posterior, mean, variance = linear
    run = sample(posterior, sampler, 600, 60)
    parts = run.at(np.linspace(0, 1, 7)), run.quantities["edge"][..., None]
    draws = np.concatenate([*parts, posterior.predict(run, [0.9])], axis=2)
    assert errors_off(draws, mean).max() < 4
    assert errors_off((draws - mean) ** 2, variance).max() < 4


def test_its_map_point_and_laplace_approximation_are_exact(linear):
    posterior, mean, variance = linear
    fit = rf.find_map(posterior)
    np.testing.assert_allclose(
        [*fit.parameters["source"].x.array, fit.parameters["edge"]], mean[:8]
    )
    laplace = rf.Laplace(posterior, fit)
    found = [*laplace.std().x.array, laplace.std(name="edge")]
    np.testing.assert_allclose(found, np.sqrt(variance[:8]), 1e-6)


SAMPLERS = [rf.SimplifiedRMMALA(), rf.RMHMC(0.1, 2), rf.SimplifiedRMHMC(), rf.PCN(around="prior")]


@pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda s: type(s).__name__)
def test_the_other_samplers_move_scalars_and_noise_levels(sampler):
    run = sample(KINDS["aquifer"](SELF), sampler, 30, 30 * (sampler.step_size is None))
    assert all(np.ptp(draws) > 0 for draws in run.quantities.values())


@pytest.mark.parametrize("kind", ["aquifer", "two_fields", "scalars_only"])
def test_a_stored_run_gives_everything_back_by_name(kind, tmp_path):
    posterior = KINDS[kind](SELF)
    scalar = next(name for name, one in posterior.prior.items() if hasattr(one, "ppf"))
    call = {"warmup": 10, "quantities": {"twice": lambda w, p: 2 * p[scalar]}}
    memory = sample(posterior, draws=12, **call)
    sample(posterior, draws=5, path=tmp_path / "run", **call)
    sample(posterior, draws=12, path=tmp_path / "run", **call)
    run = rf.load(tmp_path / "run")

    for name, draws in memory.quantities.items():
        np.testing.assert_array_equal(run.quantities[name], draws)
    np.testing.assert_allclose(run.quantities["twice"], 2 * run.quantities[scalar])
    assert run.summary().table[scalar]["mean"] == pytest.approx(run.mean(name=scalar))
    assert run.map(name=scalar) == pytest.approx(rf.find_map(posterior).parameters[scalar])
    tree, first = run.to_arviz(field=True), np.ravel([posterior.observations])[0]
    assert set(posterior.prior) <= set(tree["posterior"].data_vars)
    for name in run.spaces:
        np.testing.assert_allclose(
            run.at(first.points, name=name), memory.at(first.points, name=name)
        )
    predicted = posterior.predict(run, first.points[:1], experiment=0, component=0)
    np.testing.assert_allclose(predicted[..., 0], tree["predictions"]["readings"][..., 0], 1e-7)
    run.plot_report(tmp_path / "report.png")

"""Users' own PDEs, observations and quantities of interest."""

import aristoff_bangerth
import basix.ufl
import numpy as np
import pde_kinds
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from helpers import ROOT, SELF, errors_off, function, sample, unit_fin, unit_space
from pde_kinds import KINDS, POINTS, held_left, loaded
from petsc4py import PETSc
from ufl import dx, exp, grad, inner

import rmhmc_fenics as rf
from rmhmc_fenics.fem import solver_choice

PUBLISHED = ROOT.parent / "shared" / "reference" / "aristoff_bangerth"


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_has_all_derivatives_a_map_point_and_both_samplers(kind):
    posterior = KINDS[kind](SELF)
    check = rf.check_derivatives(posterior)
    assert check.passed, check
    assert rf.find_map(posterior).converged
    for sampler in (rf.SplitHMC(step_size=0.05, steps=5), rf.LiftedRMHMC(step_size=0.05, steps=5)):
        run = sample(posterior, sampler, 4, 0)
        assert run.to_arviz()["sample_stats"]["acceptance_rate"].min() > 0.9


def test_a_nonlinear_state_matches_its_closed_form():
    V = unit_space(1, 64, ("Lagrange", 2))
    ends = fem.dirichletbc(
        function(V, lambda x: x[0]), fem.locate_dofs_geometrical(V, lambda x: x[0] % 1 < 1e-9)
    )
    pde = rf.PDE(lambda w, u, v: exp(u) * (1 + w) * w.dx(0) * v.dx(0) * dx, V, V, [ends])
    assert not pde.is_linear
    x = V.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(
        pde.solve(fem.Function(V)).x.array, np.sqrt(1 + 3 * x) - 1, atol=1e-7
    )


def test_a_switch_on_the_state_is_not_taken_for_linear():
    def residual(w, u, v):
        return (exp(u) * w - ufl.conditional(w > 0.5, 2, 1)) * v * dx

    assert not rf.PDE(residual, unit_space(1, 2)).is_linear


def test_the_warm_start_saves_solves_and_leaves_no_history():
    posterior = KINDS["nonlinear"](SELF)
    cold = posterior.target()
    warm = cold.anchor(rf.find_map(posterior).gaussian.centre).target
    z, far = (cold.layout.vector(row) for row in np.random.default_rng(0).normal(size=(2, 25)))

    def evaluated(target):
        before = posterior.pde_solves
        return target.at(z).potential, posterior.pde_solves - before

    (from_cold, cold_solves), (first, warm_solves) = evaluated(cold), evaluated(warm)
    warm.at(far)
    assert first == evaluated(warm)[0] == pytest.approx(from_cold, rel=1e-11)
    assert warm_solves < cold_solves


def test_a_state_that_ceases_to_exist_is_a_counted_rejection():
    V = unit_space(1, 4)  # w² = 1 + u has no solution for u < -1
    pde = rf.PDE(lambda w, u, v: (w**2 - 1 - u) * v * dx, V, initial_guess=1.0)
    posterior = rf.Posterior(
        pde, rf.PointObservations([0.5], [0.5], 0.5), rf.GaussianPrior(V, 1, 2)
    )
    with pytest.warns(rf.SamplingWarning) as caught:
        run = sample(posterior, rf.PCN(0.8, around="prior"), 200, 0, warn=True)
    assert run.failures["solve_failed"] > 0 and 0 < run.acceptance_rate < 1
    assert run.at([0.5]).min() > -1.1
    assert any("a PDE solve failed" in str(warning.message) for warning in caught)


def test_components_of_a_mixed_state():
    posterior = KINDS["darcy"](SELF)
    prediction = posterior.linearize(posterior.prior.mean()).prediction
    np.testing.assert_allclose(prediction[[1, 2, 4]], [1, 0, 1], atol=1e-12)  # the flux is (1, 0)
    assert prediction[3] == pytest.approx(1 - POINTS[3, 0], abs=0.125)


@pytest.mark.parametrize(
    ("dim", "cell"), [(1, None), (2, "triangle"), (2, "quadrilateral"), (3, "hexahedron")]
)
def test_points_between_nodes_read_a_cubic_exactly(dim, cell):
    V = unit_space(dim, 2, ("Lagrange", 3), **({"cell_type": CellType[cell]} if cell else {}))
    points = np.vstack(
        [np.random.default_rng(0).random((20, dim)), np.ones(dim), np.full(dim, 0.5)]
    )
    cubic = function(V, lambda x: x[0] ** 3 + x[0] * x[1] - x[2] ** 2)
    matrix = rf.PointObservations(points, np.zeros(22), 1.0).matrix(V)
    x, y, z = np.pad(points, ((0, 0), (0, 3 - dim))).T
    np.testing.assert_allclose(matrix @ cubic.x.array, x**3 + x * y - z**2, atol=1e-12)


def test_functionals_and_points_of_one_state_with_their_own_noise():
    V = unit_space(2, 8, ("Lagrange", 2))
    pde = loaded(V, 2)  # w = 2x - x² at u = 0
    mean = rf.FunctionalObservations([lambda w: w * dx], [0.0], 2.0)
    points = rf.PointObservations([[0.5, 0.1], [1, 1]], [0.0, 0.0], [0.5, 0.25])
    posterior = rf.Posterior(pde, [mean, points], rf.GaussianPrior(V, 1, 2))
    at = posterior.linearize(fem.Function(V))
    np.testing.assert_allclose(at.prediction, [2 / 3, 0.75, 1])
    assert at.misfit == pytest.approx((1 / 9 + 2.25 + 16) / 2)
    assert posterior.pde_solves == 2  # and one, once, to see that the operator is regular


def test_experiments_add_up_and_share_a_factorisation_where_they_can():
    posterior = KINDS["experiments"](SELF)
    u = posterior.prior.draw(1)
    operators = [pde.equations.operator for pde in posterior.pde]
    before = [operator.factorisations for operator in operators]
    together = posterior.linearize(u)
    gradient = together.gradient().array.copy()
    assert [o.factorisations - n for o, n in zip(operators, before, strict=True)] == [1, 0, 1]
    pairs = zip(posterior.pde, posterior.observations, strict=True)
    alone = [rf.Posterior(*pair, posterior.prior).linearize(u) for pair in pairs]
    assert together.misfit == pytest.approx(sum(at.misfit for at in alone))
    np.testing.assert_allclose(gradient, sum(at.gradient().array for at in alone), atol=1e-9)


def test_a_constant_that_is_changed_later_takes_effect():
    V = unit_space(2, 4)
    constants = [fem.Constant(V.mesh, 1.0) for _ in range(2)]
    pdes = [
        rf.PDE(
            lambda w, u, v, k=k: (k * exp(u) * inner(grad(w), grad(v)) - v) * dx,
            V,
            V,
            [held_left(V, 0.0)],
        )
        for k in constants
    ]
    posterior = pde_kinds.posterior_of(pdes)
    constants[1].value = 4.0
    first, second = posterior.linearize(fem.Function(V)).prediction.reshape(2, -1)
    np.testing.assert_allclose(first, 4 * second)


def second_of_two_fields(large, small_field, mixed):
    """A field's value at x = 0.5, beside an independent one that `large` scales."""
    line, P1 = unit_space(1, 16).mesh, basix.ufl.element("P", "interval", 1)
    element = basix.ufl.mixed_element([P1, P1]) if mixed else basix.ufl.blocked_element(P1, (2,))

    def residual(w, u, v):
        edge = (w[1] - 1) * v[1] * ufl.ds
        return (large(w[0]) * v[0] + small_field(w[1], u, v[1])) * dx(degree=4) + edge

    pde = rf.PDE(residual, fem.functionspace(line, element), fem.functionspace(line, P1))
    sensor = rf.PointObservations([0.5], [0.0], 1.0, component=1)
    return rf.synthetic_observations(
        pde, fem.Function(pde.parameter_space), sensor, seed=None
    ).values


@pytest.mark.parametrize("mixed", [True, False], ids=["mixed", "vector"])
def test_a_large_field_hides_neither_asymmetry_nor_an_unfinished_newton_solve(mixed):
    def advected(c, u, v):
        return 0.05 * exp(u) * c.dx(0) * v.dx(0) + (c.dx(0) - 1) * v

    def reacting(c, u, v):
        return c.dx(0) * v.dx(0) + 200 * exp(u) * c**3 * v

    for small_field, huge in ((advected, lambda p: 1e17 * (p - 1)), (reacting, lambda p: p - 1e8)):
        expected = second_of_two_fields(lambda p: p - 1, small_field, mixed)
        assert second_of_two_fields(huge, small_field, mixed) == pytest.approx(expected, rel=1e-8)


def test_a_quantity_that_solves_another_pde_follows_the_chain():
    posterior = unit_fin(1, 2)
    other = rf.thermal_fin(posterior.prior.space, [0], biot=3.0)
    quantities = {
        "as_form": lambda w, u: other.solve(u) * dx,
        "as_number": lambda w, u: fem.assemble_scalar(fem.form(other.solve(u) * dx)),
    }
    found = sample(posterior, draws=10, warmup=0, quantities=quantities).quantities
    assert found["as_form"].std() > 0
    np.testing.assert_allclose(found["as_form"], found["as_number"])


def test_a_tiny_coefficient_in_si_units_is_solved():
    V = unit_space(2, 4, ("Lagrange", 2))
    w = loaded(V, 2e-18, conductivity=1e-18, edge=5.0).solve(fem.Function(V))
    x = V.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(w.x.array, 5 + 2 * x - x**2)


@pytest.mark.slow
def test_all_samplers_agree_on_a_few_regions():
    posterior = KINDS["regions"](SELF)
    expected = sample(posterior, draws=2000).quantities["coefficients"]
    assert expected.shape == (1, 2000, 4)
    error = expected.std(axis=(0, 1)) / np.sqrt(800)
    others = (
        (rf.RMHMC(0.5, 3), 200),
        (rf.RMMALA(), 1500),
        (rf.LiftedRMHMC(), 200),
        (rf.PCN(), 3000),
    )
    for sampler, draws in others:
        found = sample(posterior, sampler, draws, 50).quantities["coefficients"]
        assert errors_off(found, expected.mean(axis=(0, 1)), error).max() < 4


def test_quantities_are_recorded_and_summarised():
    posterior = unit_fin(1, 1)
    quantities = {
        "mean_u": lambda w, u: u * dx,
        "balance": lambda w, u: w.x.array.min(),
        "ends": lambda w, u: np.sort(u.x.array),
    }
    run = sample(posterior, draws=30, warmup=10, chains=2, quantities=quantities)
    nodal = run.at([0.0, 1.0])
    np.testing.assert_allclose(run.quantities["mean_u"], nodal.mean(axis=2), atol=1e-12)
    np.testing.assert_allclose(run.quantities["ends"], np.sort(nodal), atol=1e-12)
    np.testing.assert_allclose(run.quantities["balance"], 1.0)  # Bi·w(1) is the heat put in
    assert run.summary().table["mean_u"]["mean"] == pytest.approx(nodal.mean())


def test_synthetic_readings_have_the_stated_noise():
    V, count = unit_space(1, 8), 4000
    pde, truth, points = rf.thermal_fin(V, [0]), fem.Function(V), np.linspace(0, 1, count)
    exact, noisy = (rf.synthetic_observations(pde, truth, points, 0.1, seed=s) for s in (None, 1))
    np.testing.assert_allclose(np.sort(exact.values), 10 + points)
    noise = (noisy.values - exact.values) / 0.1
    assert abs(noise.mean()) < 4 / count**0.5 and abs(noise.std() - 1) < 4 / (2 * count) ** 0.5


@pytest.mark.parametrize("source", ["argument", "database"])
def test_petsc_options_override_the_solver(source):
    direct = unit_fin(2, 12)
    database = PETSc.Options("rmhmc_pde_")
    if source == "database":
        database["pc_type"] = "gamg"
    try:
        other = unit_fin(2, 12, petsc_options={"pc_type": "gamg"} if source == "argument" else None)
    finally:
        del database["pc_type"]
    ksp = other.pde.equations.operator.solver.ksp
    assert (ksp.getType(), ksp.pc.getType()) == ("cg", "gamg")
    gradients = [p.linearize(p.prior.draw(1)).gradient().array for p in (direct, other)]
    np.testing.assert_allclose(*gradients, atol=1e-8 * np.abs(gradients[0]).max())


@pytest.mark.parametrize(
    "options",
    [{"pc_type": "jacobi", "ksp_max_it": 3}, {"pc_type": "jacobi", "ksp_type": "preonly"}],
    ids=["cut short", "claims success"],
)
def test_a_solve_that_does_not_converge_is_never_used(options):
    with pytest.raises(rf.SolveError, match="did not converge"):
        unit_fin(2, 12, petsc_options=options)


@pytest.mark.skipif(
    not PUBLISHED.exists(), reason="the authors' files, not ours to ship, are absent"
)
def test_the_published_vectors_of_aristoff_and_bangerth():
    def table(name):
        return np.loadtxt(PUBLISHED / f"{name}.csv", delimiter=",", skiprows=1)

    readings = table("measurements")
    np.testing.assert_allclose(readings[:, :2], aristoff_bangerth.SENSORS)
    posterior = aristoff_bangerth.make_posterior(readings[:, 2])
    cases = (
        table("test_inputs")[:, -10:].T,
        table("test_outputs")[:, -10:].T,
        table("test_logdensities"),
    )
    for theta, prediction, (_, log_likelihood, _) in zip(*cases, strict=True):
        at = posterior.linearize(aristoff_bangerth.field(posterior.prior.space, theta))
        np.testing.assert_allclose(at.prediction, prediction, rtol=1e-9)
        assert -at.misfit == pytest.approx(log_likelihood, rel=1e-9)


def test_synthetic_readings_of_a_vector_state_follow_a_changed_constant():
    Q = unit_space(2, 2)
    V, load = fem.functionspace(Q.mesh, ("Lagrange", 1, (2,))), fem.Constant(Q.mesh, (1.0, 2.0))
    pde = rf.PDE(lambda w, u, v: ufl.inner(ufl.exp(u) * w - load, v) * ufl.dx, V, Q)
    for load.value in ([1.0, 2.0], [3.0, 5.0]):
        readings = rf.synthetic_observations(
            pde, fem.Function(Q), [[0.3, 0.4]] * 2, 0.1, seed=None, component=[0, 1]
        )
        np.testing.assert_allclose(readings.values, load.value)


def test_a_changed_constant_is_followed_everywhere_or_refused():
    V = unit_space(2, 3)
    h, source = fem.Constant(V.mesh, 1.0), function(V, lambda x: 1 + 0 * x[0])
    pde = rf.PDE(
        lambda w, u, v: (exp(u) * inner(grad(w), grad(v)) - source * v) * dx + h * w * v * ufl.ds, V
    )
    loss, prior = (
        rf.FunctionalObservations([lambda w: h * w * ufl.ds], [1], 1),
        rf.GaussianPrior(V, 1, 2),
    )
    posterior = rf.Posterior(pde, loss, prior)
    before, fit = posterior.linearize(prior.mean()), rf.find_map(posterior)
    h.value = 4.0
    source.x.array[:] = 3.0
    assert posterior.linearize(prior.mean()).prediction == pytest.approx([3.0])
    for stale in (before.gradient, lambda: rf.Laplace(posterior, fit)):
        with pytest.raises(ValueError, match="out of date"):
            stale()


def test_multigrid_gives_way_to_a_direct_solver_and_says_so(monkeypatch):
    monkeypatch.setitem(solver_choice._DIRECT_UP_TO, 3, 100)
    V = unit_space(3, 8)

    def helmholtz(**options):
        def residual(w, u, v):
            return (inner(grad(w), grad(v)) - 160 * exp(u) * w * v - v) * dx(degree=2)

        return rf.PDE(residual, V, **options).solve(fem.Function(V)).x.array

    with pytest.warns(rf.SamplingWarning, match="a direct solver is used"):
        np.testing.assert_allclose(helmholtz(), -1 / 160)
    with pytest.raises(rf.SolveError, match="cg, gamg"):
        helmholtz(petsc_options={"pc_type": "gamg"})


def test_the_taylor_test_allows_for_an_ill_conditioned_operator():
    V = unit_space(2, 8, cell_type=CellType.quadrilateral)
    river = held_left(V, 10.0)
    V.mesh.geometry.x[:, :2] *= [3000, 3]
    pde = rf.PDE(
        lambda w, u, v: (exp(u) * inner(grad(w), grad(v)) - 1e-6 * v) * dx,
        V,
        V,
        [river],
        quadrature_degree=3,
    )
    prior = rf.GaussianPrior.matern(V, 0.05, 900.0)
    readings = rf.synthetic_observations(pde, prior.draw(1), POINTS * [3000, 3], 0.02, seed=1)
    assert all(rf.check_derivatives(rf.Posterior(pde, readings, prior), seed=s) for s in range(10))


def test_a_macro_element_keeps_its_rule_in_the_gradient():
    V = unit_space(2, 2, basix.ufl.element("iso", "triangle", 1))
    Q = fem.functionspace(V.mesh, ("P", 1))
    pde = rf.PDE(lambda w, u, v: (exp(u) * inner(grad(w), grad(v)) - v) * dx, V, Q, [held_left(V)])
    assert rf.check_derivatives(pde_kinds.posterior_of(pde))

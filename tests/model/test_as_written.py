"""The model that is solved is the one that was written, or its user is told."""

import math
import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import SELF, launch, sample, unit_space
from scipy import stats

import rmhmc_fenics as rf
from rmhmc_fenics.core.misfit import Misfit

pytestmark = pytest.mark.filterwarnings("error::rmhmc_fenics.SamplingWarning")
V = unit_space(1, 4)
LINE, X = V.mesh, ufl.SpatialCoordinate(V.mesh)[0]
LEFT = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)


def tagged(measure, places, domain=LINE):
    """A measure whose tag n is the vertex at places[n - 1]."""
    domain.topology.create_connectivity(0, 1)
    found = [
        mesh.locate_entities(domain, 0, lambda x, at=at: np.isclose(x[0], at)) for at in places
    ]
    tags = mesh.meshtags(
        domain, 0, np.concatenate(found), np.arange(1, len(places) + 1, dtype="i4")
    )
    return ufl.Measure(measure, domain=LINE, subdomain_data=tags)


def heated(source, **options):
    def residual(w, w_t, p, v, t):
        return (w_t * v + p.k * w.dx(0) * v.dx(0) - source(w, p, t) * v) * ufl.dx

    options = {"times": np.linspace(0, 1, 11)} | options
    return rf.TransientPDE(residual, V, {"k": float, "on": float, "m": V}, [LEFT], **options)


RAMP = rf.TimeTable([0, 1], [0, 1])
FROZEN = {
    "math of an expression": lambda w, p, t: math.exp(-t),
    "NumPy's function": lambda w, p, t: np.exp(-p.on * t),
    "np.interp": lambda w, p, t: np.interp(t, [0, 1], [0, 1]),
    "math of a field": lambda w, p, t: math.exp(p.m),
    "a scalar's value": lambda w, p, t: float(p.on.value),
    "a branch on the time's value": lambda w, p, t: 1.0 if t.value > 0.5 else 2.0,
    "a branch on a table's value": lambda w, p, t: 1.0 if RAMP(t).value > 0.5 else 2.0,
    "a branch on a symbol": lambda w, p, t: 1.0 if t > 0.5 else 2.0,
    "a field's array": lambda w, p, t: p.m.x.array.mean(),
    "a copy of the state": lambda w, p, t: w.copy(),
    "an assembled mean": lambda w, p, t: 1 + fem.assemble_scalar(fem.form(p.m * ufl.dx)),
}


@pytest.mark.parametrize("name", FROZEN)
def test_no_symbol_is_read_as_a_number(name):
    with pytest.raises((TypeError, ValueError), match=r"symbols, not numbers.*ufl\.exp"):
        heated(FROZEN[name])


def test_nor_is_one_in_a_source_a_start_or_a_functional():
    for options in (
        {"point_sources": [(0.5, lambda p: p.on.value)]},
        {"initial": lambda p: p.on.value},
    ):
        with pytest.raises((TypeError, ValueError), match="symbols, not numbers"):
            heated(lambda w, p, t: 1.0, **options)
    for functional in (lambda w: w.x.array[0] * w * ufl.dx, lambda w, u: u * w * ufl.dx):
        with pytest.raises(TypeError, match="Functional 0 must take the state alone"):
            rf.FunctionalObservations([functional], [1.0], 0.1).matrix(V)


def test_a_complex_term_is_told_to_be_split():
    for source, more in ((1j, {}), (1.0, {"point_sources": [(0.5, 1 + 1j)]})):
        with pytest.raises(ValueError, match="real and imaginary parts"):
            heated(lambda w, p, t, source=source: source * w, **more)


@pytest.mark.parametrize(
    ("source", "options", "name"),
    [
        (lambda w, p, t: ufl.conditional(t > p.on, 1.0, 0.0), {}, "on"),
        (lambda w, p, t: p.on * ufl.conditional(p.on > X, 2.0, 1.0), {}, "on"),
        (lambda w, p, t: ufl.sign(p.m), {}, "m"),
        (lambda w, p, t: ufl.conditional(t > p.on, ufl.max_value(0.3 - X, 0), 0), {}, "on"),
        (lambda w, p, t: ufl.conditional(w < 0.3, p.on, 0), {}, "the state"),
        (lambda w, p, t: 1.0, {"point_sources": [(0.5, lambda p, t: ufl.sign(t - p.on))]}, "on"),
        (lambda w, p, t: 1.0, {"initial": lambda p: ufl.conditional(p.on > X, 1.0, 0.0)}, "on"),
    ],
)
def test_an_unknown_at_which_the_equations_jump_is_named(source, options, name):
    with pytest.warns(rf.SamplingWarning, match=f"no true derivative by {name}, which"):
        heated(source, **options)


def test_a_kink_has_a_true_derivative():
    def source(w, p, t):
        return ufl.conditional(t > p.on, t - p.on, 0.0) + ufl.conditional(p.m > 0, p.m, 0.0)

    readings = rf.PointObservations([1.0], [0.3], 0.1, times=1.0)
    prior = {"k": stats.lognorm(1), "on": stats.norm(0.35, 0.01)}
    prior["m"] = rf.GaussianPrior.matern(V, 0.1, 1.0, mean=1.0)
    assert rf.check_derivatives(rf.Posterior(heated(source), readings, prior))


def test_the_check_sees_a_fault_in_an_unknown_of_little_effect(monkeypatch):
    pde = rf.PDE(
        lambda w, p, v: (p.k * w - 1 - 1e-5 * p.q) * v * ufl.dx, V, {"k": float, "q": float}
    )
    prior = {"k": stats.lognorm(0.3), "q": stats.norm()}
    posterior = rf.Posterior(pde, rf.PointObservations([0.5], [2.0], 0.1), prior)
    assert rf.check_derivatives(posterior)
    right = Misfit.gradient
    monkeypatch.setattr(Misfit, "gradient", lambda self: right(self) * [1, 0])
    check = rf.check_derivatives(posterior)
    assert not check and not check.unknowns["q"].verdicts["gradient"]
    assert check.unknowns["k"].verdicts["gradient"]


def gradient(residual, readings, at, bcs=()):
    pde = rf.PDE(residual, V, dict.fromkeys(at, float), bcs)
    posterior = rf.Posterior(pde, readings, dict.fromkeys(at, stats.lognorm(1)))
    return posterior.linearize(at).gradient()


def test_borrowed_tags_stay_with_the_derivatives():
    """w(1) = 1/(1 + 2h), which is 1/3 with the slope -2/9."""
    ds = tagged("ds", [0, 1])

    def residual(w, p, v):
        return w.dx(0) * v.dx(0) * ufl.dx + (w - 1) * v * ds(1) + p.h * w * v * ufl.ds(2)

    found = gradient(residual, rf.PointObservations([1.0], [0.0], 1.0), {"h": 1.0})
    assert found["h"] == pytest.approx(-2 / 27)


def test_a_scalar_at_a_vertex():
    """w(½) = 1/(2 + c), which is 1/3 with the slope -1/9."""
    dP = tagged("dP", [0.5])

    def residual(w, p, v):
        return w.dx(0) * v.dx(0) * ufl.dx + (p.c * w - 1) * v * dP(1)

    found = gradient(residual, rf.PointObservations([0.5], [0.0], 1.0), {"c": 1.0}, [LEFT])
    assert found["c"] == pytest.approx(-1 / 27)


def test_tags_that_are_missing_in_doubt_or_of_another_kind():
    def pde(*terms):
        def residual(w, p, v):
            more = (w * v * measure for measure in terms)
            return sum(more, p.k * w.dx(0) * v.dx(0) * ufl.dx + (w - 1) * v * ufl.ds)

        return rf.PDE(residual, V, {"k": float})

    with pytest.warns(rf.SamplingWarning, match="That term is zero"):
        assert pde(ufl.ds(2), ufl.dx(3)).solve({"k": 1.0}).x.array == pytest.approx(1)
    with pytest.raises(ValueError, match="several sets of them"):
        pde(tagged("ds", [0])(1), tagged("ds", [1])(1), ufl.ds(1))
    with pytest.raises(ValueError, match="entities of dimension 0"):
        pde(tagged("dx", [0])(1))
    with pytest.warns(rf.SamplingWarning, match="made for another mesh"):
        pde(tagged("ds", [0], unit_space(1, 4).mesh)(1))


@pytest.mark.parallel
def test_interior_facets_need_ghost_cells():
    program = (
        "from helpers import *; import ufl\n"
        "V = unit_space(1, 4, ('DG', 0), MPI.COMM_WORLD, ghost_mode=mesh.GhostMode.none)\n"
        "with pytest.raises(ValueError, match='ghost_mode'):\n"
        "    rf.PDE(lambda w, u, v: u('+') * ufl.jump(w) * ufl.jump(v) * ufl.dS, V)"
    )
    launch(2, "-c", program, seconds=60)


def decay(table, steps, scheme="bdf2"):
    """At t = 1, for w' + w = table."""

    def residual(w, w_t, p, v, t):
        return (w_t + p.a * w - table(t)) * v * ufl.dx

    times = np.linspace(0, 1, steps + 1)
    pde = rf.TransientPDE(residual, V, {"a": float}, times=times, scheme=scheme)
    return pde.solve({"a": 1.0})[-1].x.array[0]


@pytest.mark.parametrize("offset", [0.0, 0.37e-4])
@pytest.mark.parametrize("off_after", [0.5037, 1.0])
def test_a_logged_source_keeps_the_second_order(offset, off_after):
    times = np.arange(10_000) / 10_000 - offset
    values = (2 + np.sin(3 * times)) * (times < off_after)
    exact = values @ np.diff(np.exp(np.r_[np.maximum(times, 0), 1] - 1))
    table = rf.TimeTable(times, values, between="steps")
    # The constant depends on where in a step the switch falls, so the errors are held to a bound.
    assert all(abs(decay(table, steps) - exact) < steps**-2 for steps in (50, 200, 800))


def total(source, times):
    def residual(w, w_t, p, v, t):
        return (w_t - p.a * source(t)) * v * ufl.dx

    return rf.TransientPDE(residual, V, {"a": float}, times=times).solve({"a": 1.0})[-1].x.array[0]


@pytest.mark.parametrize("base", [0.0, 1.0, 100.0])
@pytest.mark.parametrize("steps", [100, 37])
def test_all_of_a_logged_table_is_delivered(base, steps):
    warnings.filterwarnings("ignore", "Tables jump so often")
    random = np.random.default_rng(0)
    rain = base + random.exponential(3, 100) * (random.random(100) < 0.5) + 150 * np.eye(100)[60]
    table = rf.TimeTable(np.arange(100), rain, between="steps")
    assert total(table, 100 * np.linspace(0, 1, steps + 1) ** 1.2) == pytest.approx(rain.sum())


def test_a_pulse_that_is_squared_must_be_on_the_grid():
    current = rf.TimeTable([0, 0.32, 0.33], [0, 10, 0], between="steps")
    assert total(current, np.linspace(0, 1, 11)) == pytest.approx(0.1)
    with pytest.warns(rf.SamplingWarning, match="steps over what a table does"):
        total(lambda t: current(t) ** 2, np.linspace(0, 1, 11))


def test_a_load_is_no_number_either():
    load = fem.Constant(LINE, np.ones(2))

    def residual(w, p, v):
        return (p.k * w - load[0] - load.value[1]) * v * ufl.dx

    with pytest.raises(ValueError, match="symbols, not numbers"):
        rf.PDE(residual, V, {"k": float}, loads=(load, np.eye(2)))
    assert load.value.tolist() == [1, 1]


def test_tables_that_cost_the_order_are_warned_of():
    times = np.arange(100) / 100
    with pytest.warns(rf.SamplingWarning, match="most steps are Euler's"):
        decay(rf.TimeTable(times, np.arange(100) % 2, between="steps"), 100)
    with pytest.warns(rf.SamplingWarning, match="steps over what a table does at t = 0.501"):
        decay(rf.TimeTable([0, 0.5, 0.501, 1], [0, 0, 1, 1]), 10)


@pytest.mark.parametrize("stored_below", [0.5, 0.0])
def test_the_midpoint_rule_does_not_ring_where_nothing_is_stored(stored_below):
    capacity = ufl.conditional(stored_below > X, 1.0, 0.0)

    def residual(w, w_t, p, v, t):
        return (capacity * w_t * v + p.k * w.dx(0) * v.dx(0) - v) * ufl.dx

    times = np.linspace(0, 4, 201)
    pde = rf.TransientPDE(residual, V, {"k": float}, [LEFT], times=times, scheme="midpoint")
    assert pde.solve({"k": 1.0}).at([1.0])[-4:, 0] == pytest.approx(0.5, abs=1e-3)


def test_predict_takes_the_runs_own_branch(tmp_path):
    Q = unit_space(1, 1, ("DG", 0))
    pde = rf.PDE(lambda w, p, v: (w - p.a) * (w - p.a - 2) * v * ufl.dx, Q, {"a": float})
    readings = rf.PointObservations([0.5], [-1.2], 0.02)
    posterior = rf.Posterior(pde, readings, {"a": stats.norm(-0.8, 0.3)})
    run = sample(posterior, rf.PCN(), 20, 20, path=tmp_path / "run")
    for one in (run, rf.load(tmp_path / "run")):
        np.testing.assert_allclose(posterior.predict(one, [0.5])[..., 0], run.quantities["a"])


@pytest.mark.parametrize("gdim", [2, 3], ids=["a ring", "a cylinder's surface"])
@pytest.mark.parametrize("size", [1.0, 2e-3])
def test_a_sensor_on_a_curved_surface_is_read_there(gdim, size):
    P2 = unit_space(2, 3, ("Lagrange", 2))
    s, t, _ = P2.tabulate_dof_coordinates().T
    radius = size * (1 + s if gdim == 2 else 2)
    nodes = np.column_stack([radius * np.cos(1.5 * t), radius * np.sin(1.5 * t), size * s])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(gdim,)))
    cells = P2.dofmap.list.astype(np.int64)
    curved = mesh.create_mesh(SELF, cells, e=element, x=nodes[:, :gdim].copy())
    space, angles = fem.functionspace(curved, ("Lagrange", 2)), np.linspace(0.02, 1.48, 20)
    sensors = size * np.column_stack([2 * np.cos(angles), 2 * np.sin(angles), 0.4 + 0 * angles])
    matrix = rf.PointObservations(sensors[:, :gdim], 0 * angles, 1.0).matrix(space)
    read_at = matrix @ space.tabulate_dof_coordinates()[:, :gdim]
    assert np.abs(read_at - sensors[:, :gdim]).max() < 5e-4 * size


@pytest.mark.parametrize(("dim", "lengths"), [(1, 2.99), (2, 1.49), (3, 0.99)])
def test_a_prior_keeps_its_deviation_on_the_widest_cells_that_get_no_warning(dim, lengths):
    space = unit_space(dim, 6)
    assert rf.GaussianPrior.matern(space, 1.0, 1 / 6 / lengths).std().x.array.min() > 0.7
    with pytest.warns(rf.SamplingWarning, match="up to 4 times as wide as the prior's"):
        rf.GaussianPrior.matern(space, 1.0, [1 / 24, 1, 1][:dim])

"""No result depends on the units, on the origin, or on the stretching of an axis."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import SELF, function, left_facets, sample, unit_space
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats
from ufl import div, dot, ds, dx, exp, grad, inner

import rmhmc_fenics as rf

pytestmark = pytest.mark.filterwarnings("error::rmhmc_fenics.SamplingWarning")
LENGTHS = st.integers(-7, 5).map(lambda power: 1.3 * 10.0**power)
UNITS = st.integers(-16, 16).map(lambda power: 1.7 * 10.0**power)
UTM = np.array([5.1e5, 5.7e6, 120.0])
POINTS = np.random.default_rng(0).random((6, 3))


@example("hexahedron", 5.0, 1000.0, True)
@example("tetrahedron", 1e-7, 1.0, False)
@given(
    st.sampled_from(["triangle", "quadrilateral", "tetrahedron", "hexahedron"]),
    LENGTHS,
    st.sampled_from([1.0, 1000.0]),
    st.booleans(),
)
def test_sensors_read_the_same_values(cell, length, stretch, shifted):
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    V = unit_space(dim, 2, ("DG", 1), cell_type=mesh.CellType[cell])
    V.mesh.geometry.x[:, 0] *= 1 + V.mesh.geometry.x[:, 1] / 5
    points = np.vstack([POINTS, [[0, 0.5, 0.5], [0.55, 0.5, 0.3], [1.2, 1, 1]]])[:, :dim]
    expected = rf.PointObservations(points, np.zeros(9), 1).matrix(V).toarray()

    sizes = length * np.array([stretch, 1, 1])[:dim]
    origin = UTM[:dim] * (shifted and length > 1)
    V.mesh.geometry.x[:, :dim] = origin + sizes * V.mesh.geometry.x[:, :dim]
    found = rf.PointObservations(origin + sizes * points, np.zeros(9), 1).matrix(V)
    np.testing.assert_allclose(found.toarray(), expected, atol=1e-7)
    with pytest.raises(ValueError, match="outside the mesh"):
        rf.PointObservations([origin - sizes * 0.3], [0], 1).matrix(V)


def test_a_sensor_above_a_thin_aquifer_is_warned_of():
    V = fem.functionspace(mesh.create_box(SELF, [[0, 0, -5], [1e3, 1e3, 0]], [5, 5, 1]), ("P", 1))
    with pytest.warns(rf.SamplingWarning, match="moved by 4, which is 80% of the cell's depth"):
        rf.PointObservations([[420, 330, 4]], [0], 1).matrix(V)
    rf.PointObservations([[420, 330, 0.01]], [0], 1).matrix(V)


def summary_in_units(length=1.0, unit=1.0, stretch=1.0, origin=0.0, method="eigen", s=2.0):
    """Of one nonlinear problem with a well, a scalar and a noise level, brought back to unit 1."""
    V = unit_space(2, 4)
    held = fem.locate_dofs_topological(V, 1, left_facets(V))
    sizes = length * np.array([stretch, 1.0])
    V.mesh.geometry.x[:, :2] = origin + sizes * V.mesh.geometry.x[:, :2]
    area, tensor = sizes.prod(), np.diag(sizes**2)
    K, scale = fem.Constant(V.mesh, tensor), fem.Constant(V.mesh, float(unit))

    def residual(w, p, v):
        return (exp(p.u) * (1 + (w / scale) ** 2) * inner(K * grad(w), grad(v)) - p.q * v) * dx

    well = [(origin + sizes * [0.6, 0.7], -0.2 * unit * area)]
    bcs = [fem.dirichletbc(0.3 * unit, held, V)]
    pde = rf.PDE(residual, V, {"u": V, "q": float}, bcs, point_sources=well, quadrature_degree=3)
    values = unit * np.array([0.62, 0.36, 0.55, 0.63, 0.66, 0.32])
    noise = stats.lognorm(0.3, scale=0.03 * unit)
    readings = rf.PointObservations(origin + sizes * POINTS[:, :2], values, noise)
    field = rf.GaussianPrior(V, 4 / area, s, diffusion=0.1 * tensor, method=method)
    posterior = rf.Posterior(pde, readings, {"u": field, "q": stats.lognorm(0.3, scale=unit)})
    assert rf.check_derivatives(posterior)
    summary = sample(posterior, rf.SplitHMC(step_size=0.4, steps=2), 12, 0).summary()
    assert not any("#" in label for label in summary.table)
    rows = [row for label, row in summary.table.items() if label != "lp"]
    table = np.array([[row["mean"], row["std"], row["mcse_mean"]] for row in rows])
    table[-2:] /= unit
    return table


@settings(max_examples=8)
@example(1e-7, 1e16, 1000.0, False, ("sparse", 2.5))
@example(1e5, 1e-16, 1.0, True, ("sparse", 2.5))
@given(LENGTHS, UNITS, st.sampled_from([1.0, 1000.0]), st.booleans(), st.just(("eigen", 2.0)))
def test_a_run_is_the_same(length, unit, stretch, shifted, prior):
    found = summary_in_units(length, unit, stretch, UTM[:2] * (shifted and length > 10), *prior)
    np.testing.assert_allclose(found, summary_in_units(1, 1, 1, 0, *prior), atol=1e-6)


@pytest.fixture(scope="module")
def coupled():
    """A linear density heats a nonlinear temperature. Each field and equation has its own unit."""
    line = unit_space(1, 16).mesh
    P1 = basix.ufl.element("P", "interval", 1)
    W, units = (
        fem.functionspace(line, basix.ufl.mixed_element([P1, P1])),
        fem.Constant(line, np.ones(4)),
    )
    bc = fem.dirichletbc(fem.Function(W), fem.locate_dofs_topological(W, 0, left_facets(W)))

    def residual(w, p, v):
        n, T, a, b = w[0] / units[0], w[1] / units[1], v[0] * units[2], v[1] * units[3]
        heat = (1 + T / 100) * T.dx(0) * b.dx(0) - 1e4 * n**2 * b
        return (p.k * n.dx(0) * a.dx(0) - a + heat) * dx(degree=4)

    pde = rf.PDE(residual, W, {"k": float}, [bc])
    return pde, units, [part.collapse().x.array for part in pde.solve({"k": 1.0}).split()]


@given(st.tuples(UNITS, UNITS, UNITS, UNITS))
def test_newton_converges_in_every_field(coupled, units):
    pde, constant, expected = coupled
    constant.value = units
    for part, unit, values in zip(pde.solve({"k": 1.0}).split(), units, expected, strict=False):
        np.testing.assert_allclose(part.collapse().x.array / unit, values, 1e-9, 1e-12)


def test_newton_accepts_a_field_that_is_zero():
    V = unit_space(2, 3, ("P", 1, (2,)))
    edge = function(V, lambda x: [0.1 * x[0], 0 * x[0]])
    V.mesh.topology.create_connectivity(1, 2)
    bc = fem.dirichletbc(
        edge, fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    )
    pde = rf.PDE(
        lambda w, p, v: (inner(grad(w), grad(v)) + p.a * (div(w) + div(w) ** 3) * div(v)) * dx,
        V,
        {"a": float},
        [bc],
    )
    np.testing.assert_allclose(pde.solve({"a": 3.0}).x.array, edge.x.array, atol=1e-13)


def darcy_in_units(length, mobility, pressure):
    square = unit_space(2, 5).mesh
    square.geometry.x[:] *= length
    parts = [basix.ufl.element(*one) for one in (("RT", "triangle", 1), ("DG", "triangle", 0))]
    W = fem.functionspace(square, basix.ufl.mixed_element(parts))
    c, x = fem.Constant(square, [1 / mobility, pressure / length]), ufl.SpatialCoordinate(square)

    def residual(w, p, v):
        (flux, head), (t, q) = ufl.split(w), ufl.split(v)
        inside = (
            exp(p.a * x[1] / ufl.CellDiameter(square)) * c[0] * dot(flux, t)
            - head * div(t)
            - q * div(flux)
        )
        return inside * dx(degree=3) + c[1] * x[0] * dot(t, ufl.FacetNormal(square)) * ds(degree=3)

    readings = rf.PointObservations(length * POINTS[:, :2], np.zeros(6), pressure, component=2)
    at = rf.Posterior(rf.PDE(residual, W, {"a": float}), readings, {"a": stats.norm()}).linearize(
        {"a": 0.3}
    )
    return [at.misfit, at.gradient()["a"]]


@given(LENGTHS, UNITS, UNITS)
def test_a_saddle_point_problem_is_the_same(length, mobility, pressure):
    np.testing.assert_allclose(
        darcy_in_units(length, mobility, pressure), darcy_in_units(1.0, 1.0, 1.0), 1e-8
    )


@settings(max_examples=5)
@given(LENGTHS, UNITS)
def test_multigrid_and_the_matern_prior_are_the_same(length, unit):
    def state(length, unit):
        V = unit_space(3, 4)
        root = left_facets(V)
        V.mesh.geometry.x[:] *= length
        options = {"petsc_options": {"pc_type": "gamg"}}
        prior = rf.GaussianPrior.matern(V, 0.5, 0.5 * length, mean=np.log(unit * length), **options)
        pde = rf.thermal_fin(V, root, h=unit, flux=unit**2, **options)
        return pde.solve(prior.draw(1)).x.array / unit

    np.testing.assert_allclose(state(length, unit), state(1.0, 1.0), 1e-7)


def test_a_stored_run_tells_tiny_quantities_apart_but_not_rounding_errors(tmp_path):
    V = unit_space(1, 4)
    pde = rf.thermal_fin(V, left_facets(V), biot=1.0)
    posterior = rf.Posterior(pde, rf.PointObservations([0], [2], 1), rf.GaussianPrior(V, 1, 1))

    def run(unit, rounding):
        quantities = {
            "k": lambda w, u: unit * np.exp(u.x.array[0]),
            "balance": lambda w, u: rounding * (w.x.array[-1] - 1),
        }
        sample(posterior, rf.PCN(), 2, 0, path=tmp_path / "run", quantities=quantities)

    run(1e-16, 1)
    run(1e-16, -1)
    with pytest.raises(rf.StorageError, match="quantities differ"):
        run(2e-16, 1)


def test_newton_converges_in_every_entry():
    """n″ = 6n²/(n₀x₀²) has the solution n₀/(1 + x/x₀)², which here spans twelve orders."""
    V = unit_space(1, 100, ("P", 2))
    ends = fem.locate_dofs_geometrical(V, lambda x: x[0] % 1 < 1e-9)
    V.mesh.geometry.x[:, 0] = 1e-9 * (1e6 ** V.mesh.geometry.x[:, 0] - 1)
    exact = function(V, lambda x: 1e22 / (1 + x[0] / 1e-9) ** 2)
    pde = rf.PDE(
        lambda n, p, v: (n.dx(0) * v.dx(0) + p.b * n**2 * v) * dx,
        V,
        {"b": float},
        [fem.dirichletbc(exact, ends)],
    )
    np.testing.assert_allclose(pde.solve({"b": 6e-4}).x.array, exact.x.array, 1e-4)


def test_a_floating_island_is_refused_whatever_was_solved_before():
    V = unit_space(1, 10)
    x, ends = (
        ufl.SpatialCoordinate(V.mesh)[0],
        fem.locate_dofs_geometrical(V, lambda x: x[0] % 1 < 1e-9),
    )

    def residual(w, p, v):
        return ufl.conditional(abs(abs(x - 0.5) - 0.2) < 0.1, p.oxide, 6e7) * w.dx(0) * v.dx(0) * dx

    pde = rf.PDE(
        residual, V, {"oxide": float}, [fem.dirichletbc(function(V, lambda x: x[0]), ends)]
    )
    assert pde.solve({"oxide": 1.0}).x.array[5] == pytest.approx(0.5)
    with pytest.raises(rf.SolveError):
        pde.solve({"oxide": 1e-8})


def test_a_thin_layer_needs_a_length_for_each_axis():
    cube, slab = unit_space(3, 4), unit_space(3, 4)
    slab.mesh.geometry.x[:] *= [4000, 4000, 20]
    with pytest.warns(rf.SamplingWarning, match="thinner than the prior's correlation_length"):
        rf.GaussianPrior.matern(slab, 1, 2000)
    draws = (
        rf.GaussianPrior.matern(V, 1, lengths).draw(1).x.array
        for V, lengths in ((cube, 0.5), (slab, [2000, 2000, 10]))
    )
    np.testing.assert_allclose(*draws, atol=1e-8)

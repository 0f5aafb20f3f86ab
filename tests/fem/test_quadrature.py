"""The state is that of the residual as written: of DOLFINx with each integral assembled apart."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import function, left_facets, sample, unit_space
from hypothesis import example, given, settings
from hypothesis import strategies as st
from ufl import dS, ds, dx, exp, grad, inner

import rmhmc_fenics as rf
from rmhmc_fenics.fem import jit

pytestmark = pytest.mark.filterwarnings("error::rmhmc_fenics.SamplingWarning")


def distorted(cell, degree=1):
    V = unit_space(2, 3, ("P", degree), cell_type=mesh.CellType[cell])
    x = V.mesh.geometry.x
    x[:, 1] += 0.1 * np.sin(7 * x[:, 0] + 3 * x[:, 1])
    return V


def at_points(V, degree):
    space = fem.functionspace(
        V.mesh, basix.ufl.quadrature_element(V.mesh.basix_cell(), degree=degree)
    )
    return function(space, lambda x: 1 + 5 * x[0])


TERMS = {
    "constant load": lambda w, u, v, x: -v * dx,
    "weighted load": lambda w, u, v, x: -(1 + x[0]) * v * dx,
    "reduced mass": lambda w, u, v, x: (2 + u) * (1 + x[0]) * w * v * dx(degree=1),
    "mass over radius": lambda w, u, v, x: exp(u) * w * v / (1 + x[0]) * dx,
    "lumped mass": lambda w, u, v, x: w * v * dx(scheme="vertex", degree=1),
    "midpoint data": lambda w, u, v, x: (
        at_points(w.function_space, 1) * (1 + x[0]) * (w - 1) * v * dx
    ),
    "tabulated data": lambda w, u, v, x: (w - at_points(w.function_space, 2)) * v * dx,
    "flux": lambda w, u, v, x: -(1 + x[0]) * v * ds(degree=0) + (1 + x[0]) * exp(u) * w * v * ds,
    "jumps": lambda w, u, v, x: (
        ufl.jump(grad(w))[0] * ufl.jump(grad(v))[0] / 9 * dS - ufl.avg(v) * dS
    ),
    "cubic": lambda w, u, v, x: (1 + x[0]) * w**3 * v * dx,
}


def residual_apart(form):
    """Its entries, by DOLFINx alone."""
    parts = (
        fem.form(ufl.Form([integral]), jit_options={"cffi_extra_compile_args": ["-O0"]})
        for integral in form.integrals()
    )
    return sum(fem.assemble_vector(part).array for part in parts)


@settings(max_examples=4)
@example("triangle", ("DG", 0), {"mass over radius", "weighted load", "midpoint data"})
@example("quadrilateral", ("P", 1), {"constant load", "cubic", "tabulated data"})
@given(
    st.sampled_from(["triangle", "quadrilateral"]),
    st.sampled_from([("P", 1), ("DG", 0)]),
    st.sets(st.sampled_from(list(TERMS)), min_size=2, max_size=3),
)
def test_the_state_solves_the_sum_of_the_integrals(cell, element, names):
    V = distorted(cell)
    u = function(fem.functionspace(V.mesh, element), lambda x: np.sin(4 * x[0] + x[1]))
    x, fixed = ufl.SpatialCoordinate(V.mesh), fem.locate_dofs_topological(V, 1, left_facets(V))

    def residual(w, u, v):
        diffusion = exp(u) * (1 + x[0]) * inner(grad(w), grad(v)) * dx
        return sum((TERMS[name](w, u, v, x) for name in sorted(names)), diffusion)

    w = rf.PDE(residual, V, u.function_space, [fem.dirichletbc(0.5, fixed, V)]).solve(u)
    misses = residual_apart(residual(w, u, ufl.TestFunction(V)))
    assert np.abs(np.delete(misses, fixed)).max() < 1e-11


def leaky(w, u, v):
    x = ufl.SpatialCoordinate(w.function_space.mesh)[0]
    return exp(u) * x * w * v * dx(degree=1) + w * v * dx(degree=3) - x**3 * v * dx(degree=4)


def test_a_split_that_does_not_add_up_is_refused(monkeypatch):
    V = unit_space(2, 3)
    Q = fem.functionspace(V.mesh, ("DG", 0))
    monkeypatch.setattr(jit, "separated", lambda form: [form])
    with pytest.raises(ValueError, match="not the sum of its operator and its load"):
        rf.PDE(leaky, V, Q).solve(fem.Function(Q))


def test_a_load_that_cancels_is_no_false_alarm():
    V = unit_space(2, 3)
    pde = rf.PDE(lambda w, u, v: w * v * dx + exp(u) * v * dx - v * dx, V)
    assert np.abs(pde.solve(fem.Function(V)).x.array).max() < 1e-13


def test_a_quantitys_integrals_keep_their_own_rules():
    V = unit_space(1, 2)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    pde = rf.PDE(lambda w, u, v: (w - u) * v * dx, V)
    posterior = rf.Posterior(pde, rf.PointObservations([0], [0], 1), rf.GaussianPrior(V, 1, 1))
    quantities = {"q": lambda w, u: x * dx(degree=1) + x**2 * dx(degree=2)}
    assert sample(posterior, rf.PCN(1.0), 1, 0, quantities=quantities).quantities[
        "q"
    ] == pytest.approx(5 / 6)


def test_each_measure_keeps_its_own_tags_and_an_absent_tag_is_warned_of():
    V = unit_space(1, 2)
    left, right = (
        ds(subdomain_data=mesh.meshtags(V.mesh, 0, np.int32([end]), 1)) for end in (0, 2)
    )

    def rod(tag):
        return rf.PDE(
            lambda w, p, v: w.dx(0) * v.dx(0) * dx + w * v * left(1) - p.q * v * right(tag),
            V,
            {"q": float},
        )

    np.testing.assert_allclose(rod(1).solve({"q": 2.0}).x.array, [2, 3, 4])
    with pytest.warns(rf.SamplingWarning, match="exterior facets tagged 5"):
        rod(5)
    inside = ds(subdomain_data=mesh.meshtags(V.mesh, 0, np.int32([1]), 2))
    with pytest.warns(rf.SamplingWarning, match="exterior facets tagged 2"):
        rf.PDE(lambda w, u, v: u * w * v * dx - v * inside(2), V)


def test_two_rules_on_one_tag_are_both_assembled():
    square = unit_space(2, 2).mesh
    halves = mesh.meshtags(square, 2, np.arange(8, dtype=np.int32), np.repeat(np.int32([1, 2]), 4))
    dx, one, ten = (
        ufl.dx(square, subdomain_data=halves),
        fem.Constant(square, 1.0),
        fem.Constant(square, 10.0),
    )
    form = one * dx(1, degree=2) + one * dx(2, degree=2) + ten * dx(1, degree=4)
    assert jit.compile_form(form).local_value() == pytest.approx(6)

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import function, reference, unit_space, values_at
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special

import rmhmc_fenics as rf
from rmhmc_fenics.prior import base
from rmhmc_fenics.prior.rational import fractions_for_power

TENSOR = np.array([[0.125, 0.075], [0.075, 0.125]])


def factor(prior):
    return prior.whitening.factor.apply(prior.whitening.latent.identity()).T


def covariance(prior):
    return factor(prior) @ factor(prior).T


def eigenpairs(space, diffusion=1.0, reaction=1.0, robin=0.0):
    """By SciPy, from forms written here."""
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    tensor = diffusion if np.isscalar(diffusion) else ufl.as_matrix(diffusion)
    forms = ufl.inner(tensor * ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx, u * v * ufl.ds
    stiffness, mass, edge = (fem.assemble_matrix(fem.form(form)).to_dense() for form in forms)
    return linalg.eigh(stiffness + reaction * mass + robin * edge, mass)


def test_the_rods_deviations(rod):
    expected = reference("rod")
    found = values_at(rod.prior.std(), expected["probe_points"])
    np.testing.assert_allclose(found, expected["prior_std_at_probes"], rtol=1e-5)


@pytest.mark.parametrize(
    ("dim", "cells", "degree", "s", "operator"),
    [
        (1, 1, 1, 0.6, {}),
        (1, 200, 1, 0.6, {}),
        (2, 8, 1, 2.0, {"diffusion": TENSOR, "reaction": 0.5, "robin": 0.16}),
        (2, 5, 2, 3.0, {"reaction": 0.0, "robin": 1.0}),
        (2, 8, 1, 1.05, {}),
        (3, 4, 1, 4.7, {"diffusion": 0.1}),
    ],
)
def test_both_methods_give_the_matrix_function(dim, cells, degree, s, operator):
    space = unit_space(dim, cells, ("Lagrange", degree))
    values, vectors = eigenpairs(space, **operator)
    expected = vectors * values**-s @ vectors.T / 3
    priors = [rf.GaussianPrior(space, 3, s, method=m, **operator) for m in ("eigen", "sparse")]
    for prior in priors:
        np.testing.assert_allclose(covariance(prior), expected, atol=1e-7 * expected.max())
    draws = [prior.draw(5).x.array for prior in priors]
    np.testing.assert_allclose(*draws, atol=1e-7 * np.abs(draws[0]).max())


def test_the_sparse_factors_transpose():
    prior = rf.GaussianPrior(unit_space(2, 6), 2, 2.6, method="sparse")
    transpose = prior.whitening.factor.apply_transpose(np.eye(49))
    np.testing.assert_allclose(transpose, factor(prior), atol=1e-12)


def test_a_long_rods_factor_is_compressed_and_still_the_same_matrix(rod):
    assert rod.prior.whitening.factor.size < 1025**2 / 2
    sparse = rf.GaussianPrior(rod.prior.space, 10, 0.6, method="sparse")
    np.testing.assert_allclose(rod.prior.draw(1).x.array, sparse.draw(1).x.array, atol=1e-7)
    transpose = rod.prior.whitening.factor.apply_transpose(np.eye(1025))
    np.testing.assert_allclose(transpose, factor(rod.prior), atol=1e-14)


def test_the_method_follows_the_size_and_whole_powers_need_no_fit():
    assert rf.GaussianPrior(unit_space(2, 4), 1, 2).method == "eigen"
    whole, fractional = (rf.GaussianPrior(unit_space(2, 40), 1, s) for s in (2, 1.5))
    assert (whole.method, whole.solves_per_gradient) == ("sparse", 2)
    assert fractional.method == "sparse" and 10 < fractional.solves_per_gradient < 60


@given(power=st.floats(1e-3, 0.999), low=st.floats(-6, 6), decades=st.floats(0.1, 12))
def test_the_rational_fit_is_positive_and_relatively_accurate(power, low, decades):
    x = np.logspace(low, low + decades, 777)
    terms = fractions_for_power(power, x[0], x[-1])
    assert (terms >= 0).all()
    fitted = (1 / (np.outer(x, terms[:, 0]) + terms[:, 1])).sum(axis=1)
    np.testing.assert_allclose(fitted, x**-power, rtol=2e-8)


def test_draws_have_the_mean_and_the_covariance():
    space, count = unit_space(1, 3), 3000
    mean = function(space, lambda x: 1 + x[0])
    prior = rf.GaussianPrior(space, 2, 0.8, mean)
    values, vectors = eigenpairs(space)
    offsets = np.array([prior.draw(seed).x.array for seed in range(count)]) - mean.x.array
    white = offsets @ np.linalg.inv(vectors).T * np.sqrt(2 * values**0.8)
    assert np.abs(white.mean(axis=0)).max() < 4 / np.sqrt(count)
    assert np.abs(white.T @ white / count - np.eye(4)).max() < 4 * np.sqrt(2 / count)


@pytest.mark.parametrize("cells", [40, 1600], ids=["all pairs", "Krylov-Schur"])
def test_truncation_keeps_the_leading_terms(cells):
    space = unit_space(1, cells)
    x, k = space.tabulate_dof_coordinates()[:, :1], np.arange(5)
    series = np.where(k, 2, 1) * np.cos(k * np.pi * x) ** 2 * (1 + (k * np.pi) ** 2) ** -0.6
    prior = rf.GaussianPrior(space, 1, 0.6, modes=5)
    assert prior.whitening.latent.size == 5
    np.testing.assert_allclose(
        prior.std().x.array ** 2, series.sum(axis=1), rtol=10 / cells**2 + 1e-6
    )


def test_truncation_does_not_split_a_repeated_eigenvalue():
    square = unit_space(2, 6, cell_type=mesh.CellType.quadrilateral)
    assert rf.GaussianPrior(square, 1, 2, modes=2).whitening.latent.size == 3


@pytest.mark.parametrize(("dim", "cells", "nu"), [(1, 400, 0.8), (1, 400, 4.0), (2, 64, None)])
def test_matern_has_the_deviation_and_the_correlation_asked_for(dim, cells, nu):
    space, length = unit_space(dim, cells), 0.25
    centre, apart, edge = ([x] + [0.5] * (dim - 1) for x in (0.5, 0.25, 0.0))
    prior = rf.GaussianPrior.matern(space, 0.7, length, nu)
    middle, boundary = values_at(prior.std(), [centre, edge])
    assert middle == pytest.approx(0.7, rel=0.01)
    assert boundary == pytest.approx(0.7, rel=0.02)

    nodes = space.tabulate_dof_coordinates()[:, :dim]
    units = np.array([np.isclose(nodes, point).all(axis=1) for point in (centre, apart)], float)
    rows = prior.whitening.factor.apply_transpose(units)
    nu = nu or 2 - dim / 2
    matern = (
        2 ** (1 - nu) / special.gamma(nu) * (8 * nu) ** (nu / 2) * special.kv(nu, (8 * nu) ** 0.5)
    )
    assert rows[0] @ rows[1] / middle**2 == pytest.approx(matern, abs=0.005)

    insulated = rf.GaussianPrior.matern(space, 0.7, length, nu, boundary="neumann")
    assert values_at(insulated.std(), [edge])[0] == pytest.approx(0.7 * 2**0.5, rel=0.015)


def test_the_estimate_for_large_meshes_is_within_its_stated_error(monkeypatch):
    prior = rf.GaussianPrior.matern(unit_space(2, 30), 1.0, 0.2)
    exact = prior.std().x.array
    monkeypatch.setattr(base, "_EXACT_UP_TO", 0)
    errors = prior.std(samples=100).x.array / exact - 1
    assert 0 < np.sqrt(np.mean(errors**2)) < 1 / np.sqrt(200)
    assert abs(errors.mean()) < 0.01


def test_a_piecewise_constant_field_is_the_linear_one_at_the_midpoints():
    linear = unit_space(2, 5)
    constant = fem.functionspace(linear.mesh, ("DG", 0))
    expected = function(constant, rf.GaussianPrior(linear, 1, 2).draw(3))
    np.testing.assert_allclose(rf.GaussianPrior(constant, 1, 2).draw(3).x.array, expected.x.array)


def test_regions_have_their_means_and_covariance():
    space = unit_space(1, 4, ("DG", 0))
    cells = np.arange(4, dtype=np.int32)
    right = mesh.compute_midpoints(space.mesh, 1, cells)[:, 0] > 0.5
    tags = mesh.meshtags(space.mesh, 1, cells, np.where(right, 3, 7).astype(np.int32))
    matrix = np.array([[4.0, 1.0], [1.0, 2.0]])
    prior = rf.RegionPrior(space, tags, [1.0, -1.0], covariance=matrix)
    region = (space.tabulate_dof_coordinates()[:, 0] < 0.5).astype(int)
    assert prior.tags.tolist() == [3, 7]
    np.testing.assert_array_equal(prior.mean().x.array, 1 - 2 * region)
    np.testing.assert_allclose(covariance(prior), matrix[region][:, region])

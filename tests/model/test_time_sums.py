"""A gradient that is summed over the steps before it is assembled equals the plain one."""

import gc

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import function, unit_space
from pde_kinds import POINTS, held_left
from ufl import ds, dx, exp, grad, inner

import rmhmc_fenics as rf
from rmhmc_fenics.model.transient import products
from rmhmc_fenics.model.transient.marching import March


def gradient_by(kind, shape, element=("P", 2)):
    V = unit_space(2, 5, element, cell_type=shape)
    Q = fem.functionspace(V.mesh, ("P", 1))

    def residual(w, w_t, u, v, t):
        inside = exp(-u) * w_t * v + exp(u) * inner(grad(w), grad(v)) + w.dx(0) * u * v - u * v
        return inside * dx + (1 + u**2) * (w - 2) * v * ds

    times = np.linspace(0, 1, 152)  # two batches, of which the last is not full
    pde = rf.TransientPDE(residual, V, Q, [held_left(V)], times=times, quadrature_degree=3)
    readings = rf.PointObservations(POINTS, np.zeros(5), 0.1, times=np.linspace(0.1, 1, 5))
    posterior = rf.Posterior(pde, readings, rf.GaussianPrior.matern(Q, 1.0, 1.0))
    found = posterior.linearize(function(Q, lambda x: np.sin(3 * x[0] + x[1]))).gradient().array
    assert isinstance(pde.equations.gradient_sum, kind)
    return found


@pytest.mark.parametrize("shape", [mesh.CellType.triangle, mesh.CellType.quadrilateral], ids=str)
def test_in_several_batches_with_facets_and_quadratic_elements(shape, monkeypatch):
    summed = gradient_by(products.CellProducts, shape)
    monkeypatch.setattr(products, "suits", lambda _: False)
    plain = gradient_by(products.StepByStep, shape)
    np.testing.assert_allclose(summed, plain, atol=1e-10 * np.abs(plain).max())


def test_an_element_with_its_own_order_of_dofs_gives_the_same():
    kind = basix.ElementFamily.P, basix.CellType.quadrilateral, 2, basix.LagrangeVariant.gll_warped
    own, shape = basix.ufl.wrap_element(basix.create_tp_element(*kind)), mesh.CellType.quadrilateral
    usual = gradient_by(products.CellProducts, shape)
    found = gradient_by(products.StepByStep, shape, own)
    np.testing.assert_allclose(found, usual, atol=1e-10 * np.abs(usual).max())


def test_the_states_are_freed_without_the_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        before = sum(type(one) is March for one in gc.get_objects())
        gradient_by(products.CellProducts, mesh.CellType.triangle)
        assert sum(type(one) is March for one in gc.get_objects()) == before
    finally:
        gc.enable()

"""Carrying a field to a guide's mesh."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import function, unit_space

from rmhmc_fenics.fem.transfer import Interpolation, projection


def spaces(element, size):
    meshes = [unit_space(2, cells).mesh for cells in (8, 4)]
    for one in meshes:
        one.geometry.x[:] *= size
    return [fem.functionspace(one, element) for one in meshes]


@pytest.mark.parametrize("element", [("P", 1), ("P", 2), ("DG", 0)])
@pytest.mark.parametrize("size", [1e-3, 5e3])
def test_a_coarse_field_is_kept_and_the_transpose_is_one(element, size):
    fine, coarse = spaces(element, size)
    carry, random = projection(fine, coarse), np.random.default_rng(0)
    own, other = (
        random.normal(size=(1, one.dofmap.index_map.size_local)) for one in (coarse, fine)
    )
    assert np.vdot(carry.apply(other), own) == pytest.approx(
        np.vdot(other, carry.apply_transpose(own))
    )
    if element[1]:
        own = function(coarse, lambda x: (x[0] - 2 * x[1]) / size).x.array[None]
    np.testing.assert_allclose(carry.apply(Interpolation(coarse, fine).apply(own)), own, atol=1e-9)


def test_a_wave_that_the_coarse_mesh_cannot_hold_does_not_become_a_constant():
    fine, coarse = spaces(("P", 1), 1.0)
    wave = function(fine, lambda x: np.cos(8 * np.pi * x[0])).x.array[None]
    assert Interpolation(fine, coarse).apply(wave).min() == pytest.approx(1)
    assert abs(projection(fine, coarse).apply(wave).mean()) < 0.4

"""The one chain rule."""

import numpy as np
import pytest
import toy
from helpers import assert_derivatives, unit_space
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from ufl import dx

import rmhmc_fenics as rf
from rmhmc_fenics.core.maps import Affine, Entrywise, composed


def chain_at(x, kinds, seed):
    """Random maps of these kinds from three numbers to three, one after another."""
    maps = []
    for index, kind in enumerate(kinds):
        quadratic = toy.random_quadratic(3, 3, seed + index, curvature=0.1)
        if kind == "affine":
            actions = (
                lambda rows, _, m=m: rows @ m for m in (quadratic.linear.T, quadratic.linear)
            )
            maps.append(Affine(quadratic.linear @ x, *actions))
        elif kind == "entrywise":
            maps.append(Entrywise(np.sin(x), np.cos(x), -np.sin(x)))
        else:
            maps.append(toy.Residual(quadratic, x))
        x = maps[-1].value
    return composed(*maps)


@given(
    st.lists(st.sampled_from(["affine", "entrywise", "quadratic"]), min_size=1, max_size=4),
    st.integers(0, 1000),
)
def test_every_derivative_of_a_composition_is_a_difference_quotient(kinds, seed):
    x, a, c, y, w = np.random.default_rng(seed).normal(size=(5, 3)) / 2
    assert_derivatives(lambda at: chain_at(at, kinds, seed), x, a, c, y, w, atol=1e-6)


@pytest.mark.parametrize("rows", [[0, 1], [0, 1, 1]], ids=["too few", "one sensor, two rows"])
def test_a_matrix_whose_rows_are_not_the_readings_is_refused(rows):
    class Readings(rf.PointObservations):
        def matrix(self, space):
            return super().matrix(space)[rows]

    pde = rf.PDE(lambda w, p, v: (w - p.a) * v * dx, unit_space(1, 2), {"a": float})
    with pytest.raises(AssertionError, match="Rows do not match sensors"):
        rf.Posterior(pde, Readings([0.1, 0.5, 0.1], np.ones(3), 1.0), {"a": stats.norm()})

"""The complete electrode model, against closed forms and by reciprocity."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import SELF, function, unit_space
from hypothesis import given, settings
from hypothesis import strategies as st
from support.tank import RADIUS, Tank

import rmhmc_fenics as rf


def voltages(pde, values, patterns):
    sensors = rf.ElectrodeObservations(patterns, np.zeros((len(patterns),) * 2), 1.0)
    exact = rf.synthetic_observations(pde, values, sensors, seed=None)
    return exact.values.reshape(len(patterns), -1)


def uniform(V, sigma):
    return function(V, lambda x: np.log(sigma) + 0 * x[0])


def on_disc(cells, sectors, kept, z, sigma, patterns):
    """Of equal sectors of the wall, some are electrodes."""
    tank = Tank(cells, facets=cells // 8)
    wall = mesh.exterior_facet_indices(tank.mesh.topology)
    x, y, _ = mesh.compute_midpoints(tank.mesh, 1, wall).T
    numbers = (np.arctan2(y, x) + np.pi / 64) % (2 * np.pi) * sectors // (2 * np.pi)
    pde = rf.complete_electrode_model(tank.space, [wall[numbers == n] for n in kept], patterns, z)
    return voltages(pde, uniform(tank.space, sigma), patterns)


def test_a_disc_that_is_all_electrodes_converges_to_its_fourier_series():
    """A mode n of the electrodes' potentials drives the current density 1 / (z + R / σn)."""
    sigma, z, k, half = 8e-4, 30.0, np.array([1, 2, 3]), np.pi / 8
    patterns = np.cos(2 * half * k[:, None] * np.arange(8))
    n = np.abs(k[:, None] + 8 * np.arange(-20000, 20001))
    terms = (np.sin(n * half) / (n * half)) ** 2 / (z + RADIUS / (sigma * n))
    expected = 4 / (2 * half * RADIUS * terms.sum(axis=1))
    coarse, fine = (
        on_disc(c, 8, range(8), z, sigma, patterns).diagonal() / expected - 1 for c in (32, 64)
    )
    # The jumps of the current density keep the order a little under two.
    assert (coarse / fine > 2**1.5).all() and np.abs(fine).max() < 2e-3


def test_two_perfect_quarters_of_a_disc_have_the_resistance_of_a_square():
    """By the symmetry between electrodes and gaps. The error falls as h, for the singular ends."""
    coarse, fine = (on_disc(c, 4, (0, 2), 1e-7, 0.5, [[1, -1]]).item() for c in (16, 32))
    assert 2 * fine - coarse == pytest.approx(1 / 0.5, rel=2e-3)


def bar(degree=1):
    box = mesh.create_box(SELF, [[5e5, 0, 0], [5e5 + 0.2, 0.03, 0.02]], [4, 2, 2])
    sides = [
        mesh.locate_entities_boundary(box, 2, lambda x, a=axis, e=end: abs(x[a] - e) < 1e-6)
        for axis, end in ((0, 5e5), (0, 5e5 + 0.2), (1, 0), (2, 0.02))
    ]
    return fem.functionspace(box, ("P", degree)), sides


@pytest.mark.parametrize("degree", [1, 2])
def test_a_bar_adds_its_contacts_in_series(degree):
    V, sides = bar(degree)
    pde = rf.complete_electrode_model(V, sides[:2], [[1e-3, -1e-3]], [0.01, "far"])
    values = {"log_sigma": uniform(V, 5.0), "far": 0.03}
    assert voltages(pde, values, [[1, -1]]).item() == pytest.approx(1e-3 * 0.08 / 6e-4, rel=1e-8)
    (state,) = pde.solve(values)
    assert state.x.array.max() == pytest.approx(-1e-3 * 0.01 / 6e-4, rel=1e-8)


@settings(max_examples=5)
@given(st.integers(0, 999))
def test_reciprocity_in_3d(seed):
    (V, sides), rng = bar(), np.random.default_rng(seed)
    patterns = rng.normal(size=(3, 4)) @ (np.eye(4) - 1 / 4)
    pde = rf.complete_electrode_model(V, sides, patterns, 10 ** rng.uniform(-4, 0, 4))
    found = voltages(pde, function(V, lambda x: rng.normal(size=x.shape[1])), patterns)
    np.testing.assert_allclose(found, found.T, 0, 1e-9 * found.max())
    assert np.linalg.eigvalsh(found).min() > 0


V, SIDES = bar()


def model(electrodes=SIDES[:2], currents=((1, -1),), z=0.01, **options):
    return rf.complete_electrode_model(V, electrodes, currents, z, **options)


BAD = {
    "row 1 .* sums to 0.5": lambda: model(currents=[[1, -1], [1, -0.5]]),
    "a column for each of the 2 electrodes": lambda: model(currents=[[1, -1, 0]]),
    "Electrodes 0 and 1 .* overlap": lambda: model([SIDES[0], np.r_[SIDES[1], SIDES[0][:1]]]),
    "Electrode 1 .* holds no facet": lambda: model([SIDES[0], []]),
    "Electrode 1 holds a facet that is not on": lambda: model([SIDES[0], np.arange(60)]),
    "contact_impedance.* positive": lambda: model(z=0.0),
    "one for each of the 2 electrodes": lambda: model(z=[1, 2, 3]),
    "give `conductivity`": lambda: model(parameter_space={"a": V, "b": V}),
    "rounding errors would show": lambda: model(z=1e-16).solve(fem.Function(V)),
    "conductivity is not positive": lambda: model(conductivity=lambda u: u).solve(fem.Function(V)),
    "must be positive": lambda: model(z="z").solve({"log_sigma": fem.Function(V), "z": -1.0}),
    "Each row of patterns": lambda: rf.ElectrodeObservations([[1, 0]], [[1]], 0.1),
    "patterns has 3 columns": lambda: voltages(model(), fem.Function(V), [[1, -1, 0]]),
    "complete_electrode_model only": lambda: rf.synthetic_observations(
        rf.thermal_fin(line := unit_space(1, 2), [0]),
        fem.Function(line),
        rf.ElectrodeObservations([[1, -1]], [1], 0.1),
        seed=None,
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((ValueError, TypeError, rf.SolveError), match=message):
        BAD[message]()

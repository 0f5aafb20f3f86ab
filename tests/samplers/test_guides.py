"""A guide only shapes proposals: however wrong it is, the draws are the exact model's."""

import numpy as np
import pytest
import toy
from dolfinx import fem
from guide_cases import cooling, warm_rod
from helpers import SELF, always_followed, errors_off, function, sample, slow, unit_space
from hypothesis import given
from hypothesis import strategies as st
from killing import assert_same_bits, interrupt_after
from pde_kinds import POINTS
from ufl import ds, dx, exp, grad, inner

import rmhmc_fenics as rf
from rmhmc_fenics.approximation import surface
from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.spectrum import MetricRecipe
from rmhmc_fenics.core.guide import Guide
from rmhmc_fenics.model.coarser import coarser_pdes, coarser_times
from rmhmc_fenics.model.transient.schemes import Grid
from rmhmc_fenics.samplers.kernels import delayed_acceptance


class OtherToy(Guide):
    name, cost = "another toy", 0.1

    def __init__(self, other):
        self._other = other

    def maps(self, target, position, unknowns):
        return [toy.Residual(self._other, self._other.at(position).position.array_r.copy())]


def guided_errors(sampler, guide, draws, sweeps=1):
    target = toy.banana()
    target.cheap_pdes = [OtherToy(guide)]
    with always_followed(sweeps):
        z, _ = toy.walk(sampler, target, draws)
    return errors_off(toy.features(z), toy.exact_features(target))


STRAIGHT = toy.Quadratic(
    [-0.9, 0.2], [[0.1, 3.0], [0.5, 0]], [[[2.0, 0], [0, 0]], [[0, 0], [0, 0]]]
)


@pytest.mark.parametrize("guide", [STRAIGHT, toy.banana(2.5, wall=0.3)], ids=["other", "failing"])
@pytest.mark.parametrize(
    "sampler",
    [rf.AutoHMC(lifted=0), rf.AutoHMC(lifted=1), slow(rf.PCN()), slow(rf.RMMALA(0.5))],
    ids=str,
)
def test_a_wrong_guide_leaves_the_moments_right(sampler, guide):
    assert guided_errors(sampler, guide, 2500).max() < 4


def test_so_do_several_sweeps_for_each_exact_test():
    assert guided_errors(rf.AutoHMC(lifted=0), STRAIGHT, 1500, sweeps=3).max() < 4


def test_a_failure_in_any_sweep_is_counted():
    def failures(sweeps):
        target = toy.banana(wall=0.3)
        target.cheap_pdes = [OtherToy(toy.banana(wall=0.3))]
        with always_followed(sweeps):
            return sum(bool(one.failure) for one in toy.walk(rf.AutoHMC(lifted=0), target, 300)[1])

    assert failures(3) > 1.7 * failures(1) > 0


def test_it_does_not_without_the_exact_test(monkeypatch):
    monkeypatch.setattr(delayed_acceptance, "log_ratio", lambda *_: 0.0)
    assert guided_errors(rf.AutoHMC(lifted=0), STRAIGHT, 2500).max() > 4


def test_a_surface_has_the_derivatives_of_a_polynomial_and_keeps_to_its_points():
    target = toy.random_quadratic(3, 5, 1)
    point = target.point([0.1, -0.2, 0.3])
    fitted = surface.fitted_surface(point, LocalGaussian.at(point, MetricRecipe().build(point)))
    (a, c), y = np.random.default_rng(0).normal(size=(2, 1, 3)), np.arange(10.0).reshape(2, 5)
    place = target.layout.vector(np.array([0.3, 0.1, -0.2]))

    def derivatives(one):
        adjoints, both = one.pull(y, 0), one.push(np.vstack([a, c]), 0)
        found = one.value, both.images, adjoints.gradients(), one.curvature(adjoints, both, y[0], 0)
        found += one.second(one.push(a, 0), one.push(c, 0)), one.second_derivatives(adjoints, both)
        return np.concatenate(found, axis=None)

    (own,), exact = fitted.maps(target, place, None), toy.Residual(target, place.array_r)
    np.testing.assert_allclose(derivatives(own), derivatives(exact), atol=1e-7)
    with pytest.raises(rf.SolveError, match="not fitted here"):
        fitted.maps(target, 100 * place, None)


@given(
    st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=6),
    st.sampled_from([(0.0, 1e-6), (0.0, 1.0), (-4e5, 1e4)]),
    st.floats(0.2, 1),
)
def test_a_coarser_grid_has_a_factorisation_for_each_size(sizes, span, share):
    times = span[0] + span[1] * np.cumsum([0, *np.repeat(sorted(sizes), 20)])
    end = times[0] + share * np.ptp(times)
    found = coarser_times(times, end, 4.0, 8.0)
    assert (found[0], found[-1]) == (times[0], max(end, times[1])) and np.diff(found).min() > 0
    assert len(found) < len(times)
    if not span[0]:  # a far origin rounds the steps apart
        levels = 1 + np.ceil(np.log(max(sizes) / min(sizes)) / np.log(8))
        assert len(Grid(found, "bdf2", [], False).by_weights) <= 2 * levels


def test_the_default_fits_a_surface_to_a_few_scalars_and_matches_quadrature():
    posterior = warm_rod(SELF)
    run = sample(posterior, None, 1000)
    summary, readings = run.summary(), posterior.observations
    assert summary.guide == "a fitted surface" and "followed a fitted surface" in repr(summary)
    assert run.pde_solves["sampling"] < 1.6 * run.draws and summary.cheap_solves["setup"] > 0
    scores = np.stack(np.meshgrid(*[np.linspace(-5, 5, 201)] * 2), axis=-1).reshape(-1, 2)
    logs = scores * [0.7, 0.5] + [0, np.log(2)]
    curves = np.exp(logs[:, 1:] - np.exp(logs[:, :1]) * readings.times)
    squares = np.square(scores).sum(1) + np.square((curves - readings.values) / 0.15).sum(1)
    weights = np.exp(-squares / 2) / np.exp(-squares / 2).sum()
    drawn = np.log(np.stack([run.quantities["loss"], run.quantities["start"]], axis=-1))
    assert errors_off(toy.features(drawn), weights @ toy.features(logs)).max() < 4


@pytest.mark.parametrize("times", [None, np.linspace(0, 1, 9)], ids=["steady", "in time"])
def test_a_lower_degree_has_the_same_conditions_and_sources(times):
    """Its solution is that of the PDE as a user would state it on linear elements."""
    Q = unit_space(2, 15)

    def stated(V):
        left, right = (
            fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)
        )
        bcs = [
            fem.dirichletbc(function(V, lambda x: x[1]), left),
            (fem.dirichletbc(0.0, right, V), lambda p: p.level),
        ]
        options = {"point_sources": [([0.4, 0.5], 2.0)], "quadrature_degree": 2}
        arguments = V, {"k": Q, "level": float}, bcs

        def residual(w, p, v):
            return exp(p.k) * inner(grad(w), grad(v)) * dx

        if times is None:
            return rf.PDE(residual, *arguments, **options)
        return rf.TransientPDE(
            lambda w, w_t, p, v, t: w_t * v * dx + residual(w, p, v),
            *arguments,
            times=times,
            **options,
        )

    name, (made,) = list(coarser_pdes([stated(fem.functionspace(Q.mesh, ("P", 2)))], 1.0))[1][0]
    states = [
        one.solve({"k": function(Q, lambda x: x[0]), "level": 3.0}) for one in (made, stated(Q))
    ]
    assert name == "elements of degree 1"
    np.testing.assert_allclose(
        *((w if times is None else w[-1]).x.array for w in states), atol=1e-9
    )


def test_a_surface_that_fails_in_places_is_fitted_in_few_solves(monkeypatch):
    """It does fail where it turns negative under relative noise."""
    maps = surface.Surface.maps

    def failing(own, target, position, unknowns):
        if np.sin(100 * position.sum()) > 0:
            raise rf.SolveError("It is negative.")
        return maps(own, target, position, unknowns)

    monkeypatch.setattr(surface.Surface, "maps", failing)
    run = sample(warm_rod(SELF), rf.AutoHMC(modes=False), 1, 0)
    assert "a fitted surface" in run.record.findings.guides
    assert run.pde_solves["setup"] < 2 * 24 + 80  # its two rounds, and the rest of the set-up


def test_the_summary_tells_a_wrong_guide_from_a_dear_one():
    def plate(cells, heat):
        V = unit_space(2, cells)
        return rf.PDE(
            lambda w, u, v: (exp(u) * (inner(grad(w), grad(v)) + w * v) - heat * v) * dx, V
        )

    readings = rf.PointObservations([[0.5, 0.5]], [1.0], 0.3)
    pde = plate(4, 1.0)
    posterior = rf.Posterior(pde, readings, rf.GaussianPrior.matern(pde.state_space, 1, 1))
    for guide, reason in ((plate(4, 1.0), "too little cheaper"), (plate(4, -30.0), "too far from")):
        summary = sample(posterior, rf.AutoHMC(modes=False), 2, 0, guide=guide).summary()
        assert reason in " ".join(repr(summary).split())


def test_with_false_there_is_no_guide():
    summary = sample(warm_rod(SELF), None, 5, 10, guide=False).summary()
    assert not summary.guide and not any(summary.cheap_solves.values())


@pytest.mark.parametrize("transitions", [3, slow(30), 50])
def test_a_guided_run_resumes_bit_for_bit(transitions, tmp_path, monkeypatch):
    def run(name):
        posterior, guide = cooling(SELF, 6), cooling(SELF, 3).pde
        with always_followed(sweeps=2):
            return sample(posterior, None, 30, 30, path=tmp_path / name, guide=guide)

    assert run("whole").summary().guide == "the guide that was given"
    with monkeypatch.context() as patch, pytest.warns(rf.SamplingWarning):
        interrupt_after(patch, transitions)
        run("parts")
    run("parts")
    assert_same_bits(tmp_path / "whole", tmp_path / "parts")


def test_a_warm_up_goes_on_if_the_call_that_resumes_offers_fewer_guides(tmp_path, monkeypatch):
    with always_followed():
        with monkeypatch.context() as patch, pytest.warns(rf.SamplingWarning):
            interrupt_after(patch, 7)
            sample(warm_rod(SELF), None, 5, path=tmp_path / "run")
        run = sample(warm_rod(SELF), None, 5, path=tmp_path / "run", guide=False)
    assert run.complete and len(run.record.findings.guides) > 1


def test_a_stored_run_knows_its_guide(tmp_path):
    posterior, path = cooling(SELF, 6), tmp_path / "run"
    with always_followed():
        before = sample(posterior, None, 3, 4, path=path, guide=cooling(SELF, 3).pde).at(
            30 * POINTS
        )
    assert rf.load(path).summary().guide == "the guide that was given"
    for guide, message in ((None, "was given a guide"), (cooling(SELF, 2).pde, "guide differs")):
        with pytest.raises(rf.StorageError, match=message):
            sample(posterior, None, 5, 4, path=path, guide=guide)
    np.testing.assert_array_equal(rf.load(path).at(30 * POINTS), before)


def test_a_given_guide_gets_coarser_steps_too():
    def cooled(cells):
        V = unit_space(2, cells)
        return rf.TransientPDE(
            lambda w, w_t, p, v, t: (
                (w_t * v + exp(p.k) * inner(grad(w), grad(v)) - v) * dx + w * v * ds
            ),
            V,
            {"k": V},
            times=np.linspace(0, 1, 201),
        )

    pde = cooled(16)
    readings = rf.PointObservations([[0.5, 0.5]] * 2, [0.2, 0.3], 0.05, times=[0.3, 1.0])
    posterior = rf.Posterior(pde, readings, {"k": rf.GaussianPrior.matern(pde.state_space, 0.5, 1)})
    summary = sample(posterior, rf.AutoHMC(modes=False), 2, 0, guide=cooled(4)).summary()
    assert summary.guide.startswith("the guide that was given, with a coarser grid")


def diffusion(cells, size=1.0, unknowns=None):
    V = unit_space(2, cells)
    V.mesh.geometry.x[:] *= size
    return rf.PDE(
        lambda w, p, v: (exp(p.k) * inner(grad(w), grad(v)) + (w - 1) * v) * dx,
        V,
        {"k": V} | (unknowns or {}),
    )


def in_time(pde, end):
    V = pde.state_space
    return rf.TransientPDE(
        lambda w, w_t, p, v, t: (w_t - p.k) * v * dx, V, {"k": V}, times=[0, end / 2, end]
    )


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: diffusion(2, unknowns={"h": float}), ValueError, "other unknowns .* the scalar h"),
        (lambda: diffusion(2, 0.5), ValueError, "guide cannot give .* outside the mesh"),
        (lambda: diffusion(2, 2.0), ValueError, "reaches beyond the posterior's"),
        (lambda: in_time(diffusion(2), 0.5), ValueError, "guide cannot .* outside the time grid"),
        (lambda: [diffusion(2)] * 2, ValueError, "lists 1 PDE, but guide lists 2"),
        (lambda: "coarse", TypeError, "guide must be a cheaper PDE"),
        (lambda: True, TypeError, "guide must be a cheaper PDE"),
    ],
)
def test_bad_input_is_named_before_any_solve(make, error, message):
    pde = in_time(diffusion(4), 1.0)
    readings = rf.PointObservations([[0.9, 0.9]], [1.0], 0.1, times=1.0)
    posterior = rf.Posterior(pde, readings, {"k": rf.GaussianPrior.matern(pde.state_space, 1, 1)})
    with pytest.raises(error, match=message):
        sample(posterior, guide=make())
    assert posterior.pde_solves == 0

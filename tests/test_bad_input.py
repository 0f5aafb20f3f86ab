"""Each mistake gets an error that names it."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import left_facets, sample, unit_space
from scipy import stats
from ufl import ds, dx, exp, grad, inner

import rmhmc_fenics as rf

V, OTHER = unit_space(2, 3), unit_space(2, 3)
ROOT = left_facets(V)
VECTORS, CONSTANTS = (fem.functionspace(V.mesh, e) for e in (("P", 1, (2,)), ("DG", 0)))


def reading(point=(0.5, 0.5), **options):
    return rf.PointObservations([point], [1.0], 0.1, **options)


def posterior(pde=None, observations=None, space=V):
    pde = pde or rf.thermal_fin(V, ROOT)
    return rf.Posterior(pde, observations or reading(), rf.GaussianPrior(space, 1, 2))


def diffusion(w, u, v):
    return exp(u) * inner(grad(w), grad(v)) * dx


def functional(form):
    return posterior(observations=rf.FunctionalObservations([form], [0.0], 1.0))


def quantity(name, function):
    return sample(posterior(), quantities={name: function})


def named(prior=None, **options):
    pde = rf.PDE(lambda w, p, v: diffusion(w, p.log_k, v) + p.h * w * v * ds, V, NAMES, **options)
    right = {"log_k": rf.GaussianPrior(V, 1, 2), "h": stats.lognorm(1)}
    return rf.Posterior(pde, reading(), {k: v for k, v in (right | (prior or {})).items() if v})


def prior_in(family, *more):
    element = basix.ufl.element(family, "triangle", *more)
    return rf.GaussianPrior(fem.functionspace(V.mesh, element), 1, 2)


NAMES = {"log_k": V, "h": float}
NO_TAGS = mesh.meshtags(V.mesh, 1, np.empty(0, np.int32), np.empty(0, np.int32))
ONE_CELL = mesh.meshtags(V.mesh, 2, np.zeros(1, np.int32), 1)

MISTAKES = {
    "s must be above dim/2 = 1": lambda: rf.GaussianPrior(V, 1, 1.0),
    "alpha must be a finite positive": lambda: rf.GaussianPrior(V, 0, 2),
    "diffusion must be positive definite": lambda: rf.GaussianPrior(
        V, 1, 2, diffusion=[[1, 2], [2, 1]]
    ),
    "diffusion must be symmetric": lambda: rf.GaussianPrior(V, 1, 2, diffusion=[[1, 0.1], [0, 1]]),
    "reaction and robin cannot both": lambda: rf.GaussianPrior(V, 1, 2, reaction=0),
    "mean must be finite": lambda: rf.GaussianPrior(V, 1, 2, mean=np.nan),
    "mean and the parameter space are on different": lambda: rf.GaussianPrior(
        V, 1, 2, fem.Function(OTHER)
    ),
    "modes is 99": lambda: rf.GaussianPrior(V, 1, 2, modes=99),
    "correlation_length must": lambda: rf.GaussianPrior.matern(V, 1, -1),
    "17 have no tag": lambda: rf.RegionPrior(CONSTANTS, ONE_CELL, std=1),
    "piecewise constant": lambda: rf.RegionPrior(V, ONE_CELL, std=1),
    "biot .* must be a finite positive": lambda: rf.thermal_fin(V, ROOT, biot=0),
    "no root facet": lambda: rf.thermal_fin(V, []),
    "not on the mesh's boundary": lambda: rf.thermal_fin(V, np.arange(20)),
    "interpolate yours": lambda: rf.GaussianPrior(unit_space(1, 2), 1, 2, mean=lambda x: x[0]),
    "noise_std must be positive": lambda: rf.PointObservations([0.5], [1], -0.1),
    "values must be finite .* row 1": lambda: rf.PointObservations([0, 1], [1, np.nan], 0.1),
    "different lengths: 2 and 1": lambda: rf.PointObservations([0, 1], [1], 0.1),
    "one of noise_std and noise_covariance": lambda: rf.PointObservations([0], [1]),
    r"row 0 .* outside the mesh at a distance of 0\.5": lambda: posterior(
        None, reading((1.5, 0.5))
    ),
    "the mesh has 2": lambda: posterior(None, rf.PointObservations([0.5], [1], 0.1)),
    "say which is read": lambda: posterior(rf.PDE(diffusion, VECTORS, V)),
    "from 0 to 0": lambda: posterior(None, reading(component=1)),
    "Functional 0 is not linear": lambda: functional(lambda w: w**2 * dx),
    "0 is not linear": lambda: functional(lambda w: (w + 1) * dx),
    "is its tag right": lambda: functional(lambda w: w * ds(4, subdomain_data=NO_TAGS)),
    "state_space and parameter_space are on different": lambda: rf.PDE(diffusion, V, OTHER),
    "prior's space and the parameter space are on different": lambda: posterior(space=OTHER),
    "has the element": lambda: posterior(space=CONSTANTS),
    "2 PDEs need as many": lambda: posterior([rf.thermal_fin(V, ROOT)] * 2),
    "must return a UFL form": lambda: rf.PDE(lambda w, u, v: u * w * v, V),
    "wrong arity: it has 0": lambda: rf.PDE(lambda w, u, v: u * w * dx, V),
    "wrong arity: it has 2": lambda: rf.PDE(lambda w, u, v: u * ufl.TrialFunction(V) * v * dx, V),
    "must be linear in v": lambda: rf.PDE(lambda w, u, v: (w * v + u) * dx, V),
    "does not depend on the parameter u": lambda: rf.PDE(lambda w, u, v: w * v * dx, V),
    "does not depend on the state w": lambda: rf.PDE(lambda w, u, v: u * v * dx, V),
    "on a different mesh": lambda: rf.PDE(lambda w, u, v: u * w * v * dx(OTHER.mesh), V),
    "not on state_space": lambda: rf.PDE(diffusion, V, V, [fem.dirichletbc(0.0, ROOT, OTHER)]),
    "singular": lambda: rf.find_map(posterior(rf.PDE(lambda *f: diffusion(*f) - f[2] * dx, V))),
    "is singular|may be singular": lambda: posterior(rf.PDE(diffusion, V)).linearize(
        fem.Function(V)
    ),
    "step_size must be a finite positive": lambda: rf.RMMALA(0.0),
    "steps must be at least 1": lambda: rf.RMHMC(0.1, 0),
    "metric must be one of": lambda: rf.SimplifiedRMHMC(0.1, 3, metric="newton"),
    "rank must be at least 1": lambda: rf.SplitHMC(rank=0),
    "at most 1 for PCN": lambda: rf.PCN(1.5),
    "with brackets": lambda: sample(posterior(), rf.SplitHMC),
    "draws must be a whole number": lambda: sample(posterior(), draws=1e3),
    "seed must be at least 0": lambda: sample(posterior(), seed=-1),
    "name must be an identifier": lambda: quantity("u", lambda w, u: 1.0),
    "'q' must return a number": lambda: quantity("q", lambda w, u: w * u),
    "fit must be what find_map": lambda: rf.Laplace(
        one := posterior(), rf.find_map(rf.Posterior(one.pde, reading((0.1, 0.1)), one.prior))
    ),
    "holds a number that changes": lambda: quantity("q", lambda w, u: w.x.array[0] * u * dx),
    "must be a PETSc Vec": lambda: posterior().linearize(fem.Function(V)).fisher(np.ones(16)),
    "was destroyed": lambda: (
        posterior().linearize(fem.Function(V)).fisher(fem.Function(V).x.petsc_vec)
    ),
    "prior lacks an entry for the unknown 'h'": lambda: named({"h": None}),
    "entry 'H', .* Did you mean 'h'": lambda: named({"H": stats.norm()}),
    "'logk' is not one of .* Did you mean 'log_k'": lambda: rf.PDE(
        lambda w, p, v: diffusion(w, p.logk, v), V, NAMES
    ),
    r"space of prior\['log_k'\] has the element": lambda: named(
        {"log_k": rf.GaussianPrior(CONSTANTS, 1, 2)}
    ),
    r"prior\['log_k'\] must be a GaussianPrior": lambda: named({"log_k": stats.norm()}),
    r"prior\['h'\] must be a continuous SciPy": lambda: named({"h": rf.GaussianPrior(V, 1, 2)}),
    r"prior\['h'\] is a discrete": lambda: named({"h": stats.poisson(3)}),
    r"prior\['h'\] lacks its parameters": lambda: named({"h": stats.lognorm}),
    r"prior\['h'\] has invalid parameters": lambda: named({"h": stats.norm(1, -1)}),
    "point_sources is misplaced. The point in row 1": lambda: named(
        point_sources=[([0.5, 0.5], 1), ([0.5, 2], 1)]
    ),
    r"point_sources\[0\] has 2 component": lambda: named(point_sources=[([0.5, 0.5], [1, 2])]),
    "u lacks an entry for the unknown 'log_k'": lambda: named().pde.solve({"h": 1.0}),
    r"u\['h'\] must be finite": lambda: named().pde.solve({"h": np.nan, "log_k": fem.Function(V)}),
    "cannot be called 'noise_std'": lambda: rf.PDE(diffusion, V, {"noise_std": float}),
    "must be positive, but reading 1 .* is 0": lambda: rf.PointObservations(
        [0, 1], [1, 0], 0.1, relative=True
    ),
    "must be of positive numbers": lambda: rf.PointObservations([0], [1], stats.norm(1, 0.1)),
    "degrees_of_freedom must be": lambda: reading(degrees_of_freedom=0),
    "h is a scalar, not a field": lambda: sample(named(), draws=2, warmup=0).at([[0, 0]], name="h"),
    "would not be that of the field": lambda: prior_in("DG", 1, basix.LagrangeVariant.legendre),
    "not be that of the field": lambda: prior_in("Bubble", 3),
    "in a quadrature space has no values": lambda: reading().matrix(
        fem.functionspace(V.mesh, basix.ufl.quadrature_element("triangle", degree=2))
    ),
    "points has masked entries": lambda: rf.PointObservations(np.ma.masked_equal([9], 9), [0], 1),
    "weight must be at most 1": lambda: reading(weight=2),
    "these are complex": lambda: rf.PointObservations([0], np.array([1j]), 1),
    "noise_covariance must be symmetric": lambda: rf.PointObservations(
        [0, 1], [0, 0], noise_covariance=[[1, 1e-12], [0, 1e-22]]
    ),
    r"u is 200\. If the residual takes exp\(u\), the mean must be a logarithm": lambda: rf.find_map(
        rf.Posterior(rf.thermal_fin(V, ROOT), reading(), rf.GaussianPrior(V, 1, 2, mean=200))
    ),
    "from 0 to 1": lambda: sample(posterior(), draws=2, warmup=0).quantile(95),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_names_the_cause(message):
    with pytest.raises((ValueError, TypeError, rf.SolveError), match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("sampler", [rf.RMHMC(0.1, 5), rf.RMMALA(0.1)], ids=str)
def test_the_tensor_is_refused_for_a_large_problem_before_any_solve(rod, sampler):
    before = rod.pde_solves
    with pytest.raises(ValueError, match=r"too large at 1025 parameters.*LiftedRMHMC"):
        sample(rod, sampler)
    assert rod.pde_solves == before


def test_a_point_in_a_cells_bounding_box_but_outside_the_mesh():
    cell = V.mesh.ufl_domain().ufl_coordinate_element()
    corners = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    triangle = mesh.create_mesh(V.mesh.comm, np.array([[0, 1, 2]]), e=cell, x=corners)
    space = fem.functionspace(triangle, ("P", 1))
    with pytest.raises(ValueError, match=r"distance of 0\.141"):
        reading((0.6, 0.6)).matrix(space)
    for moved in (reading((0.505, 0.505)), reading((0.6, 0.6), tolerance=0.2)):
        np.testing.assert_allclose(
            np.sort(moved.matrix(space).toarray()), [[0, 0.5, 0.5]], atol=1e-12
        )
    with pytest.raises(ValueError, match="outside the mesh"):
        reading((0.505, 0.505), tolerance=0).matrix(space)


@pytest.mark.filterwarnings("ignore:.*logger's mark")
@pytest.mark.parametrize("call", [rf.find_map, lambda p: rf.sample(p, None, 2, 0, progress=False)])
def test_a_failed_search_points_to_the_reading(call, recwarn):
    line = unit_space(1, 16)
    readings = rf.PointObservations([0, 0.25, 0.5], [11.06, -9999, 10.5], 0.01)
    pde, prior = rf.thermal_fin(line, left_facets(line)), rf.GaussianPrior.matern(line, 1, 0.5)
    try:
        call(rf.Posterior(pde, readings, prior))
        said = " ".join(str(warning.message) for warning in recwarn)
    except rf.SolveError as error:
        said = str(error)
    assert "reading 1 (counting from 0) is -9999, where the model gives 10.75" in said
    assert "condition may be missing" not in said

"""One small posterior for each kind of PDE that users may bring."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers import function, left_facets, unit_space
from scipy import stats
from ufl import div, dot, ds, dx, exp, grad, inner

import rmhmc_fenics as rf

POINTS = np.array([[0.5, 0.5], [0.3, 0.8], [0.9, 0.15], [0.62, 0.33], [1.0, 0.7]])


def posterior_of(pde, sensors=None, prior=None, **options):
    """With readings of a smooth field, for one PDE or several."""
    pdes = pde if isinstance(pde, list) else [pde]
    Q = pdes[0].parameter_space
    truth = function(Q, lambda x: 0.4 * np.sin(2 * x[0] + x[1]))
    sensors = sensors or rf.PointObservations(POINTS, np.zeros(5), 0.02, **options)
    readings = [
        rf.synthetic_observations(one, truth, sensors, seed=i) for i, one in enumerate(pdes)
    ]
    return rf.Posterior(pdes, readings, prior or rf.GaussianPrior.matern(Q, 0.4, 0.6))


def held_left(V, value=1.0):
    return fem.dirichletbc(value, fem.locate_dofs_topological(V, 1, left_facets(V)), V)


def nonlinear(comm):
    V = unit_space(2, 4, comm=comm)

    def residual(w, u, v):
        return (exp(u) * (1 + w**2) * inner(grad(w), grad(v)) - v) * dx + (1 + u**2) * w**4 * v * ds

    return posterior_of(rf.PDE(residual, V, V, [held_left(V, 0.5)], quadrature_degree=4))


def advection(comm):
    """Symmetric at the prior's mean, and only there. P2 with P1, and the quadrature left open."""
    V = unit_space(2, 4, ("Lagrange", 2), comm)

    def residual(w, u, v):
        return (exp(u) * inner(grad(w), grad(v)) + 3 * u * w.dx(0) * v - v) * dx

    return posterior_of(rf.PDE(residual, V, fem.functionspace(V.mesh, ("P", 1)), [held_left(V)]))


def elastic(comm):
    V = unit_space(2, 4, ("Lagrange", 1, (2,)), comm)

    def residual(w, u, v):
        strain = ufl.sym(grad(w))
        return (exp(u) * (2 * inner(strain, ufl.sym(grad(v))) + div(w) * div(v)) + v[1]) * dx

    Q = fem.functionspace(V.mesh, ("P", 1))
    pde = rf.PDE(residual, V, Q, [held_left(V, np.array([0.1, 0.0]))], quadrature_degree=2)
    return posterior_of(pde, component=[0, 1, 1, 0, 1])


def darcy(comm):
    """A saddle point problem with a Piola-mapped flux. The pressure is 1 - x on the boundary."""
    square = unit_space(2, 4, comm=comm).mesh
    parts = [
        basix.ufl.element(family, "triangle", degree) for family, degree in (("RT", 1), ("DG", 0))
    ]
    W = fem.functionspace(square, basix.ufl.mixed_element(parts))

    def residual(w, u, v):
        (flux, pressure), (t, q) = ufl.split(w), ufl.split(v)
        edge = (1 - ufl.SpatialCoordinate(square)[0]) * dot(t, ufl.FacetNormal(square)) * ds
        return (exp(-u) * dot(flux, t) - pressure * div(t) - q * div(flux)) * dx + edge

    pde = rf.PDE(residual, W, fem.functionspace(square, ("P", 1)), quadrature_degree=3)
    return posterior_of(pde, component=[2, 0, 1, 2, 0])


def source_and_boundary(comm):
    """Q1 with DG0, functionals as readings, and correlated noise."""
    V = unit_space(2, 4, ("Q", 1), comm, cell_type=mesh.CellType.quadrilateral)

    def residual(w, u, v):
        return (inner(grad(w), grad(v)) - exp(u) * v) * dx + exp(-u) * w * v * ds

    left = ds(domain=V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, np.sort(left_facets(V)), 1))(1)
    sensors = rf.FunctionalObservations(
        [lambda w: w * left, lambda w: w.dx(0) * dx],
        [0, 0],
        noise_covariance=[[4e-4, 1e-4], [1e-4, 1e-4]],
    )
    Q = fem.functionspace(V.mesh, ("DG", 0))
    return posterior_of(rf.PDE(residual, V, Q, quadrature_degree=2), sensors)


def loaded(V, load, conductivity=1.0, edge=0.0):
    load, conductivity = (fem.Constant(V.mesh, float(value)) for value in (load, conductivity))

    def residual(w, u, v):
        return (conductivity * exp(u) * inner(grad(w), grad(v)) - load * v) * dx

    return rf.PDE(residual, V, V, [held_left(V, edge)], quadrature_degree=2)


def experiments(comm):
    """The first two share their operator."""
    V = unit_space(2, 4, comm=comm)
    return posterior_of([loaded(V, 1), loaded(V, -2, edge=1.0), loaded(V, 1, conductivity=2)])


def regions(comm):
    V = unit_space(2, 4, comm=comm)
    Q, cells = (
        fem.functionspace(V.mesh, ("DG", 0)),
        mesh.locate_entities(V.mesh, 2, lambda x: x[0] < 2),
    )
    strips = (4 * mesh.compute_midpoints(V.mesh, 2, cells)[:, 0]).astype(np.int32)
    prior = rf.RegionPrior(Q, mesh.meshtags(V.mesh, 2, cells, 10 + strips), std=0.5)
    return posterior_of(rf.thermal_fin(V, left_facets(V), 1.0, parameter_space=Q), prior=prior)


def aquifer(comm):
    """SI units. A field, and scalars in the volume, in a well and in a Dirichlet value."""
    V = unit_space(2, 4, comm=comm)
    river = held_left(V, 0.0)
    V.mesh.geometry.x[:] *= 4000.0
    y = ufl.SpatialCoordinate(V.mesh)[1]

    def residual(head, p, v):
        return (exp(p.log_T) * inner(grad(head), grad(v)) - p.recharge * v) * dx

    pde = rf.PDE(
        residual,
        V,
        {"recharge": float, "log_T": V, "rate": float, "stage": float},
        [(river, lambda p: p.stage + 1e-6 * y * p.stage**2)],
        point_sources=[([3100.0, 1500.0], lambda p: -p.rate), ([2000.0, 2000.0], 0.004)],
        quadrature_degree=2,
    )
    prior = {
        "log_T": rf.GaussianPrior.matern(V, 0.3, 2500.0, mean=np.log(5e-3)),
        "recharge": stats.lognorm(0.3, scale=3e-9),
        "rate": stats.gamma(20, scale=1e-3),
        "stage": stats.uniform(18, 4),
    }
    truth = {"log_T": prior["log_T"].draw(1), "recharge": 3.3e-9, "rate": 0.021, "stage": 20.3}
    sensors = rf.PointObservations(4000 * POINTS, np.zeros(5), stats.lognorm(0.5, scale=0.2))
    readings = rf.synthetic_observations(pde, truth | {"noise_std": 0.2}, sensors, seed=1)
    return rf.Posterior(pde, readings, prior)


def two_fields(comm):
    """Nonlinear. A source that reads a field, and sets with Student's and with relative noise."""
    V = unit_space(2, 4, comm=comm)
    Q = fem.functionspace(V.mesh, ("DG", 0))

    def residual(w, p, v):
        conduction = exp(p.log_k) * (1 + p.a * w**2) * inner(grad(w), grad(v))
        return (conduction - exp(p.log_source) * v) * dx + p.a**2 * w * v * ds

    pde = rf.PDE(
        residual,
        V,
        {"log_k": V, "log_source": Q, "a": float},
        [(held_left(V), lambda p: 1 + p.a * exp(p.log_k))],
        point_sources=[([0.7, 0.4], lambda p: p.a * ufl.sin(1 + p.log_k))],
        quadrature_degree=3,
    )
    prior = {
        name: rf.GaussianPrior.matern(S, 0.3, 0.6) for name, S in (("log_k", V), ("log_source", Q))
    }
    truth = {name: one.draw(2) for name, one in prior.items()} | {"a": 0.4, "noise_std": 0.03}
    level = stats.lognorm(0.4, scale=0.03)
    sets = [
        rf.PointObservations(POINTS, np.ones(5), level, degrees_of_freedom=4),
        rf.PointObservations(POINTS[::-1, ::-1], np.ones(5), level, relative=True),
        rf.PointObservations(POINTS[:2] / 2, [1, 1], 0.05, degrees_of_freedom=3, relative=True),
    ]
    readings = [rf.synthetic_observations(pde, truth, one, seed=i) for i, one in enumerate(sets)]
    return rf.Posterior(pde, readings, prior | {"a": stats.beta(4, 6)})


def scalars_only(comm):
    """A vector state under a point force. The second experiment has an unknown of its own."""
    V = unit_space(2, 4, ("Lagrange", 1, (2,)), comm)
    right = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] > 0.99)
    pulled = fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 1, right), V.sub(0))

    def residual(w, p, v):
        strain = ufl.sym(grad(w))
        return (2 * p.mu * inner(strain, ufl.sym(grad(v))) + p.lam * div(w) * div(v)) * dx

    moduli, held = {"mu": float, "lam": float}, held_left(V, np.zeros(2))
    pdes = [
        rf.PDE(residual, V, moduli, [held], point_sources=[([0.9, 0.6], [2e7, -1e7])]),
        rf.PDE(residual, V, {"pull": float} | moduli, [held, (pulled, lambda p: p.pull)]),
    ]
    truth = {"mu": 8e10, "lam": 1.1e11, "pull": 1e-3}
    readings = [
        rf.synthetic_observations(
            pde,
            {n: truth[n] for n in pde.parameter_space},
            POINTS,
            1e-5,
            seed=i,
            component=[0, 1, 1, 0, 1],
        )
        for i, pde in enumerate(pdes)
    ]
    prior = {name: stats.lognorm(0.3, scale=1.1 * value) for name, value in truth.items()}
    return rf.Posterior(pdes, readings, prior)


def in_time(pde, truth, prior, **noise):
    points, times = (
        np.tile(POINTS[:3], (2, 1)),
        pde.times[-1] * np.array([0.2, 0.3, 0.5, 1, 0.8, 0.9]),
    )
    points = points * pde.state_space.mesh.comm.allreduce(
        pde.state_space.mesh.geometry.x.max(), MPI.MAX
    )
    sensors = rf.PointObservations(points, np.zeros(6), times=times, **noise)
    return rf.Posterior(pde, rf.synthetic_observations(pde, truth, sensors, seed=1), prior)


def storage(comm, scheme="bdf2", **options):
    """In time, with a nonlinear storage. Unknowns are also in the start and the boundary value."""
    V = unit_space(2, 2, comm=comm)

    def residual(w, w_t, p, v, t):
        stored = p.c * (1 + w**2) * (w_t + w_t**3 / 10) * v
        return (stored + exp(p.log_k) * inner(grad(w), grad(v)) - t * v) * dx

    pde = rf.TransientPDE(
        residual,
        V,
        {"log_k": V, "c": float},
        [(held_left(V), lambda p, t: 0.5 + p.c**2 * t / 4)],
        times=[0, 0.1, 0.15, 0.4, 0.5, 1],
        initial=lambda p: 0.5 + p.c * ufl.sin(p.log_k) / 4,
        scheme=scheme,
        quadrature_degree=3,
        **options,
    )
    prior = {"log_k": rf.GaussianPrior.matern(V, 0.3, 0.6), "c": stats.lognorm(0.2)}
    return in_time(pde, {"log_k": prior["log_k"].draw(1), "c": 1.1}, prior, noise_std=0.03)


def pumping(comm, scheme="bdf2", **options):
    """Linear, in SI units, with a well whose rate varies, and noise that is correlated in time."""
    V = unit_space(2, 3, comm=comm)
    river, rate = held_left(V, 20.0), rf.TimeTable([0, 2e4, 9e4], [0.0, 0.02, 0.01])
    V.mesh.geometry.x[:] *= 1000.0

    def residual(h, h_t, p, v, t):
        return (p.S * h_t * v + exp(p.log_T) * inner(grad(h), grad(v))) * dx

    pde = rf.TransientPDE(
        residual,
        V,
        {"log_T": V, "S": float, "gain": float},
        [river],
        times=np.r_[0:3e4:2500, 3e4:9.1e4:1e4],
        initial=20.0,
        scheme=scheme,
        point_sources=[([600.0, 400.0], lambda p, t: -(p.gain**2) * rate(t))],
        quadrature_degree=2,
        **options,
    )
    prior = {"S": stats.lognorm(0.3, scale=2e-4), "gain": stats.norm(1, 0.1)}
    prior["log_T"] = rf.GaussianPrior.matern(V, 0.3, 600.0, mean=np.log(5e-3))
    truth = {"log_T": prior["log_T"].draw(1), "S": 2.2e-4, "gain": 1.05, "correlation_time": 2e4}
    return in_time(pde, truth, prior, noise_std=0.1, correlation_time=stats.lognorm(0.5, scale=2e4))


def well_tests(comm):
    """Five loads, of which three are solved for, in SI units. Some readings are missing."""
    V = unit_space(2, 3, comm=comm)
    river, rates = held_left(V, 20.0), fem.Constant(V.mesh, np.zeros(2))
    V.mesh.geometry.x[:] *= 1000.0
    pde = rf.PDE(
        lambda h, p, v: exp(p.log_T) * inner(grad(h), grad(v)) * dx,
        V,
        {"log_T": V, "gain": float},
        [river],
        point_sources=[([600, 400], lambda p: -(p.gain**2) * rates[0]), ([300, 800], -rates[1])],
        loads=(rates, 0.01 * np.array([[1, 0], [0, 1], [1, 1], [2, 0], [0, 0]])),
        quadrature_degree=2,
    )
    prior = {"log_T": rf.GaussianPrior.matern(V, 0.3, 600.0, mean=-5), "gain": stats.norm(1, 0.1)}
    sensors = rf.PointObservations(1000 * POINTS, np.where(np.eye(5), np.nan, 0), 0.2)
    truth = {"log_T": prior["log_T"].draw(1), "gain": 1.05}
    return rf.Posterior(pde, rf.synthetic_observations(pde, truth, sensors, seed=1), prior)


def electrodes(comm):
    """A level set. Electrodes touch, two share an unknown contact, and a probe is inside."""
    V = unit_space(2, 3, comm=comm)
    sides = [
        mesh.locate_entities_boundary(V.mesh, 1, lambda x, a=axis, e=end: abs(x[a] - e) < 1e-9)
        for axis in (0, 1)
        for end in (0, 1)
    ]
    phases = rf.LevelSetPrior(V, {"rock": 2, "ore": 1}, 0.8, width=0.5)
    currents = [[1, -1, 0, 0], [0, 1, 0, -1], [1, 0, 0, -1]]
    pde = rf.complete_electrode_model(
        V,
        sides,
        currents,
        ["a", "b", 0.2, "b"],
        V,
        lambda p: 1 + phases.fractions(p.log_sigma)["ore"],
    )
    patterns, level = np.eye(4)[1:] - np.eye(4)[:-1], stats.lognorm(0.3, scale=0.03)
    sets = [
        rf.ElectrodeObservations(patterns, np.zeros((3, 3)), level, weight=0.5),
        rf.PointObservations(POINTS[:1], np.zeros((3, 1)), 0.05),
    ]
    truth = {"log_sigma": phases.draw(1), "a": 0.1, "b": 0.3, "noise_std": 0.03}
    readings = [rf.synthetic_observations(pde, truth, one, seed=i) for i, one in enumerate(sets)]
    prior = {name: stats.lognorm(0.3, scale=truth[name]) for name in "ab"}
    return rf.Posterior(pde, readings, prior | {"log_sigma": phases})


def loggers(comm):
    """SI units. Two tests share a noise with every term inferred, as are all of the prior's."""
    V = unit_space(2, 3, comm=comm)
    river = held_left(V, 0.0)
    V.mesh.geometry.x[:] *= 100.0

    def test(well):
        return rf.TransientPDE(
            lambda s, s_t, p, v, t: (p.S * s_t * v + exp(p.log_T) * inner(grad(s), grad(v))) * dx,
            V,
            {"log_T": V, "S": float},
            [river],
            times=[0, 500, 1000, 2000, 3000],
            point_sources=[(well, 5e-3)],
            quadrature_degree=2,
        )

    levels = {"std": 4e-3, "offset": 5e-3, "gain": 0.05, "drift": 5e-3, "drift_time": 1500.0}
    noise = rf.Noise(**{term: stats.lognorm(0.4, scale=x) for term, x in levels.items()})
    truth = {"log_T": rf.GaussianPrior.matern(V, 0.3, 90.0, mean=-4.5).draw(1), "S": 0.011}
    truth |= {f"noise_{term}": level for term, level in levels.items()}
    points, times = np.tile(100 * POINTS[:3], (3, 1)), np.linspace(600, 3000, 9)
    sensors, pdes = (
        rf.PointObservations(points, times, noise, times=times),
        map(test, 100 * POINTS[3:]),
    )
    pairs = [
        (one, rf.synthetic_observations(one, truth, sensors, seed=i)) for i, one in enumerate(pdes)
    ]
    field = rf.GaussianPrior.matern(
        V, rf.pc_std(0.6), stats.lognorm(0.3, scale=90), mean=stats.norm(-4.6, 0.2)
    )
    prior = {"log_T": field, "S": stats.lognorm(0.3, scale=0.01)}
    return rf.Posterior(*map(list, zip(*pairs, strict=True)), prior)


KINDS = {
    kind.__name__: kind
    for kind in (
        *(nonlinear, advection, elastic, darcy, source_and_boundary, experiments, regions),
        *(aquifer, two_fields, scalars_only, storage, pumping, well_tests, electrodes, loggers),
    )
}

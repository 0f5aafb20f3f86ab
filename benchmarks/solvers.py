"""The time of a gradient with each solver, from which the automatic choice is made."""

from mpi4py import MPI

from shared import timed

# isort: split
from dolfinx import fem
from support import fin_geometry

import rmhmc_fenics as rf
from rmhmc_fenics.fem.solver_choice import has

SOLVERS = {
    "PETSc": {
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "petsc",
        "pc_factor_mat_ordering_type": "metisnd",
    },
    "MUMPS": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "GAMG": {"pc_type": "gamg"},
}
if not has("metis"):
    SOLVERS["PETSc"]["pc_factor_mat_ordering_type"] = "nd"
if has("hypre"):
    SOLVERS["hypre"] = {"pc_type": "hypre"}
    SOLVERS["hypre, coarsened hard"] = SOLVERS["hypre"] | {
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_agg_nl": 1,
    }

if __name__ == "__main__":
    comm = MPI.COMM_WORLD
    for dim, resolution in ((2, 4), (2, 8), (2, 27), (3, 1), (3, 2), (3, 3), (3, 5)):
        fin = fin_geometry.fin_mesh(comm, resolution, dim)
        V = fem.functionspace(fin, ("Lagrange", 1))
        size, times = V.dofmap.index_map.size_global, {}
        sensors = fin_geometry.sensors(dim)
        observations = rf.PointObservations(sensors, 0 * sensors[:, 0], 1.0)
        prior = rf.GaussianPrior.matern(V, 0.6, 1.0)
        u = prior.draw(1)
        for name, options in SOLVERS.items():
            if name == "PETSc" and (comm.size > 1 or (dim == 3 and size > 20_000)):
                continue
            root = fin_geometry.root_facets(fin)
            pde = rf.thermal_fin(V, root, quadrature_degree=2, petsc_options=options)
            posterior = rf.Posterior(pde, observations, prior)
            times[name] = min(
                timed(lambda p=posterior, u=u: p.linearize(u).gradient()) for _ in range(3)
            )
        if comm.rank == 0:
            best = min(times.values())
            ratios = ", ".join(f"{name} {time / best:.2f}" for name, time in times.items())
            print(
                f"{dim}D, {size:,} unknowns, relative to {1e3 * best:.1f} ms: {ratios}", flush=True
            )

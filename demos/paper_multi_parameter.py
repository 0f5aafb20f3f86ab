"""The paper's 1025-parameter example: simplified RMHMC with three constant metrics.

A rod's log conductivity is inferred from 64 temperatures. The paper gives no data and no step
size; ours are noisy readings for u = 0.5 cos 2πx, and 16 steps of 0.1.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import LinearOperator, eigsh
from support import paper_figures as figures
from support.common import DATA, WORLD, all_draws, parser, print_table, say

import rmhmc_fenics as rf

METRICS = {"low-rank Fisher": "low_rank", "exact Fisher": "fisher", "full Hessian": "hessian"}
NODES = np.linspace(0, 1, 1025)
TRUTH = 0.5 * np.cos(2 * np.pi * NODES)
PROBES = np.linspace(0, 1, 9)


def make_posterior(
    elements: int = 1024, alpha: float = 10.0, comm: MPI.Intracomm = MPI.COMM_SELF
) -> rf.Posterior:
    rod = mesh.create_unit_interval(comm, elements)
    V = fem.functionspace(rod, ("Lagrange", 1))
    root = mesh.locate_entities_boundary(rod, 0, lambda x: np.isclose(x[0], 0))
    observations = rf.read_observations(DATA / "rod.csv", noise_std=0.01)
    prior = rf.GaussianPrior(V, alpha=alpha, s=0.6)
    return rf.Posterior(rf.thermal_fin(V, root, biot=0.1), observations, prior)


def fisher_eigenvalues(posterior: rf.Posterior, u: fem.Function, count: int) -> np.ndarray:
    """Of the Fisher matrix itself, in the mass matrix's inner product."""
    V, at = u.function_space, posterior.linearize(u)
    mass = fem.assemble_matrix(fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx))
    direction = u.x.petsc_vec.copy()

    def action(values: np.ndarray) -> np.ndarray:
        direction.array[:] = values
        return at.fisher(direction).array

    size = direction.size
    fisher = LinearOperator((size, size), action, dtype=float)
    return eigsh(fisher, count, mass.to_scipy().tocsc(), v0=np.ones(size))[0][::-1]


def main() -> None:
    flags = parser(__doc__, "paper_multi_parameter", draws=None)
    flags.add_argument("--paper", action="store_true", help="one chain of 5000 draws after 100")
    args = flags.parse_args()
    draws = args.draws or (5000 if args.paper else 400)
    warmup = (100 if args.paper else 50) if args.warmup is None else args.warmup
    settings = draws, warmup, 1 if args.paper else args.chains, args.seed

    # Each rank has the whole rod, and `comm` shares the chains among the ranks.
    posterior = make_posterior()
    runs = {}
    for name, metric in METRICS.items():
        say(f"Metric: {name}")
        sampler = rf.SimplifiedRMHMC(step_size=0.1, steps=16, metric=metric, rank=20)
        runs[name] = all_draws(
            rf.sample(posterior, sampler, *settings, WORLD, probes=PROBES, warn=False)
        )

    if WORLD.rank == 0:
        fit = rf.find_map(posterior)
        exact = rf.Laplace(posterior, fit, metric="fisher")
        one_pass = rf.Laplace(posterior, fit, rank=20, oversampling=0, passes=1)
        spectra = {
            "Fisher matrix": fisher_eigenvalues(posterior, fit.u, 35),
            "prior-preconditioned": exact.eigenvalues[:35],
            "the same from 20 probes, one pass": one_pass.eigenvalues,
        }
        figures.spectra(spectra, args.out / "spectra.png")
        nodal, ends = {name: run.at(NODES) for name, run in runs.items()}, [0, 1, 1023, 1024]
        figures.bands(NODES, nodal, TRUTH, args.out / "metrics.png")
        figures.per_node(figures.trace, nodal, ends, "draw", args.out / "traces.png")
        figures.per_node(
            figures.autocorrelation, nodal, ends, "lag", args.out / "autocorrelations.png"
        )
    print_table(runs, args.out)
    say(f"Figures are in {args.out}")


if __name__ == "__main__":
    main()

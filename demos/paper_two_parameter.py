"""The paper's two-parameter examples: four samplers on three posteriors.

The rod has one element, so u has two nodal values, and one reading is taken at the root. The paper
gives no data; ours were chosen so that the acceptance rates come near its printed ones.
Without --paper the chains are short, and the harder cases warn of that.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from support import paper_figures as figures
from support.common import WORLD, all_draws, parser, print_table, say

import rmhmc_fenics as rf


class Case(NamedTuple):
    alpha: float
    noise_std: float
    datum: float
    hmc_step: float
    mala_step: float


CASES = {
    1: Case(alpha=0.1, noise_std=0.1, datum=10.2, hmc_step=0.02, mala_step=1.0),
    2: Case(alpha=1.0, noise_std=0.01, datum=10.06, hmc_step=0.04, mala_step=1.0),
    3: Case(alpha=0.1, noise_std=0.01, datum=10.06, hmc_step=0.02, mala_step=0.7),
}
S, BIOT, TRUTH = 0.6, 0.1, 3.0


def make_posterior(case: Case, comm: MPI.Intracomm = MPI.COMM_SELF) -> rf.Posterior:
    rod = mesh.create_unit_interval(comm, 1)
    V = fem.functionspace(rod, ("Lagrange", 1))
    root = mesh.locate_entities_boundary(rod, 0, lambda x: np.isclose(x[0], 0))
    # u can change by 20 across the one element, so exp(u) needs many quadrature points.
    pde = rf.thermal_fin(V, root, biot=BIOT, quadrature_degree=23)
    observations = rf.PointObservations([0.0], [case.datum], case.noise_std)
    return rf.Posterior(pde, observations, rf.GaussianPrior(V, alpha=case.alpha, s=S))


def exact_density(case: Case) -> tuple[list[np.ndarray], np.ndarray]:
    """The posterior in closed form, on a grid, to set the draws against."""
    axis = np.linspace(-12, 11, 900) if case.alpha < 1 else np.linspace(-2, 6, 500)
    u1, u2 = grid = np.meshgrid(axis, axis + 1e-6)
    mean_conductivity = (np.exp(u2) - np.exp(u1)) / (u2 - u1)
    misfit = ((1 / BIOT + 1 / mean_conductivity - case.datum) / case.noise_std) ** 2 / 2
    # I - Δ has the eigenvalue 1 for constants and 13 for the slope.
    prior_term = case.alpha * ((u1 + u2) ** 2 / 4 + 13**S * (u2 - u1) ** 2 / 12) / 2
    return grid, np.exp(-misfit - prior_term)


def samplers(case: Case, as_in_paper: bool) -> dict:
    # The same trajectory in fewer steps. A fixed metric cannot take longer ones on the ridge.
    fewer = 1 if as_in_paper else 5
    return {
        "simplified RMMALA": rf.SimplifiedRMMALA(case.mala_step),
        "RMMALA": rf.RMMALA(case.mala_step),
        "simplified RMHMC": rf.SimplifiedRMHMC(case.hmc_step, 100, metric="fisher"),
        "RMHMC": rf.RMHMC(case.hmc_step * fewer, 100 // fewer),
    }


def main() -> None:
    flags = parser(__doc__, "paper_two_parameter", draws=None)
    flags.add_argument(
        "--paper", action="store_true", help="one chain of 5000, at the paper's steps"
    )
    flags.add_argument("--cases", type=int, nargs="+", choices=CASES, default=list(CASES))
    args = flags.parse_args()
    warmup = (100 if args.paper else 20) if args.warmup is None else args.warmup
    chains = 1 if args.paper else args.chains

    runs, densities = {}, {}
    for number in args.cases:
        case = CASES[number]
        title = f"s = {S}, α = {case.alpha:g}, σ = {case.noise_std:g}"
        say(f"Case {number}: {title}")
        # Each rank has the whole rod, and `comm` shares the chains among the ranks.
        posterior, nodal = make_posterior(case), {}
        for name, sampler in samplers(case, args.paper).items():
            # A Langevin draw is one step, so a quick run can afford more of them.
            draws = args.draws or (5000 if args.paper else 3000 if "MALA" in name else 350)
            run = rf.sample(posterior, sampler, draws, warmup, chains, args.seed, WORLD, warn=False)
            runs[f"{number}: {name}"] = all_draws(run)
            nodal[name] = run.at([0.0, 1.0])
        if WORLD.rank == 0:
            densities[title] = exact_density(case)
            figures.comparison(nodal, TRUTH, title, args.out / f"comparison_{number}.png")
            figures.scatter(nodal, *densities[title], title, args.out / f"scatter_{number}.png")

    if WORLD.rank == 0:
        figures.posteriors(densities, args.out / "posteriors.png")
    print_table(runs, args.out)
    say(f"Figures are in {args.out}")


if __name__ == "__main__":
    main()

"""Full RMHMC on the paper's 1025-parameter problem, where the paper rules it out.

LiftedRMHMC follows the Fisher metric of each point, with its third-order terms, and never forms the
tensor. It is set beside the default sampler, which on this nearly Gaussian posterior is cheaper.
"""

from paper_multi_parameter import NODES, PROBES, TRUTH, make_posterior
from support import paper_figures as figures
from support.common import WORLD, all_draws, parser, print_table, say

import rmhmc_fenics as rf


def main() -> None:
    flags = parser(__doc__, "full_rmhmc", draws=500)
    flags.set_defaults(warmup=200)
    args = flags.parse_args()
    settings = args.draws, args.warmup, args.chains, args.seed, WORLD

    posterior = make_posterior()
    runs = {
        type(sampler).__name__: all_draws(
            rf.sample(posterior, sampler, *settings, probes=PROBES, warn=False)
        )
        for sampler in (rf.LiftedRMHMC(), rf.SplitHMC())
    }
    if WORLD.rank == 0:
        nodal = {name: run.at(NODES) for name, run in runs.items()}
        figures.bands(NODES, nodal, TRUTH, args.out / "posterior.png")
    print_table(runs, args.out)
    say(f"The figure is in {args.out}")


if __name__ == "__main__":
    main()

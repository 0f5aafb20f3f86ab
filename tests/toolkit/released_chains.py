"""Short chains of every sampler on every kind of problem, through the public interface alone.

It runs under any release: `python released_chains.py FILE [KIND ...]` writes their last draws.
"""

import json
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np

import rmhmc_fenics as rf
from rmhmc_fenics.fem import solver_choice

SAMPLERS = {
    kind.__name__: kind()
    for kind in (
        *(rf.SplitHMC, rf.LiftedRMHMC, rf.PCN, rf.AutoHMC),
        *(rf.SimplifiedRMHMC, rf.SimplifiedRMMALA, rf.RMHMC, rf.RMMALA),
    )
}


def last_draws(posterior, sampler, chains=1):
    """The log posterior and the first readings at each chain's end, which depend on all before."""
    with warnings.catch_warnings(action="ignore"):
        run = rf.sample(posterior, sampler, 15, 30, chains, progress=False, warn=False)
    tree = run.to_arviz()
    ends = tree["sample_stats/lp"][:, -1:], tree["predictions/readings"][:, -1, :3]
    return np.hstack(ends).ravel().tolist()


if __name__ == "__main__":
    # The kinds need no more of the helpers than this, and the rest is tied to one release.
    sys.modules["toy"] = mock.Mock()
    from helpers import unit_fin
    from pde_kinds import KINDS

    KINDS["multigrid"], found = lambda comm: unit_fin(2, 16), {}
    for kind in sys.argv[2:] or KINDS:
        with ExitStack() as patches:
            for limit in ("_SMALL", "_COPIED_UP_TO", "_DIRECT_UP_TO") * (kind == "multigrid"):
                patches.enter_context(mock.patch.dict(getattr(solver_choice, limit), {2: 0}))
            posterior = KINDS[kind](MPI.COMM_SELF)
            for name in list(SAMPLERS)[: 6 if kind == "multigrid" else None]:
                chains = 2 if name == "SplitHMC" else 1
                found[f"{kind} {name}"] = last_draws(posterior, SAMPLERS[name], chains)
    lines = (f"{json.dumps(key)}: {json.dumps(values)}" for key, values in found.items())
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")

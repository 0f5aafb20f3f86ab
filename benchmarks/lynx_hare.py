"""Lotka and Volterra's model of the Hudson's Bay pelts, against posteriordb's reference draws."""

import argparse
import json
from pathlib import Path

from shared import QUIET, ROOT

# isort: split
import numpy as np
import pandas as pd
import ufl
from helpers import errors_off, unit_space
from scipy import stats

import rmhmc_fenics as rf


def make_posterior(pelts: pd.DataFrame) -> rf.Posterior:
    def residual(w, w_t, p, v, t):
        hare, lynx = w
        rates = ufl.as_vector([(p.alpha - p.beta * lynx) * hare, (p.delta * hare - p.gamma) * lynx])
        return ufl.dot(w_t - rates, v) * ufl.dx

    prior = dict.fromkeys(["alpha", "gamma"], stats.truncnorm(-2, np.inf, 1, 0.5))
    prior |= dict.fromkeys(["beta", "delta"], stats.truncnorm(-1, np.inf, 0.05, 0.05))
    prior |= dict.fromkeys(["u0", "v0"], stats.lognorm(1, scale=10))
    pde = rf.TransientPDE(
        residual,
        unit_space(1, 1, ("DG", 0, (2,))),
        dict.fromkeys(prior, float),
        times=np.linspace(0, 20, 101),
        initial=lambda p: [p.u0, p.v0],
        scheme="midpoint",
    )
    level, place = stats.lognorm(1, scale=np.exp(-1)), np.full(len(pelts), 0.5)
    sets = [
        rf.PointObservations(
            place, pelts[name], level, times=pelts.t, relative=True, component=index
        )
        for index, name in enumerate(["hare", "lynx"])
    ]
    return rf.Posterior(pde, sets, prior)


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--data", type=Path, default=ROOT.parent / "shared/measured/lynx_hare")
    flags.add_argument("--draws", type=int, default=400)
    args = flags.parse_args()
    posterior = make_posterior(pd.read_csv(args.data / "hudson_lynx_hare.csv"))
    run = rf.sample(posterior, draws=args.draws, **QUIET)
    print(run.summary(), flush=True)
    levels = np.moveaxis(run.quantities["noise_std"], 2, 0)
    draws = run.quantities | dict(zip(["sigma_u", "sigma_v"], levels, strict=True))
    for name, known in json.loads((args.data / "values.json").read_text())["parameters"].items():
        scaled = (draws[name] - known["mean"]) / known["sd"]
        off = errors_off(np.stack([scaled, scaled**2], -1), [0, 1], [0.01, 0.015])
        print(
            f"{name}: the mean is off by {off[0]:.1f} standard errors, the variance by {off[1]:.1f}"
        )

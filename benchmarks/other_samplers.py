"""nutpie's low-rank NUTS and an ensemble smoother on our own density: each one's error and cost.

The problem is the base case of hard.py, in the prior's standard normal numbers. Errors are those of
the field at 16 probes, beside a long run of ours. Get the two from PyPI:

    ./run python -m venv --system-site-packages peers
    peers/bin/pip install nutpie iterative_ensemble_smoother
    ./run peers/bin/python benchmarks/other_samplers.py
"""

import argparse
import time

import numpy as np
from shared import QUIET

# isort: split
import nutpie
from hard_cases import square
from iterative_ensemble_smoother import ESMDA
from nutpie.compiled_pyfunc import from_pyfunc
from peers import WANTED_ESS, min_ess

import rmhmc_fenics as rf


class Density:
    """The posterior of z, as the peers take it."""

    def __init__(self, truth: int) -> None:
        self.posterior, self.probes = square(truth)
        self.target = self.posterior.target()
        self.size, zeros = self.target.layout.size, np.zeros(len(self.probes))
        space = self.posterior.pde.parameter_space
        self._reads = rf.PointObservations(self.probes, zeros, 1.0).matrix(space)

    def at(self, z: np.ndarray):
        return self.target.at(self.target.layout.vector(np.array(z)))

    def log_density(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            point = self.at(z)
            return -point.potential, -point.gradient().array_r
        except rf.SolveError:
            return -np.inf, np.zeros(self.size)

    def at_probes(self, rows: np.ndarray) -> np.ndarray:
        return np.array([self._reads @ self.target.prior.at(z.copy(), 0.0).u for z in rows])


def ours(density: Density, seed: int, wanted: int = WANTED_ESS) -> np.ndarray:
    options = {"seed": seed, "min_ess": wanted, "probes": density.probes} | QUIET
    draws = rf.sample(density.posterior, None, 100_000, chains=2, **options).at(density.probes)
    return draws.reshape(-1, len(density.probes))


def nuts(density: Density, seed: int, draws: int) -> np.ndarray:
    variables = [np.dtype(float)], [(density.size,)], ["z"]
    expansion = lambda *_: lambda z: {"z": np.array(z)}  # noqa: E731
    model = from_pyfunc(density.size, lambda: density.log_density, expansion, *variables)
    options = {"chains": 1, "cores": 1, "seed": seed, "progress_bar": False}
    trace = nutpie.sample(model, draws=draws, adaptation="low_rank", **options)
    steps = trace.sample_stats.n_steps.sum().item(), trace.warmup_sample_stats.n_steps.sum().item()
    found = density.at_probes(trace.posterior.z.values[0])
    each = 2 * steps[0] / min_ess(found)
    print(
        f"NUTS: min ESS {min_ess(found):.0f}, {each:,.0f} solves for each; with its warm-up, "
        f"{2 * steps[1] + WANTED_ESS * each:,.0f} for a min ESS of {WANTED_ESS}"
    )
    return found


def smoother(density: Density, seed: int, members: int, rounds: int) -> np.ndarray:
    generator, readings = np.random.default_rng(seed), density.posterior.observations
    variances = np.broadcast_to(np.square(readings.noise_std), readings.values.shape).copy()
    method = ESMDA(variances, np.array(readings.values), alpha=rounds, seed=generator)
    ensemble = generator.normal(size=(density.size, members))
    for _ in range(rounds):
        predictions = np.transpose([density.at(z).prediction for z in ensemble.T])
        method.prepare_assimilation(Y=predictions)
        ensemble = method.assimilate_batch(X=ensemble)
    return density.at_probes(ensemble.T)


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--truth", type=int, default=5)
    flags.add_argument("--seed", type=int, default=1)
    flags.add_argument("--nuts-draws", type=int, default=1000, help="0 leaves it out")
    args = flags.parse_args()
    density = Density(args.truth)
    known = ours(density, 0, 10 * WANTED_ESS)
    methods = {
        "ours": lambda: ours(density, args.seed),
        "ES-MDA, 200 members, 8 rounds": lambda: smoother(density, args.seed, 200, 8),
        "ES-MDA, 1,000 members, 12 rounds": lambda: smoother(density, args.seed, 1000, 12),
        "NUTS": lambda: nuts(density, args.seed, args.nuts_draws),
    }
    for name, method in list(methods.items())[: None if args.nuts_draws else -1]:
        began, before = time.process_time(), density.posterior.pde_solves
        draws = method()
        seconds, solves = time.process_time() - began, density.posterior.pde_solves - before
        off = np.abs(draws.mean(axis=0) - known.mean(axis=0)) / known.std(axis=0)
        ratios = draws.std(axis=0) / known.std(axis=0)
        print(
            f"{name}: {solves:,} solves in {seconds:.1f} s; means off by up to {off.max():.2f} "
            f"deviations; deviations {ratios.min():.2f} to {ratios.max():.2f} of the right ones",
            flush=True,
        )

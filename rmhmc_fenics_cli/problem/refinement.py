"""Making sure that the steps and the mesh are fine enough for the readings' precision."""

import warnings

import numpy as np

import rmhmc_fenics as rf
from rmhmc_fenics.posterior.discretisation import DiscretisationCheck, with_midpoints
from rmhmc_fenics_cli.problem.model import Model
from rmhmc_fenics_cli.ranks import WORLD, say

TOO_COARSE = "The model is too coarse."

_MOST_HALVINGS = 4  # each doubles the cost of a run, so after that the user is asked


def checked_posterior(model: Model) -> rf.Posterior:
    """Build the posterior, and warn of what is too coarse. Steps left open are halved first."""
    pde, fit = model.pde(model.degree, grid := model.grid), None
    posterior = model.posterior(pde)
    if grid is not None and model.time.get("check", bool, True):
        for left in reversed(range(1 if "steps" in model.time else _MOST_HALVINGS + 1)):
            verdict = rf.check_discretisation(posterior, fit := rf.find_map(posterior))
            if WORLD.bcast(verdict.passed) or not left:
                break
            grid = with_midpoints(grid)
            posterior = model.posterior(pde := pde.with_times(grid))
        _tell(verdict, f"Halving the {len(grid) - 1} time steps", "Raise time.steps.")
    if model.mesh.get("check", bool, True):
        verdict = rf.check_discretisation(posterior, fit, finer=model.pde(model.degree + 1, grid))
        advice = f"Refine the mesh, or set mesh.degree = {model.degree + 1}."
        _tell(verdict, f"Taking elements of degree {model.degree + 1}", advice)
    return posterior


def still_holding(stored: list[str], fresh: list[str]) -> list[str]:
    """Return those of a run's stored warnings that came from a check that was not made again."""
    kind = slice(len(TOO_COARSE) + 5)  # with the first letters of the step
    renewed = {warning[kind] for warning in fresh}
    return [one for one in stored if one.startswith(TOO_COARSE) and one[kind] not in renewed]


def _tell(verdict: DiscretisationCheck, step: str, advice: str) -> None:
    found = (
        f"{step} would change the predictions by up to {np.abs(verdict.changes).max():.2g} times "
        f"the noise, and move the posterior by {verdict.shift:.2g} deviations"
    )
    if verdict.passed:
        say(f"{found}, which is harmless.")
    else:
        warnings.warn(f"{TOO_COARSE} {found}. {advice}", rf.SamplingWarning, stacklevel=1)

"""The maximum a posteriori point."""

import warnings
from dataclasses import dataclass, field

from dolfinx import fem
from petsc4py import PETSc

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.fem.spaces import to_function
from rmhmc_fenics.posterior.newton_cg import minimise
from rmhmc_fenics.posterior.posterior import Posterior, require_posterior
from rmhmc_fenics.posterior.whitened import WhitenedPoint


@dataclass(frozen=True)
class Fit:
    """What `find_map` found.

    Attributes:
        u: The MAP point.
        misfit: The data's part of the negative log posterior there.
        prior_term: The prior's part, ½ (u - mean)ᵀ precision (u - mean).
        converged: Whether to trust it.
        message: Why the search stopped.
        iterations: Newton steps taken.
        pde_solves: PDE solves spent.
    """

    u: fem.Function
    misfit: float
    prior_term: float
    converged: bool
    message: str
    iterations: int
    pde_solves: int
    _position: PETSc.Vec = field(repr=False)
    _posterior: Posterior = field(repr=False)


def find_map(posterior: Posterior, *, tolerance: float = 1e-6, max_iterations: int = 200) -> Fit:
    """Find a mode by inexact Newton-CG from the prior's mean, and warn if it fails. Collective.

    Args:
        posterior: The problem.
        tolerance: Stop at a Newton step of this many posterior standard deviations, or where
            rounding keeps a step of under 0.001 from shrinking.
        max_iterations: The most Newton steps to take.
    """
    require_posterior(posterior)
    limits = checks.positive("tolerance", tolerance), checks.count("max_iterations", max_iterations)
    before, target = posterior.pde_solves, posterior._target()
    search = minimise(target, target.anchor_at_prior_mean(), *limits)
    if not search.converged:
        warnings.warn(f"find_map did not converge: {search.message}", SamplingWarning, stacklevel=2)
    point = search.point
    assert isinstance(point, WhitenedPoint)
    return Fit(
        to_function(posterior.prior.space, point.misfit.u, "map"),
        point.misfit.value,
        point.prior_term,
        search.converged,
        search.message,
        search.iterations,
        posterior.pde_solves - before,
        point.position,
        posterior,
    )

"""The maximum a posteriori point."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.approximation.peak import blaming, find_peak
from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.model.weak_form.symbols import KnownValues
from rmhmc_fenics.posterior.posterior import Posterior, require_posterior
from rmhmc_fenics.posterior.whitened import WhitenedPoint

_UNFITTED = 10.0  # times the noise; an honest misjudgement of the noise stays below that


@dataclass(frozen=True)
class Fit:
    """What `find_map` found.

    Attributes:
        parameters: The MAP point, as Functions and floats by name. An unnamed field is "u".
            Hyperparameters, such as "noise_std", are at the peak of their marginal.
        misfit: The data's part of the negative log posterior there.
        prior_term: The prior's part, ½ (u - mean)ᵀ precision (u - mean) and ½ score² per scalar.
        converged: Whether to trust it.
        message: Why the search stopped.
        iterations: Newton steps taken.
        pde_solves: PDE solves spent.
    """

    parameters: dict[str, Any]
    misfit: float
    prior_term: float
    converged: bool
    message: str
    iterations: int
    pde_solves: int
    # These are for the package, and are not part of the public interface.
    posterior: Posterior = field(repr=False)
    gaussian: LocalGaussian = field(repr=False)
    givens: KnownValues = field(repr=False)

    @property
    def u(self) -> fem.Function:
        """The MAP point of a sole field."""
        fields = [value for value in self.parameters.values() if isinstance(value, fem.Function)]
        if len(fields) != 1:
            raise AttributeError(f"There are {len(fields)} fields, so read `parameters`, not `u`")
        return fields[0]


def find_map(posterior: Posterior, *, tolerance: float = 1e-6, max_iterations: int = 200) -> Fit:
    """Find a mode by inexact Newton-CG from the prior's mean, and warn if it fails. Collective.

    A scalar's mode is that of its score Φ⁻¹(F(x)), and so is the same on a log scale.

    Args:
        posterior: The problem.
        tolerance: Stop at a Newton step of this many posterior standard deviations, or where
            rounding keeps a step of under 0.001 from shrinking.
        max_iterations: The most Newton steps to take at the final hyperparameters.
    """
    require_posterior(posterior)
    limits = checks.positive("tolerance", tolerance), checks.count("max_iterations", max_iterations)
    return fitted(posterior, *limits)


def fitted(
    posterior: Posterior, tolerance: float = 1e-6, most: int = 200, known: Metric | None = None
) -> Fit:
    """Do the work of `find_map`, with the arguments of `minimise`."""
    before = posterior.pde_solves
    search, gaussian = find_peak(posterior.target().anchor_at_prior_mean(), tolerance, most, known)
    point = search.point
    if not search.converged:
        warnings.warn(f"find_map did not converge: {search.message}", SamplingWarning, stacklevel=3)
    assert isinstance(point, WhitenedPoint)
    if search.converged and (size := np.sqrt(np.mean(point.residual**2))) > _UNFITTED:
        warnings.warn(
            f"At the MAP point the residuals are {size:.3g} times the noise. Check the units, the "
            "readings and the prior; a nonlinear PDE may need an `initial_guess`.",
            SamplingWarning,
            stacklevel=3,
        )
    target = point.target
    inferred = target.hyperparameters.named(target.inferred)
    return Fit(
        target.model.unknowns.values(point.unknowns.u, "map")
        | {name: value if np.ndim(value) else float(value) for name, value in inferred.items()},
        point.misfit.value,
        point.prior_term,
        search.converged,
        search.message,
        search.iterations,
        posterior.pde_solves - before,
        posterior,
        gaussian,
        target.model.givens(),
    )


def point_of(posterior: Posterior, fit: Fit | None) -> tuple[Fit, WhitenedPoint]:
    """Return a user's fit, or a new one, and the target's point there. Collective."""
    fit = find_map(posterior) if fit is None else fit
    if not isinstance(fit, Fit) or fit.posterior is not posterior:
        raise ValueError("fit must be what find_map returned for this posterior")
    fit.givens.require_unchanged("find_map")
    with blaming(origin := posterior.target().anchor_at_prior_mean()):
        return fit, origin.target.given(fit.gaussian.scores).at(fit.gaussian.centre)

"""The work that all chains of a run share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmhmc_fenics.core.layout import as_block
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.posterior.linearised import Linearised
from rmhmc_fenics.posterior.metric import Gaussian, Metric
from rmhmc_fenics.posterior.mode import blaming, find_mode
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.posterior.spectrum import MetricRecipe
from rmhmc_fenics.samplers.shear import Shear
from rmhmc_fenics.samplers.shear_fit import fitted_shear


@dataclass(frozen=True)
class Setup:
    """The Laplace approximation, as far as a sampler needs it.

    Attributes:
        gaussian: The MAP point and the metric, or the prior.
        readings: The combinations of readings that inform the metric's vectors.
        shear: Straightens the posterior about the MAP point.
        linearised: The problem there. A snapshot holds it only if a noise level is inferred.
        missed: About the largest eigenvalue that the metric lacks.
        trouble: Why the search for the MAP point failed, if it did.
    """

    gaussian: Gaussian[Metric]
    readings: np.ndarray
    shear: Shear
    linearised: Linearised | None = None
    missed: float = 0.0
    trouble: str = ""

    @cached_property
    def headroom(self) -> float:
        """As `Linearised.headroom`."""
        return 1.0 if self.linearised is None else self.linearised.headroom()

    def snapshot(self) -> Snapshot:
        """What `restored` needs."""
        state = Snapshot({"missed": float(self.missed), "trouble": self.trouble})
        centre, metric = self.gaussian.centre, self.gaussian.metric
        state.shared = {"readings": self.readings, "eigenvalues": metric.values}
        state.spread = {"centre": as_block(centre), "eigenvectors": metric.vectors}
        if len(self.shear.tensor):
            state.shared["shear_tensor"] = self.shear.tensor
            state.spread["shear_basis"] = self.shear.basis
        if (linearised := self.linearised) is not None and linearised.data.inferred:
            state.shared["level_scores"] = linearised.levels.scores
            state.shared |= {"prediction": linearised.prediction, "jacobian": linearised.jacobian}
        return state

    @classmethod
    def restored(cls, target: Target, state: Snapshot) -> "Setup":
        """The set-up that gave this snapshot."""
        # The order in memory decides the order of BLAS's sums, and so the last bits.
        arrays = {k: np.ascontiguousarray(v) for k, v in (state.shared | state.spread).items()}
        layout, data, linearised = target.layout, target.data, None
        centre = layout.vector(arrays["centre"][0])
        metric = Metric(layout, arrays["eigenvalues"], arrays["eigenvectors"])
        shear = Shear.none(layout, centre)
        if "shear_basis" in arrays:
            shear = Shear(layout, centre, arrays["shear_basis"], arrays["shear_tensor"])
        if "level_scores" in arrays:
            levels = data.levels(arrays["level_scores"])
            linearised = Linearised(data, levels, metric, arrays["prediction"], arrays["jacobian"])
        return cls(Gaussian(centre, metric), arrays["readings"], shear, linearised, **state.facts)


def set_up(target: Target, origin: Point, recipe: MetricRecipe | None, straighten: bool) -> Setup:
    """Find the MAP point from the prior's mean, and the metric there. See `Plan`."""
    layout = target.layout
    if recipe is None:
        prior = Gaussian(origin.position, Metric.identity(layout))
        return Setup(prior, np.empty((0, len(origin.residual))), Shear.none(layout, prior.centre))
    mode = find_mode(target, origin)
    point = mode.search.point
    with blaming(target.data, origin.prediction):
        spectrum = recipe.build(layout, point, mode.headroom)
        linearised = Linearised.at(target.data, point, spectrum)
    shear = Shear.none(layout, point.position)
    if straighten:
        shear = fitted_shear(mode.target, point, spectrum)
    trouble = "" if mode.search.converged else mode.search.message
    gaussian = Gaussian(point.position, spectrum.metric)
    return Setup(gaussian, spectrum.readings, shear, linearised, spectrum.missed, trouble)

"""What a sampler's settings must say, and the work that all of its chains share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.core.layout import Layout, as_block
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.posterior.metric import Gaussian, Metric
from rmhmc_fenics.posterior.newton_cg import minimise
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.posterior.spectrum import MetricRecipe, Spectrum
from rmhmc_fenics.samplers.dynamics import Dynamics
from rmhmc_fenics.samplers.shear import Shear


@dataclass(frozen=True)
class Plan:
    """How to step. A step size or a number of steps that is None is tuned.

    Attributes:
        acceptance: The rate that a tuned step aims at.
        first_step, largest_step: Where the tuning starts, and its bound.
        retries: How often a failed trajectory is retried with finer steps.
        refits_gaussian: Whether warm-up improves the Gaussian.
        starts_from_draw: Whether a chain starts from a draw of the Gaussian or from its centre.
    """

    step_size: float | None
    steps: int | None
    acceptance: float
    first_step: float = 0.4
    largest_step: float = 2.0
    retries: int = 0
    refits_gaussian: bool = False
    starts_from_draw: bool = True

    @property
    def warmup(self) -> int:
        """The default length of warm-up. The paper's is 100."""
        return 400 if self.step_size is None or self.steps is None or self.refits_gaussian else 100


@dataclass(frozen=True)
class Setup:
    """The Laplace approximation, as far as a sampler needs it.

    Attributes:
        gaussian: The MAP point and the metric, or the prior.
        readings: The combinations of readings that inform the metric's vectors.
        shear: Straightens the posterior about the MAP point.
        missed: About the largest eigenvalue that the metric lacks.
        trouble: Why the search for the MAP point failed, if it did.
    """

    gaussian: Gaussian
    readings: np.ndarray
    shear: Shear
    missed: float = 0.0
    trouble: str = ""

    def snapshot(self) -> Snapshot:
        """What `restored` needs."""
        state = Snapshot({"missed": float(self.missed), "trouble": self.trouble})
        centre, metric = self.gaussian.centre, self.gaussian.metric
        state.shared = {"readings": self.readings, "eigenvalues": metric.values}
        state.spread = {"centre": as_block(centre), "eigenvectors": metric.vectors}
        if len(self.shear.tensor):
            state.shared["shear_tensor"] = self.shear.tensor
            state.spread["shear_basis"] = self.shear.basis
        return state

    @classmethod
    def restored(cls, layout: Layout, state: Snapshot) -> "Setup":
        """The set-up that gave this snapshot."""
        # The order in memory decides the order of BLAS's sums, and so the last bits.
        arrays = {k: np.ascontiguousarray(v) for k, v in (state.shared | state.spread).items()}
        centre = layout.vector(arrays["centre"][0])
        metric = Metric(layout, arrays["eigenvalues"], arrays["eigenvectors"])
        shear = Shear.none(layout, centre)
        if "shear_basis" in arrays:
            shear = Shear(layout, centre, arrays["shear_basis"], arrays["shear_tensor"])
        return cls(Gaussian(centre, metric), arrays["readings"], shear, **state.facts)


class Sampler(ABC):
    """A sampler's settings. It holds no state, so one object serves any number of runs."""

    @abstractmethod
    def _plan(self) -> Plan:
        """How to step."""

    @abstractmethod
    def _dynamics(self, target: Target, setup: Setup, gaussian: Gaussian) -> Dynamics:
        """The proposal, given the set-up and the Gaussian that the chain uses now."""

    def _settings(self) -> dict[str, object]:
        """The settings as JSON holds them."""
        return {name: np.asarray(value).item() for name, value in vars(self).items()}

    def _recipe(self) -> MetricRecipe:
        """The metric to build at the MAP point."""
        return MetricRecipe()

    def _check_size(self, size: int) -> None:
        """Refuse a problem that is too large."""
        self._recipe().check_size(size)

    def _shear(self, target: Target, point: Point, spectrum: Spectrum) -> Shear:
        """The shear to build at the MAP point."""
        return Shear.none(target.layout, point.position)

    def _set_up(self, target: Target, origin: Point) -> Setup:
        """Find the MAP point from the prior's mean, and the metric there."""
        search = minimise(target, origin)
        spectrum = self._recipe().build(target.layout, search.point)
        gaussian = Gaussian(search.point.position, spectrum.metric)
        trouble = "" if search.converged else search.message
        shear = self._shear(target, search.point, spectrum)
        return Setup(gaussian, spectrum.readings, shear, spectrum.missed, trouble)

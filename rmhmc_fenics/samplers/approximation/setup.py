"""What all chains of a run share: the Laplace approximation at a mode."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rmhmc_fenics.core.layout import as_block
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.posterior.linearised import Linearised
from rmhmc_fenics.posterior.metric import Gaussian, Metric
from rmhmc_fenics.posterior.protocol import Target
from rmhmc_fenics.posterior.spectrum import Spectrum
from rmhmc_fenics.samplers.approximation.shear import Shear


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
        log_weight: Of the Gaussian's integral, up to a constant that all modes share.
        nonlinearity: As `nonlinearity_left`, if the sampler chooses by it.
        rtol: For solves near this mode that only shape proposals.
        others: The lighter modes.
        lifted: The combinations of readings that `free_part` has taken out.
    """

    gaussian: Gaussian[Metric]
    readings: np.ndarray
    shear: Shear
    linearised: Linearised | None = None
    missed: float = 0.0
    trouble: str = ""
    log_weight: float = 0.0
    nonlinearity: np.ndarray = field(default_factory=lambda: np.zeros(1))
    rtol: float = 0.0
    others: tuple["Setup", ...] = ()
    lifted: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @cached_property
    def headroom(self) -> float:
        """As `Linearised.headroom`."""
        return 1.0 if self.linearised is None else self.linearised.headroom()

    @property
    def modes(self) -> list["Setup"]:
        """This one and the others."""
        return [self, *self.others]

    @property
    def spectrum(self) -> Spectrum:
        """The metric with its readings."""
        return Spectrum(self.gaussian.metric, self.readings, self.missed)

    def unsheared(self) -> "Setup":
        """Without the shear."""
        return replace(self, shear=Shear.none(self.shear.layout, self.gaussian.centre))

    def free_part(self, lifted: int) -> "Setup":
        """The Gaussian that is left when the leading directions get a moving metric instead.

        Its centre is that at which the kick vanishes at the MAP point.
        """
        if not lifted:
            return self
        whole, centre, linearised = (
            self.gaussian.metric,
            self.gaussian.centre.array_r,
            self.linearised,
        )
        count = self.spectrum.whole_rank(min(lifted, len(whole.values)))
        layout, leading = whole.layout, whole.vectors[:count]
        metric = Metric(layout, whole.values[count:], whole.vectors[count:])
        if linearised is not None:
            linearised = replace(linearised, metric=metric, jacobian=linearised.jacobian[count:])
        return replace(
            self,
            gaussian=Gaussian(
                layout.vector(centre - layout.inner(centre, leading) @ leading), metric
            ),
            readings=self.readings[count:],
            linearised=linearised,
            lifted=self.readings[:count],
        )

    def snapshot(self) -> Snapshot:
        """What `restored` needs."""
        state = self.spectrum.snapshot()
        state.facts |= {"trouble": self.trouble, "log_weight": self.log_weight}
        state.facts |= {"rtol": self.rtol, "others": len(self.others)}
        state.shared["nonlinearity"] = self.nonlinearity
        state.spread["centre"] = as_block(self.gaussian.centre)
        self.shear.write_to(state)
        if (linearised := self.linearised) is not None and linearised.data.inferred:
            state.shared["level_scores"] = linearised.levels.scores
            state.shared |= {"prediction": linearised.prediction, "jacobian": linearised.jacobian}
        for index, other in enumerate(self.others, 1):
            state.add(f"mode-{index}", other.snapshot())
        return state

    @classmethod
    def restored(cls, target: Target, state: Snapshot) -> "Setup":
        """The set-up that gave this snapshot."""
        arrays, data, linearised, facts = state.arrays(), target.data, None, state.facts
        centre = target.layout.vector(arrays["centre"][0])
        metric = Spectrum.restored(target.layout, state).metric
        if "level_scores" in arrays:
            levels = data.levels(arrays["level_scores"])
            linearised = Linearised(data, levels, metric, arrays["prediction"], arrays["jacobian"])
        others = (state.part(f"mode-{index + 1}") for index in range(facts.get("others", 0)))
        return cls(
            Gaussian(centre, metric),
            arrays["readings"],
            Shear.restored(target.layout, centre, state),
            linearised,
            facts["missed"],
            facts["trouble"],
            facts.get("log_weight", 0.0),
            arrays.get("nonlinearity", np.zeros(1)),
            facts.get("rtol", 0.0),
            tuple(cls.restored(target, other) for other in others),
        )

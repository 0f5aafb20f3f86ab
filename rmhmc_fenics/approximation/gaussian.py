"""The local Gaussian: the Laplace approximation at one mode, over z and the hyperparameters."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.approximation.marginal import (
    LinearisedSet,
    Rescaling,
    headroom,
    linearised_sets,
    score_moments,
)
from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.approximation.shear import Shear
from rmhmc_fenics.core.layout import Block, as_block
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point, Target


@dataclass(frozen=True)
class LocalGaussian:
    """A Gaussian whose precision is a metric, for the variables before a shear. Collective.

    The hyperparameters' scores are independent Gaussians. Given them, z is the Gaussian of `centre`
    and `metric`, taken through `rescaling`.

    Attributes:
        scores: The hyperparameters' scores, at which the centre and the metric were found.
        score_means, score_spreads: The moments of their marginal.
        sets: The sets of readings, linearised at the centre, where the model gives `prediction`.
        headroom: How many times larger the eigenvalues are at a plausible lower noise.
        log_weight: The logarithm of its mode's mass, up to a constant that all modes share.
        rtol: The tolerance of solves near this mode that only shape proposals.
        trouble: Why the search for the centre failed, if it did.
        nonlinearity: The result of `nonlinearity_left`, if it was measured.
        lifted: The combinations of readings that `without_leading` has taken out of the metric.
    """

    centre: PETSc.Vec
    metric: Metric
    scores: np.ndarray
    score_means: np.ndarray
    score_spreads: np.ndarray
    rescaling: Rescaling
    shear: Shear
    sets: tuple[LinearisedSet, ...] = ()
    prediction: np.ndarray | None = None
    headroom: float = 1.0
    log_weight: float = 0.0
    rtol: float = 0.0
    trouble: str = ""
    nonlinearity: np.ndarray = field(default_factory=lambda: np.zeros(1))
    lifted: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, centre: PETSc.Vec, metric: Metric, scores: np.ndarray) -> "LocalGaussian":
        """Return the plain Gaussian, which no hyperparameter changes."""
        maps = Rescaling(centre.array_r, metric), Shear.none(metric.layout)
        return cls(centre, metric, scores, scores, np.ones_like(scores), *maps)

    @classmethod
    def prior(cls, target: Target) -> "LocalGaussian":
        """Return the prior of z, at a target's scores."""
        return cls.of(target.layout.vector(), Metric.identity(target.layout), target.scores)

    @classmethod
    def at(
        cls, point: Point, metric: Metric, jacobian: np.ndarray | None = None
    ) -> "LocalGaussian":
        """Return the Laplace approximation at the MAP point, given the metric there.

        `jacobian` is J applied to the metric's vectors, if a stored run has it.
        """
        target, residual = point.target, point.residual
        if jacobian is None:
            if len(metric.readings) == len(metric.values):
                jacobian = np.sqrt(metric.values)[:, None] * metric.readings
            else:
                jacobian = point.push(metric.vectors)
            # This is what a last Gauss-Newton step would leave, had the search stopped short. Along
            # a precise direction, a hundredth of a deviation would pass for a vast prior term.
            slopes = metric.components(point.gradient().array_r)
            residual = residual - slopes / (1 + metric.values) @ jacobian
        sets = linearised_sets(point, metric, jacobian, residual)
        means, spreads = score_moments(point, sets)
        owners = {one.owner for one in target.hyperparameters}
        rescaled = {index: one for index, one in enumerate(sets) if index in owners}
        return replace(
            cls.of(point.position, metric, target.scores),
            score_means=means,
            score_spreads=spreads,
            rescaling=Rescaling(point.position.array_r, metric, rescaled),
            sets=tuple(sets),
            prediction=point.prediction,
            headroom=headroom(target, means, spreads),
        )

    def given(self, target: Target) -> "LocalGaussian":
        """Return the Gaussian of z at this target's hyperparameters."""
        if not self.rescaling.sets:
            return self
        return replace(self, rescaling=self.rescaling.to(target.widths))

    def without_leading(self, count: int) -> "LocalGaussian":
        """Return the Gaussian that is left when the leading directions get a moving metric.

        Its centre is the one at which the kick vanishes at the MAP point.
        """
        if not count:
            return self
        whole, place = self.metric, self.centre.array_r
        count = whole.whole_rank(min(count, len(whole.values)))
        leading, metric = whole.part(slice(count)), whole.part(slice(count, None))
        place = place - leading.components(place) @ leading.vectors
        sets = {index: one.within(metric) for index, one in self.rescaling.sets.items()}
        return replace(
            self,
            centre=whole.layout.vector(place),
            metric=metric,
            rescaling=Rescaling(place, metric, sets),
            lifted=leading.readings,
        )

    @cached_property
    def mean(self) -> PETSc.Vec:
        """The mean of z, after the rescaling."""
        moved = self.rescaling.apply(self.centre.array_r)
        return self.metric.layout.vector(moved) if self.rescaling.stages else self.centre

    def covariance(self, block: Block) -> Block:
        """Apply the covariance of z, which is the inverse of an integrator's mass matrix."""
        linear = self.rescaling.linear
        return linear(self.metric.power(-1.0, linear(block, transpose=True)))

    def velocity(self, stream: RandomStream) -> PETSc.Vec:
        """Draw a vector with that covariance."""
        normals = stream.block(self.metric.layout)
        return self.metric.layout.vector(self.rescaling.linear(self.metric.power(-0.5, normals))[0])

    def square(self, vector: PETSc.Vec) -> float:
        """Return a vector's squared length, in the Gaussian's deviations."""
        if self.rescaling.stages:
            vector = self.metric.layout.vector(self.rescaling.linear(vector.array_r, inverse=True))
        return self.metric.square(vector)

    def standardised(self, place: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """Return the standard normal numbers that stand for a place and a target's scores."""
        offset = self.given(target).rescaling.undo(place) - self.centre.array_r
        of_scores = (target.scores - self.score_means) / self.score_spreads
        return self.metric.power(0.5, offset[None])[0], of_scores

    def placed[T: Target](
        self, normals: np.ndarray, of_scores: np.ndarray, target: T
    ) -> tuple[np.ndarray, T]:
        """Undo `standardised`: return the place, and the target at the scores."""
        target = target.given(self.score_means + self.score_spreads * of_scores)
        (place,) = as_block(self.centre) + self.metric.power(-0.5, normals[None])
        return self.given(target).rescaling.apply(place), target

    def log_volume(self, target: Target) -> float:
        """Return the log determinant of `placed`, at a target's scores."""
        return self._own_log_volume + self.given(target).rescaling.log_determinant

    def log_density(self, place: np.ndarray, target: Target) -> float:
        """Return the log density, without the powers of 2π, which the prior has too."""
        metric, rescaling = self.metric, self.given(target).rescaling
        offset = rescaling.undo(place) - self.centre.array_r
        square = metric.layout.dot(offset, offset) + metric.values @ metric.components(offset) ** 2
        square += np.square((target.scores - self.score_means) / self.score_spreads).sum()
        return -float(square) / 2 - self._own_log_volume - rescaling.log_determinant

    @cached_property
    def _own_log_volume(self) -> float:
        return float(np.log(self.score_spreads).sum()) - self.metric.log_determinant() / 2

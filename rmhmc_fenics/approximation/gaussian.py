"""The local Gaussian: the Laplace approximation at one mode, over z and the hyperparameters."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.approximation.conditional import Conditionals, Rescaling
from rmhmc_fenics.approximation.marginal import Marginal, headroom, marginal_potential
from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.approximation.shear import Shear
from rmhmc_fenics.core.layout import Block, as_block
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import LinearProblem, Point, Target


@dataclass(frozen=True)
class LocalGaussian:
    """A Gaussian whose precision is a metric, for the variables before a shear. Collective.

    The hyperparameters' scores have the Gaussian `marginal`. Given them, z is the Gaussian of
    `centre` and `metric`, taken through `rescaling`.

    Attributes:
        scores: Those of the marginal's peak, at which `centre` and `metric` were found.
        jacobian, problem: J applied to the metric's vectors, and the problem linearised by it.
        conditionals: The Gaussians of that problem, if it has hyperparameters.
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
    marginal: Marginal
    shear: Shear
    rescaling: Rescaling = field(default_factory=Rescaling)
    jacobian: np.ndarray | None = None
    problem: LinearProblem | None = None
    conditionals: Conditionals | None = None
    headroom: float = 1.0
    log_weight: float = 0.0
    rtol: float = 0.0
    trouble: str = ""
    nonlinearity: np.ndarray = field(default_factory=lambda: np.zeros(1))
    lifted: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, centre: PETSc.Vec, metric: Metric, scores: np.ndarray) -> "LocalGaussian":
        """Return the plain Gaussian, which no hyperparameter changes."""
        marginal = Marginal(scores, np.eye(len(scores)))
        return cls(centre, metric, scores, marginal, Shear.none(metric.layout))

    @classmethod
    def prior(cls, target: Target) -> "LocalGaussian":
        """Return the prior of z, at a target's scores."""
        return cls.of(target.layout.vector(), Metric.identity(target.layout), target.scores)

    @classmethod
    def at(
        cls, point: Point, metric: Metric, jacobian: np.ndarray | None = None
    ) -> "LocalGaussian":
        """Return the Laplace approximation at the MAP point, given the metric there.

        `jacobian` is J applied to the metric's vectors, if a stored run has it. The result has no
        marginal of its own yet.
        """
        if jacobian is None and len(metric.readings) == len(metric.values):
            jacobian = np.sqrt(metric.values)[:, None] * metric.readings
        elif jacobian is None:
            jacobian = point.push(metric.vectors)
        target, problem = point.target, point.linearised(metric.vectors, jacobian)
        conditionals = Conditionals(problem, target) if problem and target.hyperparameters else None
        plain = cls.of(point.position, metric, target.scores)
        return replace(plain, jacobian=jacobian, problem=problem, conditionals=conditionals)

    def with_marginal(self, target: Target, marginal: Marginal | None = None) -> "LocalGaussian":
        """Return the Gaussian with this marginal, by default Laplace's at the target's scores."""
        if self.conditionals is None:
            return self
        if marginal is None:
            marginal = Marginal.at(marginal_potential(self.conditionals, target), target.scores)
        room = headroom(self.conditionals, marginal, target)
        return replace(self, marginal=marginal, headroom=room)

    def given(self, target: Target) -> "LocalGaussian":
        """Return the Gaussian of z at this target's hyperparameters, or raise a StepError.

        The result is kept while the target lives.
        """
        if self.conditionals is None:
            return self
        if target not in self._given:
            usual, found = self.conditionals.usual, self.conditionals.at(target)
            count, shear = len(self.lifted), self.shear
            if len(shear.tensor) and (basis := self.conditionals.shear_basis(shear)):
                shear = shear.carried(basis(target))
            rescaling = Rescaling(usual.without_leading(count), found.without_leading(count))
            lifted = found.leading_readings(count) if count else self.lifted
            self._given[target] = replace(self, shear=shear, rescaling=rescaling, lifted=lifted)
        return self._given[target]

    @cached_property
    def _given(self) -> "WeakKeyDictionary[Target, LocalGaussian]":
        return WeakKeyDictionary()

    def without_leading(self, count: int) -> "LocalGaussian":
        """Return the Gaussian that is left when the leading directions get a moving metric.

        Its centre is the one at which the kick vanishes at the MAP point.
        """
        if not count:
            return self
        whole, place = self.metric, self.centre.array_r
        count = whole.whole_rank(min(count, len(whole.values)))
        leading, metric = whole.part(slice(count)), whole.part(slice(count, None))
        centre = whole.layout.vector(place - leading.projected(place))
        return replace(self, centre=centre, metric=metric, lifted=leading.readings)

    @cached_property
    def mean(self) -> PETSc.Vec:
        """The mean of z, after the rescaling."""
        moved = self.rescaling.apply(self.centre.array_r)
        return self.metric.layout.vector(moved) if self.rescaling.after else self.centre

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
        if self.rescaling.after:
            vector = self.metric.layout.vector(self.rescaling.inverse().linear(vector.array_r))
        return self.metric.square(vector)

    def standardised(self, place: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """Return the standard normal numbers that stand for a place and a target's scores."""
        offset = self.given(target).rescaling.inverse().apply(place) - self.centre.array_r
        return self.metric.power(0.5, offset[None])[0], self.marginal.standardised(target.scores)

    def placed[T: Target](
        self, normals: np.ndarray, of_scores: np.ndarray, target: T
    ) -> tuple[np.ndarray, T]:
        """Undo `standardised`: return the place, and the target at the scores."""
        target = target.given(self.marginal.placed(of_scores))
        (place,) = as_block(self.centre) + self.metric.power(-0.5, normals[None])
        return self.given(target).rescaling.apply(place), target

    def log_volume(self, target: Target) -> float:
        """Return the log determinant of `placed`, at a target's scores."""
        return self._own_log_volume + self.given(target).rescaling.log_determinant

    def log_density(self, place: np.ndarray, target: Target) -> float:
        """Return the log density, without the powers of 2π, which the prior has too."""
        metric, rescaling = self.metric, self.given(target).rescaling
        offset = rescaling.inverse().apply(place) - self.centre.array_r
        square = metric.layout.dot(offset, offset) + metric.values @ metric.components(offset) ** 2
        square += np.square(self.marginal.standardised(target.scores)).sum()
        return -float(square) / 2 - self._own_log_volume - rescaling.log_determinant

    @cached_property
    def _own_log_volume(self) -> float:
        return self.marginal.log_volume - self.metric.log_determinant() / 2

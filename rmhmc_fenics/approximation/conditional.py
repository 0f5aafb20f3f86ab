"""The Gaussian of z at any hyperparameters, in the problem that is linearised at a MAP point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import blas, lapack

from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.approximation.shear import Shear
from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.core.target import LinearProblem, PriorMap, Target

_JITTER = 1e-14  # of a covariance's diagonal, so that rounding leaves it positive definite


@dataclass(frozen=True)
class Conditional:
    """The mean and the precision of z, with a function that applies J to the leading vectors."""

    mean: np.ndarray
    metric: Metric
    leading_images: Callable[[int], np.ndarray]

    def without_leading(self, count: int) -> "Conditional":
        """Return the Gaussian that the other combinations of readings would give alone."""
        if not count:
            return self
        mean = self.mean - self.metric.part(slice(count)).projected(self.mean)
        return replace(self, mean=mean, metric=self.metric.part(slice(count, None)))

    def leading_readings(self, count: int) -> np.ndarray:
        """Return the orthonormal combinations of readings that inform the leading vectors."""
        images = self.leading_images(count)
        return on_root(self.metric.layout.comm, lambda: np.linalg.qr(images.T).Q.T)


@dataclass(frozen=True)
class Whitened:
    """The linearised problem in x = E⁻¹δ, where EEᵀ is the prior's covariance of δ.

    Its potential is ½|x - prior_mean|² + ½xᵀ·fisher·x + slope·x + misfit.
    """

    root: np.ndarray | None
    prior_mean: np.ndarray
    fisher: np.ndarray
    slope: np.ndarray
    misfit: float

    @classmethod
    def of(cls, gram: np.ndarray, mean: np.ndarray, covariance: np.ndarray | None) -> "Whitened":
        """Whiten a `LinearProblem`'s Gram matrix and prior moments."""
        fisher, slope, root = gram[:-1, :-1], gram[-1, :-1], None
        if covariance is not None and len(mean):
            root = _cholesky(covariance, _JITTER * covariance.diagonal())
            fisher = blas.dtrmm(1.0, root, fisher, side=1, lower=1)
            fisher, slope = blas.dtrmm(1.0, root, fisher, lower=1, trans_a=1), slope @ root
            mean = blas.dtrsv(root, mean, lower=1)
        return cls(root, mean, fisher, slope, gram[-1, -1] / 2)

    def potential(self) -> float:
        """Return minus the log of the integral over x, up to a constant."""
        if not len(self.slope):
            return self.misfit
        root = _cholesky(self.fisher, 1.0)
        # The terms are summed at their minimum, where none is large and so none cancels.
        best = lapack.dpotrs(root, self.prior_mean - self.slope, lower=1)[0]
        step, pull = best - self.prior_mean, self.fisher @ best / 2 + self.slope
        return self.misfit + float(step @ step / 2 + pull @ best + np.log(root.diagonal()).sum())


class Conditionals:
    """The Gaussians of one linearised problem. All methods are collective, and solve no PDE.

    Attributes:
        usual: The Gaussian at the hyperparameters at which the problem was linearised.
    """

    def __init__(self, problem: LinearProblem, target: Target) -> None:
        self.problem, self._following = problem, target.following
        self._known: WeakKeyDictionary[Target, Conditional] = WeakKeyDictionary()
        self._shears: WeakKeyDictionary[Shear, Any] = WeakKeyDictionary()
        self.usual = self.at(target)

    def at(self, target: Target) -> Conditional:
        """Return the Gaussian at a target's hyperparameters. It is kept while the target lives."""
        if target not in self._known:
            self._known[target] = self._built(target)
        return self._known[target]

    def shear_basis(self, shear: Shear) -> Callable[[Target], PriorMap] | None:
        """Return the function that gives a shear's functionals, if the prior can change."""
        if shear not in self._shears:
            self._shears[shear] = self._following(shear.basis, shear.centre[0])
        return self._shears[shear]

    def potential(self, target: Target) -> float:
        """Return minus the log of the integral over z of exp(-½|z|² - ½|f|²)."""
        return self._whitened(target).potential()

    def information(self, target: Target) -> np.ndarray:
        """Return roughly what each of the metric's eigenvalues has become at this target."""
        return self._whitened(target).fisher.diagonal()

    def _whitened(self, target: Target) -> Whitened:
        return Whitened.of(self.problem.gram(target), *self.problem.prior_moments(target))

    def _built(self, target: Target) -> Conditional:
        prior, images = self.problem.prior_map(target), self.problem.images(target)
        own = Whitened.of(self.problem.gram(target), prior.offsets, prior.covariance)
        if not np.isfinite(own.fisher).all():
            raise StepError("The metric is not finite.", Failure.OVERFLOW)
        values, vectors = on_root(target.layout.comm, lambda: np.linalg.eigh(own.fisher))
        values, turn = np.maximum(values[::-1], 0.0), np.ascontiguousarray(vectors.T[::-1])
        shift = turn @ (own.prior_mean - own.slope) / (1 + values) - turn @ own.prior_mean
        rotation, root = turn, own.root
        if root is not None:
            rotation = blas.dtrsm(1.0, root, turn.T, lower=1, trans_a=1).T

        def leading_images(count: int) -> np.ndarray:
            return (turn[:count] if root is None else turn[:count] @ root.T) @ images()[:-1]

        metric = Metric(target.layout, values, prior.rows, rotation=rotation)
        return Conditional(shift @ rotation @ prior.rows, metric, leading_images)


@dataclass(frozen=True)
class Rescaling:
    """The affine map T that takes one Gaussian to another. Without them it is the identity.

    In a linear problem it carries the posterior of z from one value of the hyperparameters to
    another. Elsewhere it only shapes proposals. All methods are collective.
    """

    before: Conditional | None = None
    after: Conditional | None = None

    @property
    def log_determinant(self) -> float:
        """The logarithm of the factor by which T changes volumes."""
        if not (self.before and self.after):
            return 0.0
        return (self.before.metric.log_determinant() - self.after.metric.log_determinant()) / 2

    def apply(self, point: np.ndarray) -> np.ndarray:
        """Apply T."""
        if not (self.before and self.after):
            return point
        return self.linear(point - self.before.mean) + self.after.mean

    def inverse(self) -> "Rescaling":
        """Return T⁻¹."""
        return Rescaling(self.after, self.before)

    def linear(self, rows: np.ndarray, *, transpose: bool = False) -> Block:
        """Apply T's linear part to a vector, or to rows."""
        if not (self.before and self.after):
            return rows
        block, stages = np.atleast_2d(rows), ((self.before, 0.5), (self.after, -0.5))
        for gaussian, exponent in stages[:: -1 if transpose else 1]:
            block = gaussian.metric.power(exponent, block)
        return block.reshape(rows.shape)


def _cholesky(matrix: np.ndarray, on_diagonal: np.ndarray | float) -> np.ndarray:
    shifted = np.array(matrix, order="F")
    np.einsum("ii->i", shifted)[:] += on_diagonal
    root, failed = lapack.dpotrf(shifted, lower=1, overwrite_a=1)
    if failed:
        raise StepError("The linearised problem cannot be factored.", Failure.OVERFLOW)
    return root

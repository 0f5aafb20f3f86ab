"""The target: all that searches and samplers know of a problem.

The unknown z and the hyperparameters' scores θ have standard normal priors. Given θ, the posterior
of z is exp(-½|z|² - ½|f(z)|²), where f is the scaled residual of K readings. J is its Jacobian, and
I + JᵀJ is the Fisher metric. Every method is collective, and any may raise a StepError.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.fidelity import Fidelity
from rmhmc_fenics.core.guide import Guide
from rmhmc_fenics.core.hyperparameters import Hyperparameters
from rmhmc_fenics.core.layout import Block, Layout
from rmhmc_fenics.core.maps import Adjoints, LocalMap
from rmhmc_fenics.core.misfit import Misfit


class Target(ABC):
    """The posterior of z at given scores and a given fidelity. It never changes.

    Attributes:
        layout: How z is split over the ranks.
        widths: For each set of readings, the geometric mean of its errors' deviations along their
            principal axes, up to a constant factor.
        hyperparameter_potential: What θ adds to the potential: ½|θ|², and the logarithm of the
            noise's normalisation.
        solve_cost: The cost of a solve with a factored operator, as a share of that of `at`. It
            comes from a fixed model, and not from a clock.
        is_large: Whether its solves are so dear, or z so long, that a set-up must be frugal.
        sharpest_edge: The least width of a level set's edges, or infinity.
        before_solve: It is called before each solve or block of solves, and may stop the work.
        guide: It gives the readings in the PDEs' place, except where it fails.
        cheap_pdes: The guides that need no fitting.
        least_cost: What a point would cost if its readings were free, as a share of an exact one.
        python_cost: The same if the unknowns were few, which leaves only what Python takes.
    """

    layout: Layout
    hyperparameters: Hyperparameters
    scores: np.ndarray
    fidelity: Fidelity
    widths: np.ndarray
    hyperparameter_potential: float
    solve_cost: float
    is_large: bool
    sharpest_edge: float
    before_solve: Callable[[], None]
    guide: Guide | None
    cheap_pdes: Sequence[Guide]
    least_cost: float
    python_cost: float

    @property
    @abstractmethod
    def evaluations(self) -> int:
        """The number of positions at which the PDEs or a guide have been solved so far."""

    @abstractmethod
    def at(self, position: PETSc.Vec, solved: "Point | None" = None) -> "Point":
        """Evaluate the target at z. The result is a function of the position alone.

        The PDEs' solution in `solved` is used if it is the one needed, or a more accurate one.
        """

    @abstractmethod
    def given(self, scores: np.ndarray) -> Self:
        """Return the target at other scores of the hyperparameters."""

    @abstractmethod
    def with_fidelity(self, fidelity: Fidelity) -> Self:
        """Return the target at another fidelity."""

    @abstractmethod
    def guided(self, guide: Guide | None) -> Self:
        """Return the target whose readings are a guide's, or with None the exact one."""

    def following(self, rows: Block, centre: np.ndarray) -> "Callable[[Any], PriorMap] | None":
        """Return what the functionals rows·(z - centre) of the unknowns become at other targets.

        The result is None if no hyperparameter changes them.
        """
        return None

    @abstractmethod
    def loose_rtol(self, point: "Point") -> float:
        """Return a tolerance at which f and J are good to a small part of the noise near a point.

        It is 0 if loose solves would save nothing. Otherwise finding it takes about two gradients.
        """

    def loosened(self, rtol: float) -> Self:
        """Return the target whose solves stop at this relative error."""
        is_same = rtol == self.fidelity.rtol
        return self if is_same else self.with_fidelity(replace(self.fidelity, rtol=rtol))


@dataclass(frozen=True)
class SetFit:
    """How one set of readings is fitted at a point.

    Attributes:
        size: The root mean square of its whitened errors.
        power: Its misfit falls as this power of the noise's level: 2, or less for heavy tails.
        is_inferred: Whether its noise has hyperparameters.
    """

    size: float
    power: float = 2.0
    has_heavy_tails: bool = False
    is_inferred: bool = False


class PriorMap(NamedTuple):
    """Some functionals of the unknowns, as offsets + rows·z. A covariance of None is I."""

    rows: Block
    offsets: np.ndarray
    covariance: np.ndarray | None


class LinearProblem(ABC):
    """A target whose model has been linearised, at any hyperparameters and with no PDE solve.

    The residual is f₀ + Wᵀδ, where δ = d + Rz is a short vector of the unknowns' changes. The noise
    decides f₀ and W, and the priors decide d and R.
    """

    @abstractmethod
    def images(self, target: Any) -> Callable[[], np.ndarray]:
        """Return a function that computes the rows of W, followed by f₀."""

    @abstractmethod
    def gram(self, target: Any) -> np.ndarray:
        """Return the inner products of those rows."""

    @abstractmethod
    def prior_map(self, target: Any) -> PriorMap:
        """Return R, d and RRᵀ."""

    @abstractmethod
    def prior_moments(self, target: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """Return d and RRᵀ quickly, and perhaps less accurately."""


class Point(ABC):
    """A target evaluated at one position. Its derivatives have that target's fidelity.

    Attributes:
        prediction: The K readings without noise.
        residual: The values of f: one for each reading, and then one for each sensor with a gain.
        potential: ½|z|² + ½|f|², of which the first term is `prior_term`.
        is_exact: Whether the readings are the PDEs' own, as they are too where a guide has failed.
    """

    is_exact: bool

    def __init__(
        self, target: Target, position: PETSc.Vec, residual: LocalMap, prediction: np.ndarray
    ) -> None:
        self.target, self.position, self.prediction = target, position, prediction
        self._map, self._rtol, self.residual = residual, target.fidelity.rtol, residual.value
        self.misfit, self.prior_term = Misfit(residual, self._rtol), position.dot(position) / 2
        self.potential = self.misfit.value + self.prior_term

    @property
    def joint_potential(self) -> float:
        """Minus the log posterior of z and θ together, up to a constant."""
        return self.potential + self.target.hyperparameter_potential

    def on(self, target: Target) -> "Point":
        """Evaluate another target at this position, without a PDE solve where that is possible."""
        return self if target is self.target else target.at(self.position, self)

    def loosened(self, rtol: float) -> "Point":
        """Return the point whose derivatives are solved to this relative error."""
        return self.on(self.target.loosened(rtol))

    @cached_property
    def _gradient(self) -> PETSc.Vec:
        return self.target.layout.vector(self.misfit.gradient() + self.position.array_r)

    def gradient(self) -> PETSc.Vec:
        """Return the potential's gradient, which is computed once and must not be changed."""
        return self._gradient

    def push(self, directions: Block) -> np.ndarray:
        """Return Ja for each row a."""
        self.target.before_solve()
        return self._map.push(directions, self._rtol).images

    def pull(self, weights: np.ndarray) -> Adjoints:
        """Return the adjoints of the combination yⱼ·f for each row yⱼ. Its Hessian is Hⱼ."""
        self.target.before_solve()
        return self._map.pull(weights, self._rtol)

    def curvature(self, adjoints: Adjoints, directions: Block, weights: np.ndarray) -> np.ndarray:
        """Return Σⱼ Hⱼaⱼ + Jᵀ·weights, where aⱼ is row j of `directions`."""
        tangents = self._map.push(directions, self._rtol)
        return self._map.curvature(adjoints, tangents, weights, self._rtol)

    def second_derivatives(
        self, adjoints: Adjoints, directions: Block
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return Jaₖ for each row aₖ, and the array whose entry [j, k, l] is aₖᵀHⱼaₗ."""
        tangents = self._map.push(directions, self._rtol)
        return tangents.images, self._map.second_derivatives(adjoints, tangents)

    def images(self, changes: np.ndarray) -> np.ndarray:
        """Return how f changes with each row of changes of the prediction, to first order."""
        return changes

    def changes(self, images: np.ndarray) -> np.ndarray:
        """Undo `images`."""
        return images

    @abstractmethod
    def fits(self) -> list[SetFit]:
        """Describe how each set of readings is fitted here."""

    def linearised(self, vectors: Block, jacobian: np.ndarray) -> LinearProblem | None:
        """Return the problem linearised here, given J's image of each of some orthonormal rows."""
        return None

    @abstractmethod
    def watched(self) -> np.ndarray:
        """Return a few values of the unknowns that z stands for, by which mixing is judged."""

    @abstractmethod
    def likely_trouble(self) -> str:
        """Say what a user should look at, if a search that started here has failed."""

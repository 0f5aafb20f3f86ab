"""The misfit at one value of the unknowns, and its derivatives by adjoints (the paper's §3)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.loose import allowed_rtol
from rmhmc_fenics.core.maps import Tangents
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.predictions import Predictions
from rmhmc_fenics.model.readings.data import Levels, Residual


@dataclass(frozen=True)
class Adjoints:
    """Rows y of K weights, and each experiment's adjoints of each y·f."""

    weights: np.ndarray
    states: Any


class Misfit:
    """½|f(u)|², with f the residual of the K readings at given noise levels, and J its Jacobian.

    All methods are collective. Solve counts are per experiment.
    """

    def __init__(
        self,
        model: ForwardMap,
        u: np.ndarray,
        levels: Levels,
        solutions: Predictions | None = None,
    ) -> None:
        self._model, self.u = model, u
        self.solutions = solutions or model.at(u)
        self.prediction = self.solutions.value
        self.levels, self.residual = levels, Residual(model.data, self.prediction, levels)
        self.value = self.residual.misfit

    @cached_property
    def _adjoints(self) -> Adjoints:
        return self.adjoints(self.residual.values[None], True)

    def gradient(self) -> np.ndarray:
        """Jᵀf. One solve."""
        return self.gradients(self._adjoints)[0]

    def tangents(self, directions: Block) -> Tangents:
        """Each experiment's along each direction. One solve each."""
        return self.solutions.push(directions, allowed_rtol())

    def observe(self, tangents: Tangents) -> np.ndarray:
        """Ja for each direction a, given its tangents."""
        return self.residual.push(self._changes(tangents))

    def adjoints(self, weights: np.ndarray, once: bool = False) -> Adjoints:
        """Those of y·f for each row y. One solve each."""
        pulled = self.residual.pull(weights)
        return Adjoints(weights, self.solutions.pull(pulled, allowed_rtol(), once))

    def gradients(self, adjoints: Adjoints) -> Block:
        """Jᵀy for each row y, given its adjoints."""
        return adjoints.states.gradients()

    def curvature(self, adjoints: Adjoints, tangents: Tangents, weights: np.ndarray) -> np.ndarray:
        """Σⱼ Hⱼaⱼ + Jᵀ·weights, where Hⱼ is the Hessian of yⱼ·f. One solve for the whole sum.

        Args:
            adjoints: Those of the yⱼ.
            tangents: Those of the aⱼ.
            weights: K numbers.
        """
        weights = self.residual.pull(weights)
        if not self.residual.is_linear:
            weights += self.residual.curvature(adjoints.weights, self._changes(tangents)).sum(0)
        return self.solutions.curvature(adjoints.states, tangents, weights, allowed_rtol())

    def fisher(self, directions: Block) -> Block:
        """JᵀJa for each row. Two solves each."""
        return self.gradients(self.adjoints(self.observe(self.tangents(directions))))

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        """The full Hessian's action. Two solves, after the gradient's."""
        tangents = self.tangents(direction[None])
        return self.curvature(self._adjoints, tangents, self.observe(tangents)[0])

    def fisher_derivative(self, a: np.ndarray, c: np.ndarray) -> np.ndarray:
        """The derivative of JᵀJa as u varies along c. Five solves."""
        along_a, along_c = self.tangents(a[None]), self.tangents(c[None])
        second = self.residual.push(self.solutions.second(along_a, along_c))
        if not self.residual.is_linear:
            second += self.residual.second(self._changes(along_a)[0], self._changes(along_c)[0])
        return self.curvature(self.adjoints(self.observe(along_a)), along_c, second)

    def expansion(self, directions: Block) -> tuple[np.ndarray, np.ndarray]:
        """f's first (K×n) and second (K×n×n) derivatives along n directions. n + K solves."""
        tangents = self.tangents(directions)
        second, changes = (
            self._second(self.adjoints(np.eye(len(self.prediction))), tangents),
            self._changes(tangents),
        )
        if not self.residual.is_linear:
            second += self.residual.second(changes[:, None], changes).T
        return self.residual.push(changes).T, second

    def second_derivatives(self, adjoints: Adjoints, directions: Block) -> np.ndarray:
        """aₖᵀHⱼaₗ in the terms of `curvature`, for a few yⱼ and many a. One solve for each a."""
        tangents = self.tangents(directions)
        second = self._second(adjoints, tangents)
        if not self.residual.is_linear:
            changes = self._changes(tangents)
            second += [self.residual.curvature(y, changes) @ changes.T for y in adjoints.weights]
        return second

    def _second(self, adjoints: Adjoints, tangents: Tangents) -> np.ndarray:
        return self.solutions.second_derivatives(adjoints.states, tangents)

    def _changes(self, tangents: Tangents) -> np.ndarray:
        return tangents.images

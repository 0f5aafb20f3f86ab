"""The misfit at one value of the unknowns, and its derivatives by adjoints (the paper's §3)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.model.data import Residual
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.solution import Solution

type States = list[Block]
"""A block of vectors in the state space of each experiment."""


@dataclass(frozen=True)
class Adjoints:
    """Rows y of K weights, and the adjoint states of each y·f."""

    weights: np.ndarray
    states: States


class Misfit:
    """½|f(u)|², with f the residual of the K readings at given noise levels, and J its Jacobian.

    All methods are collective. Solve counts are per experiment.
    """

    def __init__(
        self,
        model: ForwardMap,
        u: np.ndarray,
        levels: np.ndarray,
        solutions: Sequence[Solution] | None = None,
    ) -> None:
        self._model = model
        self.u = u
        self.solutions = solutions or model.solve(u)
        self._pairs = list(zip(model.experiments, self.solutions, strict=True))
        (self.prediction,) = model.read([solution.w[None] for solution in self.solutions])
        self.residual = Residual(model.data, self.prediction, levels)
        self.value = self.residual.misfit

    @cached_property
    def _adjoints(self) -> Adjoints:
        return self.adjoints(self.residual.values[None])

    def gradient(self) -> np.ndarray:
        """Jᵀf. One solve."""
        pairs = zip(self.solutions, self._adjoints.states, strict=True)
        return self._joined(solution.gradient(adjoint) for solution, (adjoint,) in pairs)

    def tangents(self, directions: Block) -> States:
        """The states' derivatives along each direction. One solve each."""
        return [solution.tangents(directions[:, one.entries]) for one, solution in self._pairs]

    def observe(self, tangents: States) -> np.ndarray:
        """Ja for each direction a, given its tangents."""
        return self.residual.push(self._model.read(tangents))

    def adjoints(self, weights: np.ndarray) -> Adjoints:
        """The adjoint states of y·f for each row y. One solve each."""
        pulled, states = self.residual.pull(weights), []
        for experiment, solution in self._pairs:
            sources = (experiment.spreads @ pulled.T).T
            if len(self.solutions) == 1:
                sources = solution.adjoint_solve(sources)
            elif (needed := pulled[:, experiment.rows].any(axis=1)).any():
                # The other rows read nothing of this experiment, and stay zero.
                sources[needed] = solution.adjoint_solve(sources[needed])
            states.append(sources)
        return Adjoints(weights, states)

    def gradients(self, adjoints: Adjoints) -> Block:
        """Jᵀy for each row y, given its adjoints."""
        pairs = zip(self.solutions, adjoints.states, strict=True)
        return self._joined(solution.gradients(block) for solution, block in pairs)

    def curvature(
        self, adjoints: Adjoints, directions: Block, tangents: States, weights: np.ndarray
    ) -> np.ndarray:
        """Σⱼ Hⱼaⱼ + Jᵀ·weights, where Hⱼ is the Hessian of yⱼ·f. One solve for the whole sum.

        Args:
            adjoints: Those of the yⱼ.
            directions: The aⱼ.
            tangents: Those of the aⱼ.
            weights: K numbers.
        """
        weights, parts = self.residual.pull(weights), []
        if not self.residual.is_linear:
            weights += self.residual.curvature(adjoints.weights, self._model.read(tangents)).sum(0)
        for index, (experiment, solution) in enumerate(self._pairs):
            responses = directions[:, experiment.entries], tangents[index]
            source, part = solution.varied(adjoints.states[index], responses)
            source += experiment.spreads @ weights
            parts.append(part + solution.gradients(solution.adjoint_solve(source[None]))[0])
        return self._joined(parts)

    def fisher(self, directions: Block) -> Block:
        """JᵀJa for each row. Two solves each."""
        return self.gradients(self.adjoints(self.observe(self.tangents(directions))))

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        """The full Hessian's action. Two solves, after the gradient's."""
        tangents = self.tangents(direction[None])
        return self.curvature(self._adjoints, direction[None], tangents, self.observe(tangents)[0])

    def fisher_derivative(self, a: np.ndarray, c: np.ndarray) -> np.ndarray:
        """The derivative of JᵀJa as u varies along c. Five solves."""
        tangents, states = self.tangents(np.array([a, c])), []
        for (one, solution), (along_a, along_c) in zip(self._pairs, tangents, strict=True):
            responses = (a[one.entries], along_a), [(c[one.entries], along_c)]
            states.append(solution.forward_solve(solution.second_order_sources(*responses)))
        (second,) = self.observe(states)
        if not self.residual.is_linear:
            second += self.residual.second(*self._model.read(tangents))
        adjoints = self.adjoints(self.observe(tangents)[:1])
        return self.curvature(adjoints, c[None], [block[1:] for block in tangents], second)

    def expansion(self, directions: Block) -> tuple[np.ndarray, np.ndarray]:
        """f's first (K×n) and second (K×n×n) derivatives along n directions. n + K solves."""
        size, count = len(directions), len(self.prediction)
        tangents, adjoints = self.tangents(directions), self.adjoints(np.eye(count)).states
        second = np.zeros((count, size, size))
        for (one, solution), along, adjoint in zip(self._pairs, tangents, adjoints, strict=True):
            responses = list(zip(directions[:, one.entries], along, strict=True))
            for i, response in enumerate(responses):
                sources = solution.second_order_sources(response, responses[i:])
                second[:, i, i:] += adjoint @ sources.T
                second[:, i:, i] = second[:, i, i:]
        second, changes = total(self._model.comm, second), self._model.read(tangents)
        if not self.residual.is_linear:
            second += self.residual.second(changes[:, None], changes).T
        return self.residual.push(changes).T, second

    def second_derivatives(self, adjoints: Adjoints, directions: Block) -> np.ndarray:
        """aₖᵀHⱼaₗ in the terms of `curvature`, for a few yⱼ and many a. One solve for each a."""
        tangents = self.tangents(directions)
        first, *others = (
            solution.second_derivatives(block, (directions[:, one.entries], along))
            for (one, solution), block, along in zip(
                self._pairs, adjoints.states, tangents, strict=True
            )
        )
        second = total(self._model.comm, sum(others, first))
        if not self.residual.is_linear:
            changes = self._model.read(tangents)
            second += [self.residual.curvature(y, changes) @ changes.T for y in adjoints.weights]
        return second

    def _joined(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        """The sum of vectors or blocks in each experiment's own unknowns."""
        parts = list(parts)
        result = np.zeros((*parts[0].shape[:-1], len(self.u)))
        for experiment, part in zip(self._model.experiments, parts, strict=True):
            result[..., experiment.entries] += part
        return result

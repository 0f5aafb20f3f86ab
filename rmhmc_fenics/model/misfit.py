"""The misfit at one parameter, and its derivatives by adjoints (the paper's section 3)."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from rmhmc_fenics.core.errors import Failure, SolveError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.model.forward_map import ForwardMap

type States = list[Block]
"""A block of vectors in the state space of each experiment."""


class Misfit:
    """½|f(u)|², where f is the noise-scaled residual of the K readings and J its Jacobian.

    All methods are collective. Solve counts are per experiment.
    """

    def __init__(
        self, model: ForwardMap, u: np.ndarray, starts: Sequence[np.ndarray] | None = None
    ) -> None:
        self._model = model
        self.u = u
        self.solutions = model.solve(u, starts)
        (self.prediction,) = self._read([solution.w[None] for solution in self.solutions])
        self.residual = model.data.whiten(self.prediction - model.data.values)
        self.value = float(self.residual @ self.residual) / 2
        if not math.isfinite(self.value):
            raise SolveError("The misfit is not finite.", Failure.OVERFLOW)

    @cached_property
    def _adjoints(self) -> States:
        return self.adjoints(self.residual[None])

    def gradient(self) -> np.ndarray:
        """Jᵀf. One solve."""
        pairs = zip(self.solutions, self._adjoints, strict=True)
        return _sum(solution.gradient(adjoint) for solution, (adjoint,) in pairs)

    def tangents(self, directions: Block) -> States:
        """The states' derivatives along each direction. One solve each."""
        return [solution.tangents(directions) for solution in self.solutions]

    def observe(self, tangents: States) -> np.ndarray:
        """Ja for each direction a, given its tangents."""
        return self._model.data.whiten(self._read(tangents))

    def adjoints(self, weights: np.ndarray) -> States:
        """The adjoint states of y·f for each row y. One solve each."""
        weights = self._model.data.whiten_transpose(weights)
        adjoints = []
        for experiment, solution in zip(self._model.experiments, self.solutions, strict=True):
            sources = (experiment.spreads @ weights.T).T
            if len(self.solutions) == 1:
                sources = solution.adjoint_solve(sources)
            elif (needed := weights[:, experiment.rows].any(axis=1)).any():
                # The other rows read nothing of this experiment, and stay zero.
                sources[needed] = solution.adjoint_solve(sources[needed])
            adjoints.append(sources)
        return adjoints

    def gradients(self, adjoints: States) -> Block:
        """Jᵀy for each row y, given its adjoints."""
        return _sum(s.gradients(block) for s, block in zip(self.solutions, adjoints, strict=True))

    def curvature(
        self, adjoints: States, directions: Block, tangents: States, weights: np.ndarray
    ) -> np.ndarray:
        """Σⱼ Hⱼaⱼ + Jᵀ·weights, where Hⱼ is the Hessian of yⱼ·f. One solve for the whole sum.

        Args:
            adjoints: Those of the yⱼ.
            directions: The aⱼ.
            tangents: Those of the aⱼ.
            weights: K numbers.
        """
        weights = self._model.data.whiten_transpose(weights)
        result = np.zeros_like(self.u)
        for index, solution in enumerate(self.solutions):
            source = self._model.experiments[index].spreads @ weights
            responses = zip(directions, tangents[index], strict=True)
            for adjoint, response in zip(adjoints[index], responses, strict=True):
                on_state, on_parameter = solution.varied(adjoint, response)
                source += on_state
                result += on_parameter
            result += solution.gradients(solution.adjoint_solve(source[None]))[0]
        return result

    def fisher(self, directions: Block) -> Block:
        """JᵀJa for each row. Two solves each."""
        return self.gradients(self.adjoints(self.observe(self.tangents(directions))))

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        """The full Hessian's action. Two solves, after the gradient's."""
        tangents = self.tangents(direction[None])
        return self.curvature(self._adjoints, direction[None], tangents, self.observe(tangents)[0])

    def fisher_derivative(self, a: np.ndarray, c: np.ndarray) -> np.ndarray:
        """The derivative of JᵀJa as u varies along c. Five solves."""
        tangents = self.tangents(np.array([a, c]))
        second = [
            solution.forward_solve(solution.second_order_sources((a, along_a), [(c, along_c)]))
            for solution, (along_a, along_c) in zip(self.solutions, tangents, strict=True)
        ]
        adjoints = self.adjoints(self.observe(tangents)[:1])
        along_c = [block[1:] for block in tangents]
        return self.curvature(adjoints, c[None], along_c, self.observe(second)[0])

    def expansion(self, directions: Block) -> tuple[np.ndarray, np.ndarray]:
        """f's first (K×n) and second (K×n×n) derivatives along n directions. n + K solves."""
        size, count = len(directions), len(self.residual)
        tangents, adjoints = self.tangents(directions), self.adjoints(np.eye(count))
        second = np.zeros((count, size, size))
        for solution, along, adjoint in zip(self.solutions, tangents, adjoints, strict=True):
            responses = list(zip(directions, along, strict=True))
            for i, response in enumerate(responses):
                sources = solution.second_order_sources(response, responses[i:])
                second[:, i, i:] += adjoint @ sources.T
                second[:, i:, i] = second[:, i, i:]
        return self.observe(tangents).T, total(self._model.comm, second)

    def second_derivatives(self, adjoints: States, directions: Block) -> np.ndarray:
        """aₖᵀHⱼaₗ in the terms of `curvature`, for a few yⱼ and many a. One solve for each a."""
        parts = zip(self.solutions, adjoints, self.tangents(directions), strict=True)
        shares = (s.second_derivatives(block, (directions, along)) for s, block, along in parts)
        return total(self._model.comm, _sum(shares))

    def _read(self, states: States) -> np.ndarray:
        pairs = zip(self._model.experiments, states, strict=True)
        return total(self._model.comm, _sum(e.reads @ block.T for e, block in pairs).T)


def _sum(arrays: Iterable[np.ndarray]) -> np.ndarray:
    first, *others = arrays
    return sum(others, first)

"""What earlier CG solves have shown of a Hessian, as a preconditioner for the next one."""

import numpy as np

from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.core.layout import Block, Layout

_MOST_DIRECTIONS = 200  # each holds two vectors; more save CG steps, but cost memory


class Preconditioner:
    """Limited-memory BFGS, a block of conjugate directions at a time (Morales and Nocedal 2000)."""

    def __init__(self, layout: Layout, known: Metric | None = None) -> None:
        self.layout = layout
        self._blocks: list[tuple[Block, Block]] = []
        if known is not None:
            roots = np.sqrt(1 + known.values)[:, None]
            self.learn(known.vectors / roots, known.vectors * roots)

    def learn(self, directions: Block, images: Block) -> None:
        """Add directions that are orthonormal in a Hessian, with its action on each."""
        if sum(len(known) for known, _ in self._blocks) < _MOST_DIRECTIONS:
            self._blocks.append((directions.copy(), images.copy()))

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Apply the estimate of the inverse Hessian, which is positive definite."""
        amounts = []
        for directions, images in reversed(self._blocks):
            amounts.append(self.layout.inner(vector, directions))
            vector = vector - amounts[-1] @ images
        for directions, images in self._blocks:
            vector = vector + (amounts.pop() - self.layout.inner(vector, images)) @ directions
        return vector

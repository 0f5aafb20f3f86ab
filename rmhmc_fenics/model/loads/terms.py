"""The derivatives of the residuals of all solved loads together.

They are those of `Derivatives`, with an axis for the load ahead of that of the state.
"""

from typing import Protocol

import numpy as np

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.model.weak_form.derivatives import Response


class Terms(Protocol):
    """Some terms of the residuals, at one u and its states. All methods are collective."""

    def sources(self, directions: Block) -> np.ndarray:
        """(∂R/∂u) a, by direction and load."""

    def gradient(self, adjoints: Block) -> np.ndarray:
        """Σ (∂R/∂u)ᵀ λ over the loads."""

    def gradients(self, adjoints: np.ndarray) -> Block:
        """The same for several rows of adjoints."""

    def jacobian(self, adjoints: Block) -> np.ndarray:
        """(∂R/∂u)ᵀ λ, for each load with each of these λ."""

    def varied(
        self, adjoints: np.ndarray, directions: Block, tangents: np.ndarray
    ) -> tuple[Block, np.ndarray]:
        """How each load's (∂R/∂w)ᵀ λ, and `gradient`, change along responses, summed over those."""

    def second_order_sources(self, first: Response, second: Response) -> Block:
        """R's second derivative along two responses."""

    def second_derivatives(
        self, adjoints: np.ndarray, directions: Block, tangents: np.ndarray
    ) -> np.ndarray:
        """This rank's share of Σ λ·R″ along each pair of responses, for each row of adjoints."""

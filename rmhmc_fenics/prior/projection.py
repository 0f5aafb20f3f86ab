"""What a field's prior says of a few linear functionals of the field, at any hyperparameters."""

import math
from collections.abc import Mapping

import numpy as np

from rmhmc_fenics.core.hyperparameters import CORRELATION_LENGTH, MEAN
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.prior.base import Prior

# Lagrange's polynomial through six lengths, this far apart in their logarithm, gives the weight of
# each wavelength to about 1e-5. Closer ones take more solves, and more memory.
_SPACING, _STENCIL = 0.25, np.arange(-2, 4)
_MOST_NUMBERS = 2**21  # in one length's rows, so that the usual twenty lengths take about 300 MB


class Projection:
    """The functionals B of a field u = mean + Lz. All methods are collective.

    What depends on the correlation length is interpolated between lengths on a fixed grid, each of
    which costs a solve with the prior per functional when it is first needed. That error is
    harmless, since these results only shape proposals.
    """

    def __init__(self, prior: Prior, functionals: Block) -> None:
        self._prior, self._functionals, self._latent = prior, functionals, prior.whitening.latent
        self._sums = total(self._latent.comm, functionals.sum(axis=1))
        self._keeps_rows = len(functionals) * self._latent.size <= _MOST_NUMBERS
        self._keeps_rows |= CORRELATION_LENGTH not in prior.hyperparameters
        self._nodes: dict[int, tuple[Block | None, np.ndarray]] = {}

    def mean(self, values: Mapping[str, float]) -> np.ndarray:
        """Return B·mean, but for a part that no hyperparameter changes."""
        return values.get(MEAN, 0.0) * self._sums

    def rows(self, values: Mapping[str, float]) -> Block:
        """Return BL."""
        if not self._keeps_rows:
            return self._solved(values)
        return self._interpolated(values, 0) * self._prior.scale(values)

    def covariance(self, values: Mapping[str, float]) -> np.ndarray:
        """Return BLLᵀBᵀ."""
        return self._interpolated(values, 1) * self._prior.scale(values) ** 2

    def _solved(self, values: Mapping[str, float]) -> Block:
        factor = self._prior.given(values).factor
        return self._latent.in_batches(factor.apply_transpose, self._functionals)

    def _interpolated(self, values: Mapping[str, float], which: int) -> np.ndarray:
        if CORRELATION_LENGTH not in values:
            return self._node(0)[which]
        first, part = divmod(
            math.log(values[CORRELATION_LENGTH] / self._prior.medians[CORRELATION_LENGTH])
            / _SPACING,
            1,
        )
        gaps = _STENCIL[:, None] - _STENCIL
        weights = np.where(gaps, (part - _STENCIL) / np.where(gaps, gaps, 1), 1).prod(axis=1)
        terms = (
            w * self._node(int(first + n))[which] for n, w in zip(_STENCIL, weights, strict=True)
        )
        return sum(terms, next(terms))

    def _node(self, number: int) -> tuple:
        if number not in self._nodes:
            medians, stretch = self._prior.medians, math.exp(number * _SPACING)
            rows = self._solved(
                {CORRELATION_LENGTH: medians[CORRELATION_LENGTH] * stretch} if number else {}
            )
            self._nodes[number] = rows if self._keeps_rows else None, self._latent.inner(rows, rows)
        return self._nodes[number]

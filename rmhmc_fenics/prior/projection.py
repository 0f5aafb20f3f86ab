"""What a field's prior says of a few linear functionals of the field, at any hyperparameters."""

import math
from collections.abc import Mapping

import numpy as np

from rmhmc_fenics.core.hyperparameters import CORRELATION_LENGTH, MEAN, STD
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.fem.linear_map import Product
from rmhmc_fenics.prior.base import Prior

# Lagrange's polynomial through six lengths, this far apart in their logarithm, gives the weight of
# each wavelength to about 1e-5. Closer ones take more solves, and more memory.
_SPACING, _STENCIL = 0.25, (-2, -1, 0, 1, 2, 3)
_MOST_NUMBERS = 2**21  # in one length's rows, so that the usual twenty lengths take about 300 MB

type Values = Mapping[str, float]


class Projection:
    """The functionals B of a field mean + Lz, which are known by BL at some hyperparameters.

    What depends on the correlation length is interpolated between lengths on a fixed grid. Each of
    those costs a solve with the prior per functional, when it is first needed. The error is
    harmless, since these results only shape proposals. All methods are collective.
    """

    def __init__(self, prior: Prior, usual: Values, rows: Block) -> None:
        self._prior, self._usual, self._latent = prior, usual, prior.whitening.latent
        self._keeps_rows = CORRELATION_LENGTH not in usual
        self._keeps_rows |= len(rows) * self._latent.size <= _MOST_NUMBERS
        self._nodes: dict[int, tuple[Block | None, np.ndarray]] = {}
        self._nodes[0], self._sums = (rows, self._latent.inner(rows, rows)), np.zeros(len(rows))
        if prior.stretching is not None:
            self._stretching = prior.stretching.to(prior.ratio(usual, CORRELATION_LENGTH))
            self._functionals = self._latent.in_batches(self._stretching.functionals, rows)
            self._sums = total(self._latent.comm, self._functionals.sum(axis=1))
            self._sums /= prior.ratio(usual, STD)

    def shift(self, values: Values) -> np.ndarray:
        """Return the change of B·mean from the usual hyperparameters to these."""
        return (values.get(MEAN, 0.0) - self._usual.get(MEAN, 0.0)) * self._sums

    def rows(self, values: Values) -> Block:
        """Return BL."""
        if self._keeps_rows:
            return self._interpolated(values, 0, self._ratio(values, STD))
        return self._ratio(values, STD) * self._solved(self._ratio(values, CORRELATION_LENGTH))

    def covariance(self, values: Values) -> np.ndarray:
        """Return BLLᵀBᵀ."""
        return self._interpolated(values, 1, self._ratio(values, STD) ** 2)

    def _ratio(self, values: Values, key: str) -> float:
        return values[key] / self._usual[key] if key in values else 1.0

    def _solved(self, ratio: float) -> Block:
        factor = Product(*self._stretching.to(ratio).stages())
        return self._latent.in_batches(factor.apply_transpose, self._functionals)

    def _interpolated(self, values: Values, which: int, factor: float) -> np.ndarray:
        first, part = divmod(math.log(self._ratio(values, CORRELATION_LENGTH)) / _SPACING, 1)
        result = 0.0
        for own in _STENCIL:
            weight = math.prod((part - other) / (own - other) for other in _STENCIL if other != own)
            if weight:
                result += factor * weight * self._node(int(first) + own)[which]
        return np.asarray(result)

    def _node(self, number: int) -> tuple:
        if number not in self._nodes:
            rows = self._solved(math.exp(number * _SPACING))
            self._nodes[number] = rows if self._keeps_rows else None, self._latent.inner(rows, rows)
        return self._nodes[number]

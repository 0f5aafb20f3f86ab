"""What all priors of a field have in common."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.distribution import Distribution
from rmhmc_fenics.core.hyperparameters import CORRELATION_LENGTH, MEAN, STD
from rmhmc_fenics.core.layout import Layout
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem.linear_map import LinearMap, Multiple
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.fem.spaces import to_function
from rmhmc_fenics.prior.factors import product_to
from rmhmc_fenics.prior.stretching import Stretching

_WATCHED = 32  # more would find slower values, but lengthen the summary and warm-up's notes
_GOLDEN_SECTION = (5**0.5 - 1) / 2  # whose multiples fill an interval most evenly
_EXACT_UP_TO = 5000  # unknowns; the exact sum applies the factor once for each
_ROWS_AT_ONCE = 50  # trades the memory of a block against the overhead of a call


@dataclass(frozen=True)
class Whitening:
    """A field as mean + Lz, where z is standard normal and does not depend on the partition.

    The samplers work on z, so that they never need the precision matrix.

    Attributes:
        factor_to: Returns L, with its solves and series stopped at a relative error.
        latent: The layout of z.
        watched: Natural numbers of a few degrees of freedom, by which mixing is judged.
    """

    order: NaturalOrder
    mean: np.ndarray
    factor_to: Callable[[float], LinearMap]
    latent: Layout
    watched: np.ndarray

    @property
    def factor(self) -> LinearMap:
        """The exact L."""
        return self.factor_to(0.0)


class Prior:
    """The law of one field. All methods are collective.

    Args:
        whitening: The field as a map of standard normal numbers, at the hyperparameters' medians.

    Attributes:
        hyperparameters: The priors of what is inferred of this law, by key.
        medians: Their medians, at which `mean`, `std` and `draw` describe the field.
        stretching: It is there if the length or the mean is inferred.
    """

    def __init__(self, whitening: Whitening) -> None:
        self.space, self.whitening = whitening.order.space, whitening
        self.hyperparameters: dict[str, Distribution] = {}
        self.medians: dict[str, float] = {}
        self.stretching: Stretching | None = None

    def given(self, values: Mapping[str, float]) -> Whitening:
        """Return the whitening at these hyperparameters: not part of the public interface."""
        own, stretch = self.whitening, self.ratio(values, CORRELATION_LENGTH)
        if self.stretching is not None and stretch != 1:
            stages = self.stretching.to(stretch).stages() + self.stretching.last_stages
            own = replace(own, factor_to=product_to(stages))
        if (scale := self.ratio(values, STD)) != 1:
            unscaled = own.factor_to
            own = replace(own, factor_to=lambda rtol: Multiple(scale, unscaled(rtol)))
        return replace(own, mean=np.full_like(own.mean, values[MEAN])) if MEAN in values else own

    def ratio(self, values: Mapping[str, float], key: str) -> float:
        """Return a hyperparameter over its median: not part of the public interface."""
        return values[key] / self.medians[key] if key in values else 1.0

    def mean(self) -> fem.Function:
        """Return the mean."""
        return to_function(self.space, self.whitening.mean, "prior_mean")

    def std(self, samples: int = 200) -> fem.Function:
        """Return the standard deviation at each degree of freedom.

        It is exact up to 5,000 parameters. Beyond, it is estimated from about 3 · `samples` draws'
        worth of work, with a relative error of at most about 1/√(2 · samples).
        """
        own = self.whitening
        values = pointwise_std(own.factor, own.latent, own.order.dofs, samples)
        return to_function(self.space, values, "prior_std")

    def draw(self, seed: int) -> fem.Function:
        """Make one draw, which is the same for the same seed on any number of ranks."""
        own = self.whitening
        (offset,) = own.factor.apply(RandomStream(seed, Purpose.PRIOR_DRAW).block(own.latent))
        return to_function(self.space, own.mean + offset, "prior_draw")


def scattered(size: int) -> np.ndarray:
    """Choose a few of this many degrees of freedom, to watch."""
    if size <= _WATCHED:
        return np.arange(size)
    # Even spacing could line the points up along one edge of a structured mesh.
    spread = (np.arange(_WATCHED - 1) * _GOLDEN_SECTION % 1 * size).astype(int)
    return np.unique([*spread, size - 1])


def pointwise_std(factor: LinearMap, domain: Layout, image: Layout, samples: int) -> np.ndarray:
    """Return the norm of each of this rank's rows of `factor`.

    For a large one, the leading directions are found and summed exactly, and only the rest is
    sampled (the idea of Hutch++, Meyer et al. 2021).
    """
    checks.count("samples", samples)
    variance = np.zeros(image.local_size)
    if domain.size <= max(_EXACT_UP_TO, 3 * samples):
        for first in range(0, domain.size, _ROWS_AT_ONCE):
            rows = min(_ROWS_AT_ONCE, domain.size - first)
            units = np.eye(rows, domain.local_size, first - domain.start)
            variance += np.square(factor.apply(units)).sum(axis=0)
        return np.sqrt(variance)

    stream = RandomStream(0, Purpose.PROBES)
    sketch = [factor.apply_transpose(factor.apply(stream.block(domain))) for _ in range(samples)]
    *_, leading = domain.svd(np.vstack(sketch))
    for direction in leading:
        rest = stream.block(domain)
        rest -= domain.inner(rest, leading) @ leading
        exact, sampled = np.square(factor.apply(np.vstack([direction, rest])))
        variance += exact + sampled / samples
    return np.sqrt(variance)

"""Pointwise standard deviations from a square root of a covariance."""

import numpy as np

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.layout import Layout
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem.linear_map import LinearMap

_EXACT_UP_TO = 5000  # unknowns; the exact sum applies the factor once for each
_ROWS_AT_ONCE = 50  # trades the memory of a block against the overhead of a call


def pointwise_std(factor: LinearMap, domain: Layout, image: Layout, samples: int) -> np.ndarray:
    """The norm of each of this rank's rows of `factor`.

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

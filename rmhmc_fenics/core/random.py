"""Random numbers that depend on the seed and their purpose, but not on the number of ranks."""

from enum import IntEnum

import numpy as np
from scipy.special import ndtri

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.layout import Block, Layout


class Purpose(IntEnum):
    """Keeps apart the streams of one seed. A change of these numbers changes every chain."""

    PROBES = 0
    START = 1
    TRANSITION = 2
    PRIOR_DRAW = 3
    LAPLACE_DRAW = 4
    READINGS = 5
    PREDICTIVE = 6
    SHEAR = 7
    LAPLACE_LEVELS = 8
    NONLINEARITY = 9
    MODES = 10
    EVIDENCE = 11
    SENSORS = 12
    FORECAST = 13
    LEFT_OUT = 14
    MARGINAL = 15
    GUIDES = 16
    SURFACE = 17


class RandomStream:
    """One stream, of which every rank holds a copy and makes the same calls.

    A chain makes a new one from its number and the iteration's, so there is no state to store.
    """

    def __init__(self, seed: int, purpose: Purpose, *key: int) -> None:
        entropy = checks.count("seed", seed, least=0)
        self._bits = np.random.PCG64(np.random.SeedSequence(entropy, spawn_key=(purpose, *key)))
        self._generator = np.random.Generator(self._bits)

    def uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        """Draw one uniform number."""
        return low + (high - low) * self._generator.random()

    def normal(self, *shape: int) -> np.ndarray:
        """Standard normal numbers, the same on every rank."""
        # The inverse distribution function uses exactly one number each, which `skip` relies on.
        return ndtri(np.maximum(self._generator.random(shape), 2.0**-54))

    def skip(self, count: int) -> None:
        """Pass over this many numbers."""
        self._bits.advance(count)

    def block(self, layout: Layout, rows: int = 1) -> Block:
        """Distributed standard normal vectors. Each rank skips the entries of the others."""
        block = np.empty((rows, layout.local_size))
        for row in block:
            self.skip(layout.start)
            row[:] = self.normal(layout.local_size)
            self.skip(layout.size - layout.stop)
        return block

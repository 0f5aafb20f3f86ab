"""When the search of an implicit step ends. Distances are in about one posterior deviation."""

import math
from dataclasses import dataclass

_POLISHING = 10  # further iterations, for a search that is nearly there to finish


@dataclass(frozen=True)
class Tolerances:
    """The distances at which a search is judged to be done. Methods take their squares.

    Attributes:
        miss: At which a search is done.
        rounding: At which it is done if it stalls, as the PDE's errors make it on a fine mesh.
        start: Within which a backward search has found the step's start, a known solution.
        readings: What a lifted search may miss the readings by, in deviations of the noise.
    """

    miss: float = 1e-8
    rounding: float = 1e-5
    start: float = 1e-4
    readings: float = math.inf

    def converged(self, square: float, previous_square: float, of_readings: float = 0.0) -> bool:
        """Whether a search is done, given its last two misses."""
        is_near = square <= self.miss**2 and of_readings <= self.readings**2
        return is_near or previous_square <= square <= self.rounding**2

    def may_go_on(self, iterations: int, most: int, square: float) -> bool:
        """Whether a search has iterations left.

        They count only until it is as near as a backward search must come, so that a step is not
        allowed in one direction alone.
        """
        return iterations < most + _POLISHING * self.returned(square)

    def returned(self, square: float) -> bool:
        """Whether a backward search is near enough to the step's start."""
        return square <= self.start**2


TIGHT = Tolerances()

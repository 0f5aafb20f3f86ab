"""When the search of an implicit step ends. Distances are in about one posterior deviation."""

_POLISHING = 10
_CONVERGED = 1e-8
# On a fine mesh the PDE's rounding errors are larger than that, and the search stalls at them.
_ROUNDING = 1e-5
_RETURNED = 1e-4


def converged(square: float, previous_square: float) -> bool:
    """Whether a search is done, given its last two squared misses."""
    return square <= _CONVERGED**2 or previous_square <= square <= _ROUNDING**2


def may_go_on(iterations: int, most: int, square: float) -> bool:
    """Whether a search has iterations left.

    They count only until it is as near as a backward search must come, so that a step is not
    allowed in one direction alone.
    """
    return iterations < most + _POLISHING * returned(square)


def returned(square: float) -> bool:
    """Whether a backward search this near the step's start, a known solution, has found it."""
    return square <= _RETURNED**2

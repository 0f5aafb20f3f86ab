"""How faithfully a model is evaluated. It is always an argument, and never a setting."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Fidelity:
    """The liberties that an evaluation may take, if it only steers a search or a proposal.

    Attributes:
        rtol: Iterative solves and series stop at this relative error. With 0 they are exact.
        edge_width: The edges of level sets are at least this wide, in their field's deviations.
        levels: A noise level for each set of readings, which takes the place of its own.
    """

    rtol: float = 0.0
    edge_width: float = 0.0
    levels: tuple[float, ...] | None = None


EXACT = Fidelity()
"""The fidelity of everything that enters a Metropolis test or a record."""

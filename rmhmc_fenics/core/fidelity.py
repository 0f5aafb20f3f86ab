"""How faithfully a model is evaluated. It is always an argument, and never a setting."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Fidelity:
    """The liberties that an evaluation may take, if it only steers a search or a proposal.

    Attributes:
        rtol: Iterative solves and series stop at this relative error. With 0 they are exact.
        edge_width: The edges of level sets are at least this wide, in their field's deviations.
        widening: For each set of readings, a factor by which its errors are made larger.
    """

    rtol: float = 0.0
    edge_width: float = 0.0
    widening: tuple[float, ...] | None = None


EXACT = Fidelity()
"""The fidelity of everything that enters a Metropolis test or a record."""

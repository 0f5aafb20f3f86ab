"""A guide: a cheap model of the readings, which searches and proposals may follow.

No draw is ever a guide's own. The exact model tests each proposal, so a guide can only cost time.
"""

from abc import ABC, abstractmethod
from typing import Any

from petsc4py import PETSc

from rmhmc_fenics.core.maps import LocalMap
from rmhmc_fenics.core.snapshot import Snapshot


class Guide(ABC):
    """A map from z to the readings. It is a function of z and the hyperparameters alone.

    Attributes:
        name: The words by which a summary calls it, and a checkpoint knows it.
        cost: That of a point, as a share of an exact point's. It comes from a fixed model.
        falls_back: Whether the exact model stands in where it fails.
    """

    name: str
    cost: float
    falls_back: bool = True

    @abstractmethod
    def maps(self, target: Any, position: PETSc.Vec, unknowns: Any) -> list[LocalMap]:
        """Return the maps from z to the readings, or raise a StepError. Collective.

        `unknowns` is what the target's prior has made of the position.
        """

    def snapshot(self) -> Snapshot:
        """Return what has been fitted of it."""
        return Snapshot()

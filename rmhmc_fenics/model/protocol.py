"""All that the misfit knows of a PDE, stationary or not. Every method is collective.

Vectors of unknowns are the PDE's own. Rows of readings have all K columns of the problem, and hold
this rank's share of a sum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from dolfinx import fem

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.model.readings.observations import Observations
from rmhmc_fenics.model.unknowns import Unknowns


@dataclass(frozen=True)
class Tangents:
    """Directions of the unknowns, the state's derivatives along them, and the readings'."""

    directions: Block
    states: Any
    readings: np.ndarray


class Solution(Protocol):
    """A PDE solved at u. Counts of solves are per row.

    Attributes:
        w: The state that a quantity of interest is given, or a row for each load.
    """

    u: np.ndarray
    readings: np.ndarray

    @property
    def w(self) -> np.ndarray: ...

    def tangents(self, directions: Block) -> Tangents:
        """One solve."""

    def adjoints(self, weights: np.ndarray) -> Any:
        """What the other methods need to differentiate y·readings, for each row y."""

    def gradients(self, adjoints: Any, *, once: bool = False) -> Block:
        """Of each y·readings. With `adjoints`, one solve. `once`: no others will follow."""

    def curvature(self, adjoints: Any, tangents: Tangents, weights: np.ndarray) -> np.ndarray:
        """Σⱼ Hⱼaⱼ, with Hⱼ the Hessian of yⱼ·readings, plus the gradient of weights·readings."""

    def second_readings(self, first: Tangents, second: Tangents) -> np.ndarray:
        """The readings' second derivative along two directions. One solve."""

    def second_derivatives(self, adjoints: Any, tangents: Tangents) -> np.ndarray:
        """This rank's share of aₖᵀHⱼaₗ."""


type Experiment = Callable[[np.ndarray, Solution | None, Sequence[Solution]], Solution]
"""Solves a PDE at u and reads it, given a solution to start from and other experiments' at u."""


class Equations(Protocol):
    """What any kind of PDE hands over to the package.

    Attributes:
        givens: Its Constants and known Functions.
        load_count: If it has a table of loads.
    """

    unknowns: Unknowns
    space: fem.FunctionSpace
    choice: SolverChoice
    givens: list[Any]
    load_count: int | None

    @property
    def solves(self) -> int:
        """The PDE solves so far."""

    @property
    def solve_cost(self) -> float:
        """Of one more solve, as a share of a forward one. It must not depend on the partition."""

    @property
    def is_linear(self) -> bool:
        """Whether it has one solution, wherever a solve starts."""

    @property
    def may_be_loose(self) -> bool:
        """Whether `loose_solves` would make it quicker."""

    def experiment(self, sets: Sequence[Observations], rows: np.ndarray, count: int) -> Experiment:
        """With these sets, whose readings are these rows of `count`."""

    def forget(self, repeatable: bool) -> None:
        """Make the solvers independent of what they have solved before."""

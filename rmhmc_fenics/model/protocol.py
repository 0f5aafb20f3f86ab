"""What each kind of PDE supplies, so that `chain_rule.py` can differentiate its readings.

A PDE is a residual R(w, u) = 0. Its state w has *frames*: one if it is stationary, one for each
solved load, or one for each time. Blocks of states, of sources and of adjoints have a row for each
direction. They are arrays, with a middle axis if there are loads; in time they are lazy sequences.
Vectors of unknowns are the PDE's own. Every method is collective.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from dolfinx import fem

from rmhmc_fenics.core.fidelity import Fidelity
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.model.readings.observations import Observations
from rmhmc_fenics.model.readings.sensors import Sensors
from rmhmc_fenics.model.unknowns import Unknowns


class Responses(NamedTuple):
    """Directions of the unknowns, and the state's derivative along each."""

    directions: Block
    states: Any


class Varied(NamedTuple):
    """The changes of (∂R/∂w)ᵀλ and of (∂R/∂u)ᵀλ. The second is a function, as it may be lazy."""

    on_states: Any
    on_unknowns: Callable[[], np.ndarray]


class Terms(Protocol):
    """The derivatives of some terms of the residual, at one u and its state. None solves."""

    def sources(self, directions: Block) -> Any:
        """Return (∂R/∂u)a for each row a."""

    def gradients(self, adjoints: Any, once: bool = False) -> Block:
        """Return (∂R/∂u)ᵀλ for each row λ. With `once`, take a sole row without a matrix."""

    def varied(self, adjoints: Any, responses: Responses) -> Varied:
        """Differentiate λ·R's gradient along a response at fixed λ, and sum over the rows."""

    def second_order_sources(self, first: Responses, second: Responses) -> Any:
        """Return R's second derivative along two responses, each given as a single row."""

    def second_derivatives(self, adjoints: Any, responses: Responses) -> np.ndarray:
        """Return this rank's share of λ·R″ along each pair of responses, for each row λ."""


class Solver(Protocol):
    """The solves with ∂R/∂w at one u and its state. Each row counts as a solve for each load."""

    def forward(self, sources: Any, rtol: float) -> Any:
        """Solve the tangent equation (∂R/∂w)x + s = 0 for each row s."""

    def adjoint(self, sources: Any, rtol: float, more: Any = None) -> Any:
        """Solve (∂R/∂w)ᵀλ + s = 0 for each row s, to which a `Varied.on_states` may be added."""


@dataclass(slots=True)
class Solution:
    """A PDE that has been solved at one u.

    Attributes:
        states: The state in all its frames, as a block of one row.
        w: Returns the state that a user is given: the last in time, or a row for each load.
    """

    states: Any
    solver: Solver
    terms: Terms
    w: Callable[[], np.ndarray]


class Equations(Protocol):
    """What any kind of PDE hands over to the package.

    Attributes:
        givens: The user's Constants and known Functions in it.
        load_count: The number of rows in its table of loads, if it has one.
        is_linear: Whether the PDE has one solution, wherever a solve starts.
    """

    unknowns: Unknowns
    space: fem.FunctionSpace
    choice: SolverChoice
    givens: list[Any]
    load_count: int | None
    is_linear: bool

    @property
    def solves(self) -> int:
        """The number of PDE solves so far."""

    @property
    def solve_cost(self) -> float:
        """The cost of one more solve, as a share of a forward one, whatever the partition."""

    @property
    def cost(self) -> float:
        """The cost of a forward solve, by `costs.py`."""

    @property
    def may_be_loose(self) -> bool:
        """Whether a positive `rtol` would make its solves quicker."""

    def sensors(self, sets: Sequence[Observations], rows: np.ndarray, count: int) -> Sensors:
        """Return the sensors of these sets, whose readings are these rows of `count`."""

    def solve(
        self, u: np.ndarray, fidelity: Fidelity, start: Solution | None, others: Sequence[Solution]
    ) -> Solution:
        """Solve at u, given a warm start and other PDEs' solutions, whose factors may serve."""

    def forget(self, repeatable: bool) -> None:
        """Make the solvers independent of what they have solved before."""

"""A stationary PDE as `protocol` has it: the state at one u, and the linearised solves there."""

import warnings
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from rmhmc_fenics.core.errors import SamplingWarning, SolveError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.fem.matrix_form import matrix_form
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.fem.spaces import fill
from rmhmc_fenics.model.protocol import Experiment, Solution, Tangents
from rmhmc_fenics.model.readings.observations import Observations
from rmhmc_fenics.model.readings.sensors import Sensors
from rmhmc_fenics.model.stationary import shared_operator
from rmhmc_fenics.model.stationary.newton import NewtonSolver
from rmhmc_fenics.model.stationary.operator import Operator
from rmhmc_fenics.model.stationary.split import require_exact_split
from rmhmc_fenics.model.weak_form.derivatives import Derivatives
from rmhmc_fenics.model.weak_form.point_terms import PointTermsAt
from rmhmc_fenics.model.weak_form.workspace import ReusedMatrix, Workspace


class Stationary:
    """See `protocol.Equations`. Matrices are made when they are first used."""

    def __init__(self, workspace: Workspace, choice: SolverChoice, guess: np.ndarray) -> None:
        self.workspace, self.choice, self.guess = workspace, choice, guess
        self.forms, self.givens = workspace.forms, workspace.givens
        self.unknowns, self.space = self.forms.unknowns, self.forms.w.function_space
        self.split_is_checked = False
        self.load_count: int | None = None
        self._alike: dict[int, tuple[Stationary, bool]] = {}

    @cached_property
    def operator(self) -> Operator:
        """∂R/∂w with its factors."""
        bcs = self.workspace.dirichlet.bcs
        return Operator(matrix_form(self.forms.operator, bcs), bcs, self.choice)

    @cached_property
    def unconstrained(self) -> ReusedMatrix:
        """∂R/∂w with all its columns, through which a Dirichlet value acts on the rest."""
        return ReusedMatrix(self.forms.operator)

    @cached_property
    def newton(self) -> NewtonSolver:
        """The solver for a nonlinear state equation."""
        return NewtonSolver(self.forms, self.operator, self.choice.user_options())

    @property
    def solves(self) -> int:
        return self.operator.solves

    @property
    def solve_cost(self) -> float:
        share = 0.6 if self.choice.is_large else 0.15
        return share if self.forms.is_linear else share / 3

    @property
    def is_linear(self) -> bool:
        return self.forms.is_linear

    @property
    def may_be_loose(self) -> bool:
        return self.choice.may_be_loose

    def experiment(self, sets: Sequence[Observations], rows: np.ndarray, count: int) -> Experiment:
        for one in sets:
            if one.repeats_a_sensor and not one.noise.is_correlated:
                message = "The readings are curves in time, but the PDE is stationary."
                warnings.warn(f"{message} They count as repeats.", SamplingWarning, stacklevel=6)
        return partial(self._solution, Sensors.of(sets, self.space, rows, count))

    def forget(self, repeatable: bool) -> None:
        self.operator.forget(repeatable)

    def shares_operator_with(self, other: "Stationary") -> bool:
        """At the same unknowns. Collective."""
        if id(other) not in self._alike:
            same = shared_operator.same_structure(self.workspace, other.workspace)
            self._alike[id(other)] = other, same and self.choice.overrides == other.choice.overrides
        return self._alike[id(other)][1] and shared_operator.same_constants(
            other.workspace, self.workspace
        )

    def _solution(
        self, sensors: Sensors, u: np.ndarray, start: Solution | None, others: Sequence[Solution]
    ) -> Solution:
        alike = (one.state for one in others if isinstance(one, _Solution))
        factored = next((one for one in alike if self.shares_operator_with(one.equations)), None)
        return _Solution(State(self, u, None if start is None else start.w, factored), sensors)


class Factored:
    """The operator at u. All methods are collective, and all arrays hold owned entries.

    Args:
        shared: One at the same u with the same operator, whose factors are used.

    Attributes:
        points: The point terms at u.
    """

    def __init__(
        self, equations: Stationary, u: np.ndarray, shared: "Factored | None" = None
    ) -> None:
        self.equations, self._workspace = equations, equations.workspace
        self._forms, self._shared, self._varying = equations.forms, shared, self._workspace.varying
        self._factored_at: np.ndarray | None = None
        self.points = self._workspace.take(u)
        self._token = self._workspace.operator_token()
        # A linear operator does not read the state, so any will do until it is known.
        self.derivatives = Derivatives(self._workspace, u, equations.guess, self.point_terms())
        self.derivatives.take_as_loaded()

    def point_terms(self) -> PointTermsAt | None:
        """If they hold any unknown, a copy for one set of `Derivatives`."""
        points = self._workspace.if_varying(self.points)
        return None if points is None else points.anew()

    def operator(self) -> Operator:
        """∂R/∂w, factored."""
        if self._shared is not None:
            return self._shared.operator()
        operator = self.equations.operator
        if operator.holds is not self._token:
            self.derivatives.load()
            if self._factored_at is not None:  # the same bits as the factors that were lost
                fill(self._forms.w, self._factored_at)
                self._workspace.functions_hold = None
            operator.factor(self._token)
        return operator

    def forward_solve(self, sources: Block) -> Block:
        """For each row s, the x with (∂R/∂w) x + s = 0."""
        if self._varying is None:
            return self.operator().solve(-sources)
        boundary = np.zeros_like(sources)
        boundary[:, self._varying] = -sources[:, self._varying]
        lifted = self.derivatives.filled(self.equations.unconstrained).apply(boundary)
        return boundary + self.operator().solve(-sources - lifted)

    def adjoint_solve(self, sources: Block) -> Block:
        """For each row s, the λ with (∂R/∂w)ᵀ λ + s = 0."""
        adjoints = self.operator().solve(-sources, transpose=True)
        if self._varying is not None:
            fluxes = self.derivatives.filled(self.equations.unconstrained).apply_transpose(adjoints)
            adjoints[:, self._varying] = -(sources + fluxes)[:, self._varying]
        return adjoints

    def source(self, integrals: np.ndarray, load: np.ndarray | None) -> np.ndarray:
        """That of a linear PDE, from its lifted integrals at w = 0 and its point terms."""
        workspace = self._workspace
        source = workspace.free_rows(integrals)
        if self._varying is not None:  # what is solved for is the change from the given values
            source[self._varying] = workspace.with_boundary_values(0 * source, None)[self._varying]
        return source if load is None else source + load

    def first_solve(self, sources: Block) -> Block:
        """`forward_solve` for the states of a linear PDE, which is checked the first time."""
        equations = self.equations
        try:
            states = self.forward_solve(sources)
            if self._shared is None and not equations.split_is_checked:
                require_exact_split(self._forms, equations.operator, self.derivatives.u)
                equations.split_is_checked = True
        finally:
            self._workspace.functions_hold = None
        return states


class State(Factored):
    """Solves the PDE at u.

    Args:
        start: A warm start for a nonlinear solve.
    """

    def __init__(
        self,
        equations: Stationary,
        u: np.ndarray,
        start: np.ndarray | None = None,
        shared: Factored | None = None,
    ) -> None:
        super().__init__(equations, u, shared)
        load = None if self.points is None else self.points.residual()
        is_linear = self._forms.is_linear
        self.w = self._solve_linear(load) if is_linear else self._solve_nonlinear(load, start)
        self.derivatives.w = self.w

    def _solve_linear(self, load: np.ndarray | None) -> np.ndarray:
        forms, bcs = self._forms, self._workspace.dirichlet.bcs
        source = self.source(forms.residual_at_zero.assemble(forms.operator, bcs), load)
        (state,) = self.first_solve(source[None])
        return self._workspace.with_boundary_values(state, load) if bcs else state

    def _solve_nonlinear(self, load: np.ndarray | None, start: np.ndarray | None) -> np.ndarray:
        equations, self._workspace.functions_hold = self.equations, None
        try:
            first = self._workspace.with_boundary_values(
                equations.guess if start is None else start, load
            )
            state, self._factored_at = equations.newton.solve(first, load, self._token)
            return state
        except SolveError as error:
            if start is None:
                message = f"{error} A better `initial_guess` may help."
                raise SolveError(message, error.kind) from None
        return self._solve_nonlinear(load, None)


class _Solution:
    """See `protocol.Solution`."""

    def __init__(self, state: State, sensors: Sensors) -> None:
        self.state, self._sensors = state, sensors
        self._derivatives, self.u, self.w = state.derivatives, state.derivatives.u, state.w
        (self.readings,) = sensors.read(state.w[None])

    def tangents(self, directions: Block) -> Tangents:
        states = self.state.equations.unknowns.layout.in_batches(
            lambda some: self.state.forward_solve(self._derivatives.sources(some)), directions
        )
        return Tangents(directions, states, self._sensors.read(states))

    def adjoints(self, weights: np.ndarray) -> Block:
        sources = self._sensors.spread(weights)
        if not self._sensors.is_partial:
            return self.state.adjoint_solve(sources)
        # Rows that read nothing of this experiment stay zero.
        if (needed := weights[:, self._sensors.rows].any(axis=1)).any():
            sources[needed] = self.state.adjoint_solve(sources[needed])
        return sources

    def gradients(self, adjoints: Block, *, once: bool = False) -> Block:
        if once:
            return self._derivatives.gradient(adjoints[0])[None]
        return self._derivatives.gradients(adjoints)

    def curvature(self, adjoints: Block, tangents: Tangents, weights: np.ndarray) -> np.ndarray:
        source, direct = self._derivatives.varied(adjoints, tangents.directions, tangents.states)
        adjoint = self.state.adjoint_solve(source + self._sensors.spread(weights[None]))
        return direct + self._derivatives.gradients(adjoint)[0]

    def second_readings(self, first: Tangents, second: Tangents) -> np.ndarray:
        one, other = ((tangent.directions[0], tangent.states[0]) for tangent in (first, second))
        sources = self._derivatives.second_order_sources(one, [other])
        return self._sensors.read(self.state.forward_solve(sources))[0]

    def second_derivatives(self, adjoints: Block, tangents: Tangents) -> np.ndarray:
        return self._derivatives.second_derivatives(adjoints, tangents.directions, tangents.states)

"""The `Equations` of a stationary PDE: its state at one u, and the linearised solves there."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl

from rmhmc_fenics.core.errors import SamplingWarning, SolveError
from rmhmc_fenics.core.fidelity import Fidelity
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.assembly import VectorForm, matrix_form
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.model import costs
from rmhmc_fenics.model.protocol import Solution
from rmhmc_fenics.model.readings.observations import Observations
from rmhmc_fenics.model.readings.sensors import Sensors
from rmhmc_fenics.model.stationary.newton import NewtonSolver
from rmhmc_fenics.model.stationary.operator import Operator, require_exact_split
from rmhmc_fenics.model.weak_form.derivatives import Derivatives
from rmhmc_fenics.model.weak_form.shared_operator import OperatorMatch
from rmhmc_fenics.model.weak_form.workspace import Inputs, ReusedMatrix, Workspace


class Stationary:
    """A PDE with one load, linear or not. Its matrices are made when they are first used.

    Args:
        guess: Where Newton's method starts without a warm start. By default at zero.
    """

    def __init__(
        self, workspace: Workspace, choice: SolverChoice, guess: np.ndarray | None = None
    ) -> None:
        self.workspace, self.choice = workspace, choice
        self.forms, self.givens = workspace.forms, workspace.givens
        self.unknowns, self.space = self.forms.unknowns, self.forms.w.function_space
        self.guess = np.zeros(workspace.size) if guess is None else guess
        self.is_linear, self._split_is_checked = self.forms.is_linear, False
        self.load_count: int | None = None
        self._match = OperatorMatch(workspace, choice)
        self._lifting = VectorForm(ufl.Form([]), self.space)

    @cached_property
    def operator(self) -> Operator:
        """∂R/∂w with its factors."""
        form = matrix_form(self.forms.operator, self.workspace.dirichlet.bcs)
        return Operator(self.workspace, form, self.choice)

    @cached_property
    def unconstrained(self) -> ReusedMatrix:
        """∂R/∂w with all its columns, through which a Dirichlet value acts on the rest."""
        return ReusedMatrix(self.forms.operator)

    @cached_property
    def newton(self) -> NewtonSolver:
        """The solver for a nonlinear state equation."""
        return NewtonSolver(self.workspace, self.operator, self.choice.user_options())

    @property
    def solves(self) -> int:
        return self.operator.solves

    @property
    def solve_cost(self) -> float:
        share = 0.6 if self.choice.is_large else 0.15
        return share if self.is_linear else share / 3

    @property
    def cost(self) -> float:
        return costs.of_pde(self.space, self.is_linear, not self.forms.has_fixed_operator, 1)

    @property
    def may_be_loose(self) -> bool:
        return self.choice.may_be_loose

    def sensors(self, sets: Sequence[Observations], rows: np.ndarray, count: int) -> Sensors:
        for one in sets:
            if one.repeats_a_sensor and "drift" not in one.noise.terms:
                message = "The readings are curves in time, but the PDE is stationary."
                warnings.warn(f"{message} They count as repeats.", SamplingWarning, stacklevel=6)
        return Sensors(sets, [one.matrix(self.space) for one in sets], rows, count)

    def solve(
        self, u: np.ndarray, fidelity: Fidelity, start: Solution | None, others: Sequence[Solution]
    ) -> Solution:
        workspace, inputs = self.workspace, Inputs(u, fidelity.edge_width)
        token = workspace.operator_token(inputs)
        if self.is_linear:
            alike = (one.solver for one in others if isinstance(one.solver, Factored))
            shared = next((one for one in alike if self._shares_with(one.equations)), None)
            solver = Factored(self, inputs, token, shared)
            (w,) = self._linear_states(solver, [inputs], fidelity.rtol)
        else:
            w, last = self._iterate(inputs, token, fidelity.rtol, start)
            solver = Factored(self, inputs.with_state(w), token, None, inputs.with_state(last))
        return Solution(w[None], solver, Derivatives(workspace, inputs.with_state(w)), lambda: w)

    def forget(self, repeatable: bool) -> None:
        self.operator.forget(repeatable)

    def _linear_states(self, solver: "Factored", loads: Sequence[Inputs], rtol: float) -> Block:
        """Solve a linear PDE for each load, and check the first time that it is truly linear."""
        workspace = self.workspace
        bcs, varying = workspace.dirichlet.bcs, workspace.varying
        sources, given = np.empty((len(loads), workspace.size)), []
        zero = lifted = lifting = np.zeros(workspace.size)
        for source, inputs in zip(sources, loads, strict=True):
            workspace.load(inputs)
            source[:] = self.forms.residual_at_zero.assemble()
            points = workspace.point_residual(inputs)
            if bcs:
                own = workspace.with_boundary_values(inputs, zero)
                if anywhere(self.unknowns.layout.comm, (own != lifted).any()):
                    lifted, lifting = own, self._lifting.assemble(self.forms.operator, bcs)
                source += lifting
                if varying is not None:  # what is solved for is the change from the own values
                    source[varying] = own[varying]
                    own = workspace.with_boundary_values(inputs, zero, points)
                given.append(own[workspace.fixed])
            if points is not None:
                source += points
        states = solver.forward(sources, rtol)
        if solver.shared is None and not self._split_is_checked:
            require_exact_split(workspace, self.operator, solver.inputs)
            self._split_is_checked = True
        if bcs:
            states[:, workspace.fixed] = given
        return states

    def _iterate(
        self, inputs: Inputs, token: object, rtol: float, start: Solution | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run Newton's method from the warm start, or from the guess if that fails."""
        points = self.workspace.point_residual(inputs)
        first = self.guess if start is None else start.w()
        first = self.workspace.with_boundary_values(inputs, first, points)
        try:
            return self.newton.solve(first, points, inputs.with_state, token, rtol)
        except SolveError as error:
            if start is None:
                message = f"{error} A better `initial_guess` may help."
                raise SolveError(message, error.kind) from None
        return self._iterate(inputs, token, rtol, None)

    def _shares_with(self, other: "Stationary") -> bool:
        """Say whether the two have the same operator at the same unknowns."""
        return other.load_count is None and self._match.matches(other.workspace, other.choice)


class Factored:
    """The `Solver` at one u. It factors again if another solution has used the matrix since.

    Args:
        token: Identifies the operator, as `Workspace.operator_token` does.
        shared: Another PDE's solver with the same operator, whose factors are used.
        factored_at: Newton's last iterate, where the factors must be made to get the same bits.
    """

    def __init__(
        self,
        equations: Stationary,
        inputs: Inputs,
        token: object,
        shared: "Factored | None" = None,
        factored_at: Inputs | None = None,
    ) -> None:
        self.equations, self.inputs, self._token, self.shared = equations, inputs, token, shared
        self._workspace, self._factored_at = equations.workspace, factored_at or inputs

    def operator(self) -> Operator:
        """Return ∂R/∂w, factored."""
        if self.shared is not None:
            return self.shared.operator()
        operator = self.equations.operator
        if operator.holds is not self._token:
            operator.factor(self._factored_at, self._token)
        return operator

    def forward(self, sources: np.ndarray, rtol: float) -> np.ndarray:
        shape, loads, varying = sources.shape, _negated_rows(sources), self._workspace.varying
        del sources  # which frees a large block before the solve makes another
        if varying is None:
            return self.operator().solve(loads, rtol=rtol).reshape(shape)
        boundary = np.zeros_like(loads)
        boundary[:, varying] = loads[:, varying]
        loads -= self._workspace.filled(self.equations.unconstrained, self.inputs).apply(boundary)
        return (boundary + self.operator().solve(loads, rtol=rtol)).reshape(shape)

    def adjoint(
        self, sources: np.ndarray, rtol: float, more: np.ndarray | None = None
    ) -> np.ndarray:
        loads = _negated_rows(sources if more is None else sources + more)
        given = None if (varying := self._workspace.varying) is None else loads[:, varying]
        adjoints = self.operator().solve(loads, rtol=rtol, transpose=True)
        if given is not None:
            whole = self._workspace.filled(self.equations.unconstrained, self.inputs)
            adjoints[:, varying] = given - whole.apply_transpose(adjoints)[:, varying]
        return adjoints.reshape(sources.shape)


def _negated_rows(sources: np.ndarray) -> Block:
    """Return the right-hand sides for sources, with a row for each direction and load."""
    return -sources.reshape(math.prod(sources.shape[:-1]), sources.shape[-1])

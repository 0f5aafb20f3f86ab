"""The state through time at one value of the unknowns, and linearised steps along it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rmhmc_fenics.core.errors import Failure, SolveError
from rmhmc_fenics.core.fidelity import Fidelity
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.fem.spaces import owned
from rmhmc_fenics.model.protocol import Responses, Solution
from rmhmc_fenics.model.stationary.equations import Stationary
from rmhmc_fenics.model.stationary.operator import NOT_A_SUM, Operator
from rmhmc_fenics.model.transient.equations import Equations
from rmhmc_fenics.model.transient.recurrence import Recurrence, Window
from rmhmc_fenics.model.transient.schemes import Weights
from rmhmc_fenics.model.weak_form.derivatives import Derivatives
from rmhmc_fenics.model.weak_form.point_terms import PointTermsAt
from rmhmc_fenics.model.weak_form.workspace import Inputs

_STATE, _RATE = 0, 1  # the places of ∂R/∂w and ∂R/∂ẇ in `Equations.parts`
_IN_STEP = "In the step to t = "
_SPLIT_ERROR = 1e-6  # of the terms' sizes: well above rounding, and below a term that matters
_CHECKED_EVERY = 16  # steps with the same factors, whose accuracy does not change

type Pulls = tuple[Block | None, Block | None]
"""The sources that act on one step's w and on its ẇ. None stands for zero."""


def combination(weights: Weights, window: Window) -> Block:
    """Return Σ weights[j] · window[j]."""
    result = weights[0] * window[0]
    for weight, values in zip(weights[1:], window[1:], strict=False):
        result += weight * values
    return result


class March:
    """The state through time, which is computed when it is asked for. All methods are collective.

    Args:
        shared: Another PDE's march with the same operator, whose matrices and factors are used.

    Attributes:
        start: The projection that gives the first state, if there is one. It is step 0.
        states: Blocks of one row.
        last: The number of the last step.
        backwards: The numbers of the steps that have adjoints, from the last.
    """

    def __init__(
        self,
        equations: Equations,
        u: np.ndarray,
        edge_width: float = 0.0,
        shared: "March | None" = None,
    ) -> None:
        self.equations, self.u, self.steps, self._shared = equations, u, equations.steps, shared
        self._workspace = workspace = equations.workspace
        self.size, self.last = workspace.size, len(self.steps) - 1
        self._zero = np.zeros(self.size)
        self._timeless = inputs = Inputs(np.concatenate([self._zero, u]), edge_width)
        self._token = workspace.operator_token(inputs)
        self._steady: dict[str, Any] = {}
        self._given = workspace.with_boundary_values(inputs, self._zero)
        self._given_is_zero = not anywhere(equations.unknowns.layout.comm, self._given.any())

        initial, self._start_varies = equations.initial, False
        self.start: Solution | None = None
        if isinstance(initial, Stationary):
            self.start = initial.solve(inputs.u, Fidelity(edge_width=edge_width), None, ())
            self._start_varies = initial.workspace.has_unknowns
        first = owned(initial) if self.start is None else self.start.w()
        advance = self._linear_step if equations.is_linear else self._nonlinear_step
        self.states = self.recurrence(advance, first[None])
        self.backwards = range(self.last, -1 if self._start_varies else 0, -1)

    def recurrence(self, advance: Callable[[int, Window], Block], first: Block) -> Recurrence:
        """Return a recurrence over these steps that stays within the budget of memory."""
        return Recurrence(advance, first, self.last, self.equations.room / len(first))

    def has_unknowns(self, number: int) -> bool:
        """Say whether a step's residual holds an unknown."""
        return self._workspace.has_unknowns if number else self._start_varies

    def arguments(self, number: int, window: Window) -> tuple[Block, Block]:
        """Return the w and ẇ that a step's residual gets of some values."""
        step = self.steps[number]
        return combination(step.state, window), combination(step.rate, window)

    def responses(self, number: int, whole: Responses) -> Responses:
        """Return one step's part of the responses through time, as its `derivatives` take it."""
        states, rates = self.arguments(number, whole.states[number])
        return Responses(np.hstack([rates, whole.directions]), states)

    def inputs(self, number: int, window: Window | None = None) -> Inputs:
        """Return a step's inputs, which have a state only if its values are given."""
        constants = self.equations.constants_at(self.steps[number])
        state = () if window is None else (one[0] for one in self.arguments(number, window))
        return Inputs(self._timeless.u, self._timeless.edge_width, constants, *state)

    def derivatives(self, number: int) -> Any:
        """Return the `Derivatives` of a step's residual, whose unknowns start with ẇ."""
        if not number and self.start is not None:
            return self.start.terms
        derivatives = Derivatives(self._workspace, self.inputs(number, self.states[number]))
        if derivatives.points is not None and self.equations.has_steady_points:
            derivatives.points = self.points(number)
        return derivatives

    def points(self, number: int) -> PointTermsAt:
        """Return the derivatives of a step's point terms, which must hold an unknown."""
        is_steady = self.equations.has_steady_points
        return self._known("slopes", is_steady, number, self._workspace.varying_points)

    def forward(
        self, number: int, before: Window, sources: Block | None, given: bool = False
    ) -> Block:
        """Solve a step's linearised equation with these sources, given the values before it.

        Args:
            given: Whether the Dirichlet conditions' own values hold, rather than zero.
        """
        step, varying, boundary = self.steps[number], self._workspace.varying, None
        if (given and not self._given_is_zero) or (varying is not None and sources is not None):
            boundary = np.tile(self._given if given else self._zero, (len(before[0]), 1))
            if varying is not None and sources is not None:
                boundary[:, varying] = -sources[:, varying]
        window, skipped = (before, 1) if boundary is None else ((boundary, *before), 0)
        loads = self.part(number, _RATE).apply(combination(step.rate[skipped:], window))
        if step.state[skipped:]:
            loads += self.part(number, _STATE).apply(combination(step.state[skipped:], window))
        if sources is not None:
            loads += sources
        values = self._solve(number, np.negative(loads, out=loads), transpose=False)
        return values if boundary is None else values + boundary

    def backward(self, number: int, sources: Block) -> tuple[Block, Pulls]:
        """Solve for a step's λ. With it come (∂R/∂w)ᵀλ and (∂R/∂ẇ)ᵀλ, if they act on anything."""
        if not number and self.start is not None:
            return self.start.solver.adjoint(sources, 0.0), (None, None)
        step, varying, on_state = self.steps[number], self._workspace.varying, None
        adjoints = self._solve(number, -sources, transpose=True)
        on_rate = self.part(number, _RATE).apply_transpose(adjoints)
        if len(step.state) > 1 or varying is not None:
            on_state = self.part(number, _STATE).apply_transpose(adjoints)
        if varying is not None and on_state is not None:
            fluxes = step.state[0] * on_state + step.rate[0] * on_rate
            adjoints[:, varying] = -(sources + fluxes)[:, varying]
        return adjoints, (on_state, on_rate)

    def _linear_step(self, number: int, before: Window) -> Block:
        equations = self.equations
        load = self._known("load", equations.has_steady_load, number, self._load)
        if self._workspace.formulas:
            load = load + self._point_terms(number)
        values = self.forward(number, before, load[None], given=True)
        if not equations.split_is_checked:
            self._require_exact_split(number, (values, *before))
        return values

    def _require_exact_split(self, number: int, window: Window) -> None:
        """Refuse a residual that is not the sum of its two parts and its load at this step."""
        equations, parts = self.equations, [self.part(number, which) for which in (_STATE, _RATE)]
        components, step = equations.operator(0).solver.components, self.steps[number]
        (size,) = combination((1.0,) * 3, tuple(map(np.abs, window)))
        self._workspace.load(self.inputs(number, window))
        load = equations.forms.residual_at_zero.assemble()
        terms = np.abs(load) + sum(
            abs(weights[0]) * components.terms(part.matrix, size)[0]
            for weights, part in zip((step.state, step.rate), parts, strict=True)
        )
        arguments = self.arguments(number, window)
        images = [part.apply(values)[0] for part, values in zip(parts, arguments, strict=True)]
        miss = equations.forms.residual.assemble() - load - sum(images)
        errors, sizes = components.sizes(miss, terms + np.abs(images).sum(axis=0))
        if (errors > _SPLIT_ERROR * sizes).any():
            raise ValueError(NOT_A_SUM)
        equations.split_is_checked = bool(sizes.any())

    def _nonlinear_step(self, number: int, before: Window) -> Block:
        step, inputs, points = self.steps[number], self.inputs(number), self._point_terms(number)
        (state,), (rate,) = self.arguments(number, (self._zero[None], *before))
        start = self._workspace.with_boundary_values(inputs, before[0][0], points)

        def inputs_at(new: np.ndarray) -> Inputs:
            return inputs.with_state(state + step.state[0] * new, rate + step.rate[0] * new)

        try:
            return self.equations.newton.solve(start, points, inputs_at)[0][None]
        except SolveError as error:
            raise self._with_time(error, number, " Shorter steps may help.") from None

    def _load(self, inputs: Inputs) -> np.ndarray:
        self._workspace.load(inputs)
        return self._workspace.free_rows(self.equations.forms.residual_at_zero.assemble())

    def _point_terms(self, number: int) -> Any:
        is_steady = self.equations.has_steady_points
        return self._known("points", is_steady, number, self._workspace.point_residual)

    def _known(self, name: str, is_steady: bool, number: int, make: Callable[[Inputs], Any]) -> Any:
        """Make something from a step's inputs, but only once if it is the same at every step."""
        if not (is_steady and name in self._steady):
            self._steady[name] = make(self.inputs(number))
        return self._steady[name]

    def _matrix_inputs(self, number: int) -> Inputs:
        return self.inputs(number, None if self.equations.is_linear else self.states[number])

    def part(self, number: int, which: int) -> SparseMap:
        """Return a step's ∂R/∂w or ∂R/∂ẇ."""
        if self._shared is not None:
            return self._shared.part(1, which)
        key = 0 if self.equations.has_steady_parts else number
        matrix = self.equations.parts(key)[which]
        if matrix.holds != (self._token, key):
            self._workspace.load(self._matrix_inputs(number))
            matrix.form.assemble()
            matrix.holds = self._token, key
        return matrix.map

    def factored(self, number: int) -> tuple[Operator, bool]:
        """Return a step's operator, and whether it had to be factored."""
        step = self.steps[number]
        if (other := self._shared) is not None and (
            theirs := other.equations.grid.by_weights.get((step.state[0], step.rate[0]))
        ):
            return other.factored(theirs)
        key = step.kind if self.equations.has_steady_parts else number
        operator = self.equations.operator(key)
        if is_new := operator.holds != (self._token, key):
            # The inputs may need earlier steps to be solved again.
            operator.factor(self._matrix_inputs(number), (self._token, key))
        return operator, is_new

    def _solve(self, number: int, loads: Block, transpose: bool) -> Block:
        has_new_load = not (self.equations.has_steady_load and self.equations.has_steady_points)
        is_checked = has_new_load or number % _CHECKED_EVERY == 0 or number == self.last
        try:
            operator, is_new = self.factored(number)
            return operator.solve(loads, transpose=transpose, checked=is_checked or is_new)
        except SolveError as error:
            raise self._with_time(error, number) from None

    def _with_time(self, error: SolveError, number: int, advice: str = "") -> SolveError:
        if str(error).startswith(_IN_STEP):  # of an earlier step, which was solved again
            return error
        advice = "" if error.kind is Failure.OVERFLOW else advice
        message = f"{_IN_STEP}{self.steps[number].end:.12g}: {error}{advice}"
        return SolveError(message, error.kind)

"""The state through time at one value of the unknowns."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.fidelity import Fidelity
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.spaces import owned
from rmhmc_fenics.model.protocol import Responses, Solution
from rmhmc_fenics.model.stationary.equations import Stationary
from rmhmc_fenics.model.stationary.operator import NOT_A_SUM
from rmhmc_fenics.model.transient.equations import Equations
from rmhmc_fenics.model.transient.recurrence import Recurrence, Window
from rmhmc_fenics.model.transient.schemes import Weights
from rmhmc_fenics.model.transient.stepping import RATE, STATE, StepFailed, Stepping
from rmhmc_fenics.model.weak_form.derivatives import Derivatives
from rmhmc_fenics.model.weak_form.point_terms import PointTermsAt
from rmhmc_fenics.model.weak_form.workspace import Inputs, Workspace

_SPLIT_ERROR = 1e-6  # of the terms' sizes: well above rounding, and below a term that matters


def combination(weights: Weights, window: Window) -> Block:
    """Return Σ weights[j] · window[j]."""
    result = weights[0] * window[0]
    for back in range(1, min(len(weights), len(window))):
        result += weights[back] * window[back]
    return result


def _load(workspace: Workspace, inputs: Inputs) -> np.ndarray:
    workspace.load(inputs)
    return workspace.free_rows(workspace.forms.residual_at_zero.assemble())


class March:
    """The state through time, which is computed when it is asked for. All methods are collective.

    Args:
        shared: Another PDE's march with the same operator, whose matrices and factors are used.

    Attributes:
        start: The projection that gives the first state, if there is one. It is step 0.
        states: Blocks of one row. Whoever holds them, or `stepping`, must hold the march too.
        stepping: The linearised steps along them.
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
        self._shared = shared  # whose `stepping` needs it
        self.equations, self.u, self.steps = equations, u, equations.steps
        self._workspace = workspace = equations.workspace
        self.size, self.last = workspace.size, len(self.steps) - 1
        self._zero = np.zeros(self.size)
        self._timeless = inputs = Inputs(np.concatenate([self._zero, u]), edge_width)
        # Its parts call it back weakly, so that its states are freed as soon as it is dropped.
        own, theirs = weakref.proxy(self), shared.stepping if shared else None
        token = workspace.operator_token(inputs)
        self.stepping: Stepping = Stepping(
            equations, partial(March._matrix_inputs, own), token, theirs
        )
        self._latest: dict[Callable, tuple[int, Any]] = {}
        self._sources: tuple[tuple, Block] = (), self._zero[None]
        given = workspace.free_rows(workspace.with_boundary_values(inputs, self._zero))
        # The Dirichlet conditions' own values, unless all are zero.
        self._given = given[None] if anywhere(equations.unknowns.layout.comm, given.any()) else None

        initial, self._start_varies = equations.initial, False
        self.start: Solution | None = None
        if isinstance(initial, Stationary):
            self.start = initial.solve(inputs.u, Fidelity(edge_width=edge_width), None, ())
            self._start_varies = initial.workspace.has_unknowns
        first = owned(initial) if self.start is None else self.start.w()
        advance = March._linear_step if equations.is_linear else March._nonlinear_step
        self.states = self.recurrence(partial(advance, own), first[None])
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

    def argument(self, number: int, which: int) -> Block:
        """Return the w or the ẇ that a step's residual gets of the state. It may be no copy."""
        weights, window = self.steps[number].weights[which], self.states[number]
        return window[0] if weights == (1.0,) else combination(weights, window)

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
        if derivatives.points is not None:
            derivatives.points = self.points(number)
        return derivatives

    def points(self, number: int) -> PointTermsAt:
        """Return the derivatives of a step's point terms, which must hold an unknown."""
        return self._known(Workspace.varying_points, self.equations.point_spells[number])

    def _linear_step(self, number: int, before: Window) -> Block:
        equations = self.equations
        key = equations.load_spells[number], equations.point_spells[number], equations.kinds[number]
        if self._sources[0] != key:
            self._sources = key, self._linear_sources(number)
        values = self.stepping.forward(number, before, self._sources[1])
        if self._given is not None:
            values += self._given
        if not equations.split_is_checked:
            self._require_exact_split(number, (values, *before))
        return values

    def _linear_sources(self, number: int) -> Block:
        """Return a step's residual where the state is zero but for the Dirichlet values."""
        step, sources = self.steps[number], self._known(_load, self.equations.load_spells[number])
        if self._given is not None:
            loads = -sources[None]
            self.stepping.subtract(number, step.state[:1], step.rate[:1], (self._given,), loads)
            sources = self._workspace.free_rows(-loads[0])
        points = self._point_terms(number)
        return (sources if points is None else sources + points)[None]

    def _require_exact_split(self, number: int, window: Window) -> None:
        """Refuse a residual that is not the sum of its two parts and its load at this step."""
        equations, parts = (
            self.equations,
            [self.stepping.part(number, which) for which in (STATE, RATE)],
        )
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
            raise StepFailed.of(error, step, " Shorter steps may help.") from None

    def _point_terms(self, number: int) -> Any:
        return self._known(Workspace.point_residual, self.equations.point_spells[number])

    def _known(self, make: Callable[[Workspace, Inputs], Any], spell: int) -> Any:
        """Make something from the inputs of a spell's first step, unless it was the last made."""
        if make not in self._latest or self._latest[make][0] != spell:
            self._latest[make] = spell, make(self._workspace, self.inputs(spell))
        return self._latest[make][1]

    def _matrix_inputs(self, number: int) -> Inputs:
        if self.equations.has_steady_parts:  # which hold no time, whose Constants are slow to set
            weights = self.equations.weights_at(self.steps[number])
            return Inputs(self._timeless.u, self._timeless.edge_width, weights)
        return self.inputs(number, None if self.equations.is_linear else self.states[number])

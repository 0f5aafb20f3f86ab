"""The linearised steps along one march: their matrices, and the solves forwards and backwards."""

from collections.abc import Callable

import numpy as np

from rmhmc_fenics.core.errors import Failure, SolveError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.model.stationary.operator import Operator
from rmhmc_fenics.model.transient.equations import Equations
from rmhmc_fenics.model.transient.recurrence import Window
from rmhmc_fenics.model.transient.schemes import Step, Weights
from rmhmc_fenics.model.weak_form.workspace import Inputs

STATE, RATE = 0, 1  # the places of w and ẇ in a step's weights, and in `Equations.parts`

type Pulls = tuple[Block | None, Block | None]
"""The sources that act on one step's w and on its ẇ. None stands for zero."""


class StepFailed(SolveError):
    """A solve has failed, and the message says in which step."""

    @classmethod
    def of(cls, error: SolveError, step: Step, advice: str = "") -> SolveError:
        """Add the step's time, unless the error is of an earlier step that was solved again."""
        if isinstance(error, cls):
            return error
        advice = "" if error.kind is Failure.OVERFLOW else advice
        return cls(f"In the step to t = {step.end:.12g}: {error}{advice}", error.kind)


class Stepping:
    """The matrices are assembled and factored when they are first needed. All is collective.

    Args:
        inputs: Gives those of a step's matrices, by its number.
        token: Identifies the matrices, as `Workspace.operator_token` does.
        shared: Another PDE's with the same operator, whose matrices and factors are used.
    """

    def __init__(
        self,
        equations: Equations,
        inputs: Callable[[int], Inputs],
        token: object,
        shared: "Stepping | None",
    ) -> None:
        self.equations, self._inputs, self._token, self._shared = equations, inputs, token, shared
        self._steps, self._varying = equations.steps, equations.workspace.varying
        self._kinds, self._is_checked = equations.kinds, equations.is_checked

    def forward(self, number: int, before: Window, sources: Block | None) -> Block:
        """Solve a step's linearised equation with these sources, given the values before it."""
        step, boundary = self._steps[number], None
        loads = np.zeros(before[0].shape) if sources is None else -sources
        if self._varying is not None and sources is not None:
            boundary = np.zeros(loads.shape)
            boundary[:, self._varying] = loads[:, self._varying]
            self.subtract(number, step.state, step.rate, (boundary, *before), loads)
        else:
            self.subtract(number, step.state[1:], step.rate[1:], before, loads)
        values = self._solve(number, loads, transpose=False)
        return values if boundary is None else values + boundary

    def backward(self, number: int, sources: Block) -> tuple[Block, Pulls]:
        """Solve for a step's λ. With it come (∂R/∂w)ᵀλ and (∂R/∂ẇ)ᵀλ, if they act on anything."""
        step, varying, on_state = self._steps[number], self._varying, None
        adjoints = self._solve(number, -sources, transpose=True)
        on_rate = self.part(number, RATE).apply_transpose(adjoints)
        if len(step.state) > 1 or varying is not None:
            on_state = self.part(number, STATE).apply_transpose(adjoints)
        if varying is not None and on_state is not None:
            fluxes = step.state[0] * on_state + step.rate[0] * on_rate
            adjoints[:, varying] = -(sources + fluxes)[:, varying]
        return adjoints, (on_state, on_rate)

    def subtract(
        self, number: int, state: Weights, rate: Weights, window: Window, loads: Block
    ) -> None:
        """Take from the loads a step's ∂R/∂w and ∂R/∂ẇ, each times a combination of the values."""
        self.part(number, RATE).subtract(rate, window, loads)
        if state:
            self.part(number, STATE).subtract(state, window, loads)

    def part(self, number: int, which: int) -> SparseMap:
        """Return a step's ∂R/∂w or ∂R/∂ẇ."""
        if self._shared is not None:
            return self._shared.part(1, which)
        key = 0 if self.equations.has_steady_parts else number
        matrix = self.equations.parts(key)[which]
        if matrix.holds != (self._token, key):
            self.equations.workspace.load(self._inputs(number))
            matrix.form.assemble()
            matrix.holds = self._token, key
        return matrix.map

    def factored(self, number: int) -> tuple[Operator, bool]:
        """Return a step's operator, and whether it had to be factored."""
        if (other := self._shared) is not None:
            step = self._steps[number]
            if theirs := other.equations.grid.by_weights.get((step.state[0], step.rate[0])):
                return other.factored(theirs)
        operator = self.equations.operator(kind := self._kinds[number])
        if is_new := operator.holds != (self._token, kind):
            # The inputs may need earlier steps to be solved again.
            operator.factor(self._inputs(number), (self._token, kind))
        return operator, is_new

    def _solve(self, number: int, loads: Block, transpose: bool) -> Block:
        try:
            operator, is_new = self.factored(number)
            checked = is_new or self._is_checked[number]
            return operator.solve(loads, transpose=transpose, checked=checked)
        except SolveError as error:
            raise StepFailed.of(error, self._steps[number]) from None

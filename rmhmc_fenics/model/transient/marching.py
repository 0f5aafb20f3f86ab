"""The state through time at one value of the unknowns, and linearised steps along it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from rmhmc_fenics.core.errors import Failure, SolveError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.fem.spaces import owned, owned_size
from rmhmc_fenics.model.stationary.equations import State, Stationary
from rmhmc_fenics.model.stationary.split import NOT_A_SUM
from rmhmc_fenics.model.transient.equations import Equations
from rmhmc_fenics.model.transient.recurrence import Recurrence, Window
from rmhmc_fenics.model.transient.schemes import Weights
from rmhmc_fenics.model.weak_form.derivatives import Derivatives
from rmhmc_fenics.model.weak_form.givens import KnownValues
from rmhmc_fenics.model.weak_form.point_terms import PointTermsAt

_STATE, _RATE = 0, 1
_SPLIT_ERROR = 1e-6
_CHECKED_EVERY = 16  # steps with the same factors, whose accuracy does not change


def combination(weights: Weights, window: Window) -> Block:
    """Σ weights[j] · window[j]."""
    result = weights[0] * window[0]
    for weight, values in zip(weights[1:], window[1:], strict=False):
        result += weight * values
    return result


class March:
    """States are computed when they are asked for. All methods are collective.

    Attributes:
        start: The projection that gives the first state, if there is one.
        states: Blocks of one row.
    """

    def __init__(self, equations: Equations, u: np.ndarray) -> None:
        self.equations, self.u, self.steps = equations, u, equations.grid.steps
        self._workspace, self._zero = equations.workspace, np.zeros(owned_size(equations.space))
        self._extended = np.concatenate([self._zero, u])
        self._points = self._workspace.take(self._extended)
        self._token, self._loaded = self._workspace.operator_token(), object()
        self._steady: dict[str, np.ndarray] = {}
        self._given = self._workspace.with_boundary_values(self._zero, None)
        comm = equations.unknowns.layout.comm
        self._given_is_zero = not anywhere(comm, self._given.any())

        initial = equations.initial
        self.start = State(initial, u) if isinstance(initial, Stationary) else None
        first = owned(initial) if self.start is None else self.start.w
        advance = self._linear_step if equations.forms.is_linear else self._nonlinear_step
        self.states = self.recurrence(advance, first[None])

    def givens(self) -> KnownValues:
        """The user's Constants and Functions, as they are now."""
        return KnownValues(self.equations.unknowns.layout.comm, self.equations.givens)

    def recurrence(self, advance: Callable[[int, Window], Block], first: Block) -> Recurrence:
        """One over these steps, within the budget."""
        return Recurrence(advance, first, len(self.steps), self.equations.room / len(first))

    def arguments(self, number: int, window: Window) -> tuple[Block, Block]:
        """The w and ẇ that a step's residual gets of some values."""
        step = self.steps[number]
        return combination(step.state, window), combination(step.rate, window)

    def derivatives(self, number: int) -> Derivatives:
        """Of a step's residual. Their unknowns start with ẇ."""
        (state,), (rate,) = self.arguments(number, self.states[number])
        prepare = partial(self.equations.set_time, self.steps[number])
        points = self._workspace.if_varying(self.points())
        return Derivatives(self._workspace, np.concatenate([rate, self.u]), state, points, prepare)

    def points(self) -> PointTermsAt | None:
        """The point terms, at the time that is set when they are first used."""
        is_timed = self._points is not None and not self.equations.has_steady_points
        return self._points.anew() if self._points and is_timed else self._points

    def prepare(self, number: int) -> None:
        """Give the forms the unknowns and a step's time, and no state."""
        if self._workspace.functions_hold is not self._loaded:
            self.equations.forms.u.fill(self._extended)
            self._workspace.functions_hold = self._loaded
        self.equations.set_time(self.steps[number])

    def forward(
        self, number: int, before: Window, sources: Block | None, given: bool = False
    ) -> Block:
        """The values at which a step's linearised equation, plus these sources, is zero.

        Args:
            given: Whether the Dirichlet conditions' own values hold, rather than zero.
        """
        step, varying, boundary = self.steps[number], self._workspace.varying, None
        if (given and not self._given_is_zero) or (varying is not None and sources is not None):
            boundary = np.tile(self._given if given else self._zero, (len(before[0]), 1))
            if varying is not None and sources is not None:
                boundary[:, varying] = -sources[:, varying]
        window, skipped = (before, 1) if boundary is None else ((boundary, *before), 0)
        loads = self._part(number, _RATE).apply(combination(step.rate[skipped:], window))
        if step.state[skipped:]:
            loads += self._part(number, _STATE).apply(combination(step.state[skipped:], window))
        if sources is not None:
            loads += sources
        values = self._solve(number, np.negative(loads, out=loads), transpose=False)
        return values if boundary is None else values + boundary

    def backward(self, number: int, sources: Block) -> tuple[Block, Block | None, Block]:
        """A step's λ, with (∂R/∂w)ᵀλ where that acts on anything, and (∂R/∂ẇ)ᵀλ."""
        step, varying, on_state = self.steps[number], self._workspace.varying, None
        adjoints = self._solve(number, -sources, transpose=True)
        on_rate = self._part(number, _RATE).apply_transpose(adjoints)
        if len(step.state) > 1 or varying is not None:
            on_state = self._part(number, _STATE).apply_transpose(adjoints)
        if varying is not None and on_state is not None:
            fluxes = step.state[0] * on_state + step.rate[0] * on_rate
            adjoints[:, varying] = -(sources + fluxes)[:, varying]
        return adjoints, on_state, on_rate

    def _linear_step(self, number: int, before: Window) -> Block:
        equations = self.equations
        load = self._known("load", equations.has_steady_load, number, self._load)
        if self._points is not None:
            load = load + self._point_terms(number)
        values = self.forward(number, before, load[None], given=True)
        if not equations.split_is_checked:
            self._require_exact_split(number, (values, *before))
        return values

    def _require_exact_split(self, number: int, window: Window) -> None:
        """The step must solve the residual as it was written."""
        equations, parts = self.equations, [self._part(number, which) for which in (_STATE, _RATE)]
        components, step = equations.slot(0).operator.solver.components, self.steps[number]
        (size,) = combination((1.0,) * 3, tuple(map(np.abs, window)))
        self.prepare(number)
        load = equations.forms.residual_at_zero.assemble()
        terms = np.abs(load) + sum(
            abs(weights[0]) * components.terms(part.matrix, size)[0]
            for weights, part in zip((step.state, step.rate), parts, strict=True)
        )
        arguments = self.arguments(number, window)
        equations.set_state(*(values[0] for values in arguments))
        images = [part.apply(values)[0] for part, values in zip(parts, arguments, strict=True)]
        miss = equations.forms.residual.assemble() - load - sum(images)
        errors, sizes = components.sizes(miss, terms + np.abs(images).sum(axis=0))
        if (errors > _SPLIT_ERROR * sizes).any():
            raise ValueError(NOT_A_SUM)
        equations.split_is_checked = bool(sizes.any())

    def _nonlinear_step(self, number: int, before: Window) -> Block:
        step, points = (
            self.steps[number],
            None if self._points is None else self._point_terms(number),
        )
        (state,), (rate,) = self.arguments(number, (self._zero[None], *before))
        self.prepare(number)
        start = self._workspace.with_boundary_values(before[0][0], points)

        def set_state(new: np.ndarray) -> None:
            self.equations.set_state(state + step.state[0] * new, rate + step.rate[0] * new)

        with self._naming(number, " Shorter steps may help."):
            return self.equations.newton.solve(start, points, None, set_state)[0][None]

    def _load(self) -> np.ndarray:
        return self._workspace.free_rows(self.equations.forms.residual_at_zero.assemble())

    def _point_terms(self, number: int) -> np.ndarray:
        assert self._points is not None
        return self._known(
            "points", self.equations.has_steady_points, number, self._points.residual
        )

    def _known(
        self, name: str, is_steady: bool, number: int, make: Callable[[], np.ndarray]
    ) -> np.ndarray:
        if not (is_steady and name in self._steady):
            self.prepare(number)
            self._steady[name] = make()
        return self._steady[name]

    def _load_matrices(self, number: int) -> None:
        if self.equations.forms.is_linear:
            self.prepare(number)
        else:
            self.derivatives(number).load()

    def _part(self, number: int, which: int) -> SparseMap:
        key = 0 if self.equations.has_steady_parts else number
        matrix = self.equations.slot(key).parts[which]
        if matrix.holds != (self._token, key):
            self._load_matrices(number)
            matrix.form.assemble()
            matrix.holds = self._token, key
        return matrix.map

    def _solve(self, number: int, loads: Block, transpose: bool) -> Block:
        key = self.steps[number].kind if self.equations.has_steady_parts else number
        operator = self.equations.slot(key).operator
        is_new = operator.holds != (self._token, key)
        has_new_load = not (self.equations.has_steady_load and self.equations.has_steady_points)
        if is_new or has_new_load or number % _CHECKED_EVERY == 0 or number == len(self.steps):
            if is_new:
                self._load_matrices(number)
            with self._naming(number):
                if is_new:
                    operator.factor((self._token, key))
                return operator.solve(loads, transpose=transpose)
        try:
            return operator.solve(loads, transpose=transpose, checked=False)
        except SolveError:
            with self._naming(number):
                raise

    @contextmanager
    def _naming(self, number: int, advice: str = "") -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            advice = "" if error.kind is Failure.OVERFLOW else advice
            message = f"In the step to t = {self.steps[number].end:.12g}: {error}{advice}"
            raise SolveError(message, error.kind) from None

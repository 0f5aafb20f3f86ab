"""The discrete adjoints of a march through time, to third order. See `protocol.Solution`.

Adjoints are not kept: each method that needs them sweeps backwards once more.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import batched

import numpy as np

from rmhmc_fenics.core.layout import Block, side_by_side
from rmhmc_fenics.model.protocol import Experiment, Tangents
from rmhmc_fenics.model.readings.observations import Observations
from rmhmc_fenics.model.transient.equations import Equations, TimedSensors
from rmhmc_fenics.model.transient.marching import March
from rmhmc_fenics.model.transient.recurrence import Recurrence


class Transient(Equations):
    """See `protocol.Equations`."""

    may_be_loose = False  # a sweep may compute states again, which must come out as they were

    def experiment(self, sets: Sequence[Observations], rows: np.ndarray, count: int) -> Experiment:
        sensors = TimedSensors(self, sets, rows, count)
        return lambda u, start, others: _Solution(March(self, u), sensors)


class _Backward:
    """One sweep of the adjoints of some rows of weights, from the last step to the first."""

    def __init__(self, march: March, sensors: TimedSensors, weights: np.ndarray) -> None:
        self._march, self._sensors, self._curves = march, sensors, sensors.curves(weights)
        self._zero = np.zeros((len(weights), len(march.states[0][0][0])))
        self._waiting: dict[int, Block] = {}
        march.equations.solves += len(weights)

    def add(self, number: int, on_state: Block | None, on_rate: Block, first: int = 0) -> None:
        """Pass what acts on a step's w and ẇ to the states that they are made of."""
        step = self._march.steps[number]
        for weights, values in ((step.state, on_state), (step.rate, on_rate)):
            if values is None:
                continue
            for back in range(first, len(weights)):
                waiting = self._waiting.get(number - back, self._zero)
                self._waiting[number - back] = waiting + weights[back] * values

    def sources(self, number: int) -> Block:
        """All that acts on a state, once the later steps are done."""
        sources = self._waiting.pop(number, self._zero)
        if self._sensors.is_read[number]:
            return sources + self._sensors.sensors.spread(self._curves[:, number])
        return sources

    def adjoints(self, number: int) -> Block:
        """Take one step."""
        adjoints, on_state, on_rate = self._march.backward(number, self.sources(number))
        self.add(number, on_state, on_rate, first=1)
        return adjoints

    def __iter__(self) -> Iterator[tuple[int, Block]]:
        return ((number, self.adjoints(number)) for number in reversed(self._march.steps))


class _Solution:
    def __init__(self, march: March, sensors: TimedSensors) -> None:
        self._march, self._sensors, self._start, self.u = march, sensors, march.start, march.u
        self._has_unknowns = march.equations.workspace.has_unknowns
        (self.readings,) = self._read(march.states)
        (self.w,) = march.states[len(march.steps)][0]
        self._size = len(self.w)

    def tangents(self, directions: Block) -> Tangents:
        first, extended = np.zeros((len(directions), self._size)), self._extended(directions)
        if self._start is not None:
            first = self._start.forward_solve(self._start.derivatives.sources(directions))
        states = self._forward(
            first, lambda number: self._march.derivatives(number).sources(extended)
        )
        return Tangents(directions, states, self._read(states))

    def adjoints(self, weights: np.ndarray) -> np.ndarray:
        return weights

    def gradients(self, adjoints: np.ndarray, *, once: bool = False) -> Block:
        sweep, found = (
            _Backward(self._march, self._sensors, adjoints),
            np.zeros((len(adjoints), len(self.u))),
        )
        if len(adjoints) == 1:
            found += self._summed_gradient(iter(sweep))
        for number, values in sweep if len(adjoints) > 1 else ():
            if self._has_unknowns:
                found += self._march.derivatives(number).gradients(values)[:, self._size :]
        if self._start is not None:
            found += self._start.derivatives.gradients(self._start.adjoint_solve(sweep.sources(0)))
        return found

    def curvature(
        self, adjoints: np.ndarray, tangents: Tangents, weights: np.ndarray
    ) -> np.ndarray:
        march, size, found = self._march, self._size, np.zeros(len(self.u))
        first, second = (_Backward(march, self._sensors, y) for y in (adjoints, weights[None]))

        def second_adjoints() -> Iterator[tuple[int, Block]]:
            for number, values in first:
                if self._has_unknowns or not march.equations.forms.is_linear:
                    responses = self._responses(number, tangents)
                    on_state, on_others = march.derivatives(number).varied(values, *responses)
                    second.add(number, on_state[None], on_others[None, :size])
                    found[:] += on_others[size:]
                yield number, second.adjoints(number)

        of_steps = self._summed_gradient(second_adjoints())
        if (start := self._start) is not None:
            values, (states,) = start.adjoint_solve(first.sources(0)), tangents.states[0]
            source, direct = start.derivatives.varied(values, tangents.directions, states)
            found += (
                direct
                + start.derivatives.gradients(start.adjoint_solve(second.sources(0) + source))[0]
            )
        return found + of_steps

    def second_readings(self, first: Tangents, second: Tangents) -> np.ndarray:
        def sources(number: int) -> Block:
            (a, x), (c, y) = (self._responses(number, one) for one in (first, second))
            return self._march.derivatives(number).second_order_sources(
                (a[0], x[0]), [(c[0], y[0])]
            )

        initial = np.zeros((1, self._size))
        if (start := self._start) is not None:
            one, other = ((t.directions[0], t.states[0][0][0]) for t in (first, second))
            initial = start.forward_solve(start.derivatives.second_order_sources(one, [other]))
        return self._read(self._forward(initial, sources, always=True))[0]

    def second_derivatives(self, adjoints: np.ndarray, tangents: Tangents) -> np.ndarray:
        sweep, matrices = _Backward(self._march, self._sensors, adjoints), dict[tuple, object]()
        found = np.zeros((len(adjoints), *[len(tangents.directions)] * 2))
        for number, values in sweep:
            responses = self._responses(number, tangents)
            found += self._march.derivatives(number).second_derivatives(
                values, *responses, matrices
            )
        if (start := self._start) is not None:
            values, (states,) = start.adjoint_solve(sweep.sources(0)), tangents.states[0]
            found += start.derivatives.second_derivatives(values, tangents.directions, states)
        return found

    def _forward(
        self, first: Block, sources: Callable[[int], Block], always: bool = False
    ) -> Recurrence:
        has_sources, march = always or self._has_unknowns, self._march
        return march.recurrence(
            lambda n, before: march.forward(n, before, sources(n) if has_sources else None), first
        )

    def _read(self, states: Recurrence) -> np.ndarray:
        """Sweep forwards."""
        curves = np.zeros((len(states[0][0]), *self._sensors.shape))
        self._march.equations.solves += len(curves)
        for number, is_read in enumerate(self._sensors.is_read):
            values = states[number][0]
            if is_read:
                curves[:, number] = self._sensors.sensors.read(values)
        return self._sensors.readings(curves)

    def _extended(self, directions: Block) -> Block:
        return np.hstack([np.zeros((len(directions), self._size)), directions])

    def _responses(self, number: int, tangents: Tangents) -> tuple[Block, Block]:
        """The directions of a step's ẇ and unknowns, and of its w."""
        states, rates = self._march.arguments(number, tangents.states[number])
        return np.hstack([rates, tangents.directions]), states

    def _summed_gradient(self, steps: Iterator[tuple[int, Block]]) -> np.ndarray:
        """Σ (∂R/∂u)ᵀλ for one row of λ at each step, a batch of steps at a time."""
        march, equations, found = self._march, self._march.equations, np.zeros(len(self.u))
        workspace, in_integrals = equations.workspace, equations.forms.has_unknowns
        # Each step's state is fetched in its turn, while its checkpoints are there.
        terms = (
            (n, values, *(march.arguments(n, march.states[n]) if in_integrals else ()))
            for n, values in steps
        )
        for batch in batched(terms, equations.steps_at_once):
            numbers, *columns = zip(*batch, strict=True)
            adjoints, *arguments = map(np.vstack, columns) if self._has_unknowns else [np.empty(0)]
            if in_integrals:
                march.prepare(numbers[0])
                found += side_by_side(
                    equations.summed_gradient.assemble([workspace.free_rows(adjoints), *arguments])
                )
            if workspace.if_varying(march.points()) is not None:
                rows = (
                    adjoints.sum(axis=0, keepdims=True) if equations.has_steady_points else adjoints
                )
                for number, row in zip(numbers, rows, strict=False):
                    march.prepare(number)
                    points = march.points()
                    assert points is not None
                    found += points.gradients(row[None])[0, self._size :]
        return found

"""The tangents and the discrete adjoints of a march through time.

Sources and states are lazy. Adjoints are not kept: whatever needs them sweeps backwards once more.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, repeat
from typing import Any

import numpy as np

from rmhmc_fenics.core.fidelity import Fidelity
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.model.protocol import Responses, Solution, Varied
from rmhmc_fenics.model.readings.sensors import InTime
from rmhmc_fenics.model.transient.equations import Equations
from rmhmc_fenics.model.transient.marching import March
from rmhmc_fenics.model.transient.recurrence import Recurrence
from rmhmc_fenics.model.transient.stepping import Pulls


class Transient(Equations):
    """A transient PDE. It ignores `rtol`, since recomputed states must come out as they were."""

    may_be_loose = False

    def solve(
        self, u: np.ndarray, fidelity: Fidelity, start: Solution | None, others: Sequence[Solution]
    ) -> Solution:
        marches = (one.solver.march for one in others if isinstance(one.solver, _Linearised))
        shared = next((one for one in marches if self.shares_with(one.equations)), None)
        march = March(self, u, fidelity.edge_width, shared)
        self.solves += 1
        linearised = _Linearised(march)
        return Solution(march.states, linearised, linearised, lambda: march.states.last()[0])


class _Sweep:
    """Each step's number and adjoints, from the last step back. Each pass solves for them anew.

    Args:
        more: Further sources for each step, in the same order.
    """

    def __init__(self, march: March, sources: InTime, more: Iterable[Pulls] | None) -> None:
        self._march, self._sources, self._more, self.rows = march, sources, more, sources.rows

    def __iter__(self) -> Iterator[tuple[int, Block]]:
        march, zero = self._march, np.zeros((self.rows, self._march.size))
        numbers, waiting = march.backwards, dict[int, Block]()

        def pass_on(number: int, pulls: Pulls, first: int) -> None:
            """Pass what acts on a step's w and ẇ to the states that they are made of."""
            for weights, values in zip(march.steps[number].weights, pulls, strict=True):
                if values is not None:
                    for back in range(first, len(weights)):
                        share = weights[back] * values
                        if number - back in waiting:
                            share += waiting[number - back]
                        waiting[number - back] = share

        march.equations.solves += self.rows
        others = repeat(None, len(numbers)) if self._more is None else self._more
        for number, more in zip(numbers, others, strict=True):
            if more is not None:
                pass_on(number, more, 0)
            sources, own = waiting.pop(number, zero), self._sources.at(number)
            sources = sources if own is None else sources + own
            if not number and march.start is not None:
                adjoints = march.start.solver.adjoint(sources, 0.0)
            else:
                adjoints, pulls = march.stepping.backward(number, sources)
                pass_on(number, pulls, 1)
            yield number, adjoints


class _Variation:
    """Each step's share of `Varied.on_states`. A pass over them also sums `Varied.on_unknowns`."""

    def __init__(self, march: March, adjoints: _Sweep, responses: Responses) -> None:
        self._march, self._adjoints, self._responses = march, adjoints, responses
        self._sum: np.ndarray | None = None

    def __iter__(self) -> Iterator[Pulls]:
        march, found = self._march, np.zeros(len(self._march.u))
        for number, values in self._adjoints:
            if march.equations.is_linear and not march.has_unknowns(number):
                yield None, None
                continue
            responses = march.responses(number, self._responses)
            on_state, on_others = march.derivatives(number).varied(values, responses)
            found += on_others()[march.size :]
            yield on_state[None], on_others()[None, : march.size]
        self._sum = found

    def on_unknowns(self) -> np.ndarray:
        while self._sum is None:
            for _ in self:
                pass
        return self._sum


class _Linearised:
    """The `Solver` and the `Terms` of a march, in which all steps make one equation."""

    def __init__(self, march: March) -> None:
        self.march = march

    def forward(self, sources: InTime, rtol: float) -> Recurrence:
        march = self.march
        first = np.zeros((sources.rows, march.size))
        if march.start is not None and march.has_unknowns(0):
            first = march.start.solver.forward(sources.at(0), 0.0)
        march.equations.solves += sources.rows
        return march.recurrence(
            lambda n, before: march.stepping.forward(n, before, sources.at(n)), first
        )

    def adjoint(self, sources: InTime, rtol: float, more: Any = None) -> _Sweep:
        return _Sweep(self.march, sources, more)

    def sources(self, directions: Block) -> InTime:
        march = self.march
        extended = np.hstack([np.zeros((len(directions), march.size)), directions])
        return InTime(
            len(directions),
            lambda n: march.derivatives(n).sources(extended) if march.has_unknowns(n) else None,
        )

    def gradients(self, adjoints: _Sweep, once: bool = False) -> Block:
        march, steps = self.march, iter(adjoints)
        found = np.zeros((adjoints.rows, len(march.u)))
        if adjoints.rows == 1 and march.has_unknowns(march.last):
            self._add_summed(found[0], islice(steps, march.last))
        for number, values in steps:
            if march.has_unknowns(number):
                found += march.derivatives(number).gradients(values)[:, march.size :]
        return found

    def varied(self, adjoints: _Sweep, responses: Responses) -> Varied:
        variation = _Variation(self.march, adjoints, responses)
        return Varied(variation, variation.on_unknowns)

    def second_order_sources(self, first: Responses, second: Responses) -> InTime:
        def at(number: int) -> Block:
            both = (self.march.responses(number, one) for one in (first, second))
            return self.march.derivatives(number).second_order_sources(*both)

        return InTime(1, at)

    def second_derivatives(self, adjoints: _Sweep, responses: Responses) -> np.ndarray:
        march, matrices = self.march, dict[tuple, object]()
        found = np.zeros((adjoints.rows, *[len(responses.directions)] * 2))
        for number, values in adjoints:
            own, kept = march.responses(number, responses), matrices if number else None
            found += march.derivatives(number).second_derivatives(values, own, kept)
        return found

    def _add_summed(self, found: np.ndarray, steps: Iterator[tuple[int, Block]]) -> None:
        """Add Σ (∂R/∂u)ᵀλ for one row of λ at each step, whose terms are summed first."""
        march, equations = self.march, self.march.equations
        workspace, spells = equations.workspace, equations.point_spells
        summing = equations.gradient_sum if equations.forms.has_unknowns else None
        count, of_spell = 0, np.zeros((1, march.size))
        for number, values in steps:
            if summing is not None:
                summing.rows[0][count] = workspace.free_rows(values[0])
                for rows, which in zip(summing.rows[1:], summing.parts, strict=True):
                    rows[count] = march.argument(number, which)[0]
                if (count := count + 1) == summing.steps or number == 1:
                    workspace.load(march.inputs(number))
                    found += summing.gradient(count)
                    count = 0
            if workspace.has_varying_points:
                of_spell += values
                if number == spells[number]:
                    found += march.points(number).gradients(of_spell)[0, march.size :]
                    of_spell.fill(0.0)

"""A recurrence whose values are kept within a budget, and are otherwise computed again.

The schedules of `checkpoint_schedules` serve one sweep backwards. Here tangents run forwards over
states that are themselves recomputed, so any value can be asked for at any time.
"""

import math
from collections.abc import Callable, Iterator

from rmhmc_fenics.core.layout import Block

type Window = tuple[Block, ...]
"""The values at steps n, n - 1 and n - 2, as far as there are any."""

_WIDTH = 3  # the states in a step of BDF2, the widest scheme


class Recurrence:
    """A sequence with checkpoints on nested grids, each `radix` times finer. Collective.

    Args:
        advance: Takes n and the window before it, and gives the value at n.
        steps: The largest n.
        room: The values that may be held.
    """

    def __init__(
        self, advance: Callable[[int, Window], Block], first: Block, steps: int, room: float
    ) -> None:
        self._advance, self._steps = advance, steps
        self._last: Block | None = None
        self._held: dict[int, Window] = {0: (first,)}
        self._radix, self._levels = steps + 1, 1
        while self._radix > 2 and self._radix * (_WIDTH * self._levels - _WIDTH + 1) > room:
            self._levels += 1
            self._radix = math.ceil((steps + 1) ** (1 / self._levels))
        self._block = 0

    def __contains__(self, number: int) -> bool:
        return number in self._held

    def __iter__(self) -> Iterator[Block]:
        window = self._held[0]
        yield (values := window[0])
        for number in range(1, self._steps + 1):
            if self._levels > 1 or number in self._held:
                window = self[number]
            else:  # all are kept, so nothing need be looked for
                window = (self._advance(number, window), *window[: _WIDTH - 1])
                self._held[number] = window
            yield (values := window[0])
        self._last = values

    def last(self) -> Block:
        """Return the value at the last step, which a whole pass leaves behind."""
        return self[self._steps][0] if self._last is None else self._last

    def __getitem__(self, number: int) -> Window:
        if number not in self._held:
            if number // self._radix != self._block:
                self._block = number // self._radix
                start = max(known for known in self._held if known < number)
                self._held = {
                    n: w for n, w in self._held.items() if n == start or self._keeps(n, number)
                }
            start = (
                number - 1 if number - 1 in self._held else max(n for n in self._held if n < number)
            )
            window = self._held[start]
            for step in range(start + 1, number + 1):
                window = (self._advance(step, window), *window[: _WIDTH - 1])
                if self._keeps(step, number):
                    self._held[step] = window
        return self._held[number]

    def _keeps(self, step: int, wanted: int) -> bool:
        stride = 1
        while step // (stride * self._radix) != wanted // (stride * self._radix):
            stride *= self._radix
        return step % stride == 0

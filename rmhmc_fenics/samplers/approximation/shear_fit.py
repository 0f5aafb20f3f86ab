"""Finding the shear from the readings' second derivatives at the MAP point.

Lengths are in deviations of the Laplace Gaussian. The *nonlinearity* is how far the directions'
unit normals move between the MAP point and a typical draw. The step size falls as it grows.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import free_dropped, on_root
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.snapshot import Memo, Snapshot
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.posterior.spectrum import Spectrum
from rmhmc_fenics.samplers.approximation.shear import Shear

MOST_MOVED = 16
_MOST_CAUSES = 64
_DRAWS = 16
# The rows solved for at a draw of the fit, those at a draw of the test, and the test's draws, if
# the problem is large. That leaves about a fifth more nonlinearity, for a quarter of the solves.
_IF_LARGE = 6, 3, 8
_FIRST_LOOK = 3
_FAR = 2.5
_POWER_STEPS = 5
# The vectors of a repeated eigenvalue have no order, so none of them may move another.
_LEAST_GAP = 1e-4
_NEGLIGIBLE_NONLINEARITY = 0.5
_IGNORED_NONLINEARITY = 0.2
_HOPELESS_NONLINEARITY = 1e4
_LARGEST_NONLINEARITY_LEFT = 3.0
_LARGEST_SHARE_LEFT = 0.7


def fitted_shear(target: Target, point: Point, spectrum: Spectrum, memo: Memo) -> Shear:
    """The shear at the MAP point, or none if there is little to straighten or it would not help."""
    none = Shear.none(target.layout, point.position)
    values = spectrum.metric.values
    count = int(np.sum(values * (1 - _LEAST_GAP) > values[MOST_MOVED:].max(initial=1.0)))
    if count:
        with suppress(StepError), np.errstate(all="ignore"):
            return _Fit(target, point, spectrum, count, memo).shear(none) or none
    return none


class _Fit:
    def __init__(
        self, target: Target, point: Point, spectrum: Spectrum, count: int, memo: Memo
    ) -> None:
        self._target, self._layout, self._centre = target, target.layout, point.position
        self._metric, self._stream = spectrum.metric, RandomStream(0, Purpose.SHEAR)
        self._values, self._moved = self._metric.values[:count], self._metric.vectors[:count]
        self._readings, self._memo = spectrum.readings[:count], memo
        # Scaled so that a change of 1 in a combination shifts the sheet by one deviation.
        self._weights = self._readings * np.sqrt(1 - 1 / (1 + self._values))[:, None]
        self._rows = point.rows(self._weights)
        *rows, self._tests = _IF_LARGE if target.is_large else (count, count, _DRAWS)
        self._to_fit, self._to_test = (min(one, count) for one in rows)

    def shear(self, none: Shear) -> Shear | None:
        """Built from some draws, and tried on others."""
        basis, nonlinearity = self._basis(none)
        if basis is None:
            return None
        state = self._memo("shear, curvature", partial(self._quadratics, basis))
        shear = Shear.restored(self._layout, self._centre, state)

        squares: list[float] = []

        def square_left(draw: np.ndarray, count: int) -> Snapshot:
            turn = self._turn(shear, draw, count, _DRAWS + len(squares))
            return Snapshot({"square": self._square(turn)})

        def test(draw: np.ndarray, count: int) -> None:
            found = self._memo(f"shear, test {len(squares) + 1}", partial(square_left, draw, count))
            squares.append(found.facts["square"])

        for _ in range(self._tests):
            test(self._draw(), self._to_test)
        # A parabola that leaves the sheet within the posterior's bulk would hold the chain back.
        test(far := self._far_point(shear), self._to_fit)
        test(-far, self._to_fit)
        left, *far_out = np.sqrt([np.mean(squares[:-2]), *squares[-2:]])
        fits = all(np.less([left, *far_out], _LARGEST_NONLINEARITY_LEFT))
        return (
            replace(shear, left=float(left))
            if fits and left < _LARGEST_SHARE_LEFT * nonlinearity
            else None
        )

    def _quadratics(self, basis: Block) -> Snapshot:
        """The basis is overwritten, as this is where a set-up's memory peaks."""
        levels = np.append(self._values, np.zeros(len(basis) - len(self._values)))
        less_informed = levels < self._values[:, None] * (1 - _LEAST_GAP)
        for rows in self._layout.batches(len(basis)):
            basis[rows] = self._metric.power(-0.5, basis[rows])
        tensor = self._rows.second_derivatives(basis)
        # The first rows must be orthogonal to the others whatever the rounding in G.
        for rows in self._layout.batches(len(basis)):
            basis[rows] = self._unmoved(self._metric.power(1.0, basis[rows]))
        basis[: len(self._moved)] = np.sqrt(1 + self._values)[:, None] * self._moved
        tensor *= less_informed[:, :, None] & less_informed[:, None, :]
        shifts, state = tensor / -(1 + self._values)[:, None, None], Snapshot()
        Shear(self._layout, self._centre, basis, shifts).write_to(state)
        return state

    def _far_point(self, shear: Shear) -> np.ndarray:
        """Out along the most curved direction, where few draws go.

        Unlike an eigenvector, the power method's result is the same in any basis.
        """
        (along,) = self._layout.inner(self._metric.power(-0.5, self._draw()[None]), shear.basis)
        tensor = shear.tensor * (1 + self._values)[:, None, None]
        for _ in range(_POWER_STEPS):
            along = np.tensordot(tensor @ along, tensor)
            along /= np.linalg.norm(along) or 1.0
        return self._metric.power(-0.5, _FAR * along[None] @ shear.basis)[0]

    def _basis(self, none: Shear) -> tuple[Block | None, float]:
        """The moved directions and those towards which their normals turn; the nonlinearity."""
        turns, squares = np.empty((_DRAWS * self._to_fit, self._layout.local_size)), []

        def turned(draw: np.ndarray, index: int) -> Snapshot:
            return Snapshot(spread={"turn": self._turn(none, draw, self._to_fit, index)})

        for index in range(_DRAWS):
            found = self._memo(f"shear, draw {index + 1}", partial(turned, self._draw(), index))
            turn = found.spread["turn"]
            squares.append(self._square(turn))
            nonlinearity = math.sqrt(np.mean(squares))
            if not nonlinearity < _HOPELESS_NONLINEARITY or (
                len(squares) == _FIRST_LOOK and nonlinearity < _NEGLIGIBLE_NONLINEARITY
            ):
                return None, nonlinearity
            turns[index * len(turn) : (index + 1) * len(turn)] = self._unmoved(turn)
        # The Gram matrix is accurate enough here, and needs no copy of the turns.
        gram = self._layout.inner(turns, turns)
        sizes, mixtures = on_root(self._layout.comm, lambda: np.linalg.eigh(gram))
        kept = np.flatnonzero(np.cumsum(sizes) > _DRAWS * _IGNORED_NONLINEARITY**2)[::-1][
            :_MOST_CAUSES
        ]
        turns = (mixtures[:, kept] / np.sqrt(sizes[kept])).T @ turns
        return np.vstack([self._moved, self._unmoved(turns)]), nonlinearity

    def _draw(self) -> np.ndarray:
        return self._stream.block(self._layout)[0]

    def _turn(self, shear: Shear, draw: np.ndarray, count: int, number: int) -> Block:
        """How the normals, as seen through a shear, have moved at a standard normal draw.

        `count` orthogonal mixtures of them stand for all: their squares add up to as much on
        average. They are drawn per reading, so that the eigenvectors' signs do not matter.
        """
        free_dropped(self._layout.comm)
        normals = RandomStream(0, Purpose.SHEAR, number).normal(self._readings.shape[1], count)
        mixtures = on_root(self._layout.comm, lambda: np.linalg.qr(self._readings @ normals).Q.T)
        mixtures *= math.sqrt(len(self._readings) / count)
        (offset,) = self._metric.power(-0.5, draw[None])
        position, slopes = shear.apply(self._layout.vector(self._centre.array_r + offset))
        rows = self._target.at(position).rows(mixtures @ self._weights)
        turned = shear.pull_back(slopes, rows.values) - mixtures @ self._rows.values
        return self._metric.power(-0.5, turned)

    def _unmoved(self, block: Block) -> Block:
        return block - self._layout.inner(block, self._moved) @ self._moved

    def _square(self, turn: Block) -> float:
        return self._layout.dot(turn.ravel(), turn.ravel())

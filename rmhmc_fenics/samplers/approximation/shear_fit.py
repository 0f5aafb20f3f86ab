"""Finding the shear from the readings' second derivatives at the MAP point.

Lengths are in deviations of the Laplace Gaussian. The *nonlinearity* is how far the directions'
unit normals move between the MAP point and a typical draw. The step size falls as it grows.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import free_dropped, on_root
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.posterior.spectrum import Spectrum
from rmhmc_fenics.samplers.approximation.shear import Shear

MOST_MOVED = 16
_MOST_CAUSES = 64
_DRAWS = 16
_ROWS_TO_FIT, _ROWS_TO_TEST = 6, 2  # at each draw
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


def fitted_shear(target: Target, point: Point, spectrum: Spectrum) -> Shear:
    """The shear at the MAP point, or none if there is little to straighten or it would not help."""
    none = Shear.none(target.layout, point.position)
    values = spectrum.metric.values
    count = int(np.sum(values * (1 - _LEAST_GAP) > values[MOST_MOVED:].max(initial=1.0)))
    if count:
        with suppress(StepError), np.errstate(all="ignore"):
            return _Fit(target, point, spectrum, count).shear(none) or none
    return none


class _Fit:
    def __init__(self, target: Target, point: Point, spectrum: Spectrum, count: int) -> None:
        self._target, self._layout, self._centre = target, target.layout, point.position
        self._metric, self._stream = spectrum.metric, RandomStream(0, Purpose.SHEAR)
        self._values, self._moved = self._metric.values[:count], self._metric.vectors[:count]
        # Scaled so that a change of 1 in a combination shifts the sheet by one deviation.
        self._readings = spectrum.readings[:count]
        self._weights = self._readings * np.sqrt(1 - 1 / (1 + self._values))[:, None]
        self._rows = point.rows(self._weights)

    def shear(self, none: Shear) -> Shear | None:
        """Built from some draws, and tried on others."""
        causes, nonlinearity = self._causes(none)
        if causes is None:
            return None
        basis, values = np.vstack([self._moved, causes]), self._values
        levels = np.append(values, np.zeros(len(causes)))
        less_informed = levels < values[:, None] * (1 - _LEAST_GAP)
        tensor = self._rows.second_derivatives(self._metric.power(-0.5, basis))
        tensor *= less_informed[:, :, None] & less_informed[:, None, :]
        shifts = tensor / -(1 + values)[:, None, None]
        shear = Shear(self._layout, self._centre, self._metric.power(0.5, basis), shifts)

        # A parabola that leaves the sheet within the posterior's bulk would hold the chain back.
        squares = [
            self._square(self._turn(shear, self._stream.block(self._layout)[0], _ROWS_TO_TEST))
            for _ in range(_DRAWS)
        ]
        far = self._far_point(basis, tensor)
        squares += [self._square(self._turn(shear, end, _ROWS_TO_FIT)) for end in (far, -far)]
        left, *far_out = np.sqrt([np.mean(squares[:_DRAWS]), *squares[_DRAWS:]])
        fits = all(np.less([left, *far_out], _LARGEST_NONLINEARITY_LEFT))
        return (
            replace(shear, left=float(left))
            if fits and left < _LARGEST_SHARE_LEFT * nonlinearity
            else None
        )

    def _far_point(self, basis: Block, tensor: np.ndarray) -> np.ndarray:
        """Out along the most curved direction, where few draws go.

        Unlike an eigenvector, the power method's result is the same in any basis.
        """
        (along,) = self._layout.inner(self._stream.block(self._layout), basis)
        for _ in range(_POWER_STEPS):
            along = np.tensordot(tensor @ along, tensor)
            along /= np.linalg.norm(along) or 1.0
        return _FAR * along @ basis

    def _causes(self, none: Shear) -> tuple[Block | None, float]:
        """The directions towards which the normals turn, if worth following; the nonlinearity."""
        count, squares = min(len(self._moved), _ROWS_TO_FIT), []
        turns = np.empty((_DRAWS * count, self._layout.local_size))
        for index in range(_DRAWS):
            turn = self._turn(none, self._stream.block(self._layout)[0], count)
            squares.append(self._square(turn))
            nonlinearity = math.sqrt(np.mean(squares))
            if not nonlinearity < _HOPELESS_NONLINEARITY or (
                len(squares) == _FIRST_LOOK and nonlinearity < _NEGLIGIBLE_NONLINEARITY
            ):
                return None, nonlinearity
            turns[index * count : (index + 1) * count] = self._unmoved(turn)
        # The Gram matrix is accurate enough here, and needs no copy of the turns.
        gram = self._layout.inner(turns, turns)
        sizes, mixtures = on_root(self._layout.comm, lambda: np.linalg.eigh(gram))
        kept = np.flatnonzero(np.cumsum(sizes) > _DRAWS * _IGNORED_NONLINEARITY**2)[::-1][
            :_MOST_CAUSES
        ]
        return self._unmoved((mixtures[:, kept] / np.sqrt(sizes[kept])).T @ turns), nonlinearity

    def _turn(self, shear: Shear, draw: np.ndarray, count: int) -> Block:
        """How the normals, as seen through a shear, have moved at a standard normal draw.

        Only `count` random mixtures of them are solved for, whose squares add up to as much on
        average. They are drawn per reading, so that the eigenvectors' signs do not matter.
        """
        free_dropped(self._layout.comm)
        blend = self._readings @ self._stream.normal(self._readings.shape[1], count)
        mixtures = on_root(self._layout.comm, lambda: np.linalg.qr(blend).Q.T)
        mixtures *= math.sqrt(len(blend) / len(mixtures))
        (offset,) = self._metric.power(-0.5, draw[None])
        position, slopes = shear.apply(self._layout.vector(self._centre.array_r + offset))
        rows = self._target.at(position).rows(mixtures @ self._weights)
        normals = shear.pull_back(slopes, rows.values)
        return self._metric.power(-0.5, normals - mixtures @ self._rows.values)

    def _unmoved(self, block: Block) -> Block:
        return block - self._layout.inner(block, self._moved) @ self._moved

    def _square(self, turn: Block) -> float:
        return self._layout.dot(turn.ravel(), turn.ravel())

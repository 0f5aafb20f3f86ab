"""Coordinates in which the best-informed combinations of readings are linear, found by solving.

A chain that lifts those combinations lives on a thin, curved sheet, which no shear describes. A
linear map would take it off that sheet, so it is carried to another prior in these coordinates.
"""

import numpy as np
from scipy import optimize

from rmhmc_fenics.approximation.conditional import Conditional, Rescaling
from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.target import Point, Target

_MISS = 1e-4  # of the noise: far below any Monte Carlo error, and the energy is that of the end
_SAME_PLACE = 1e-2  # posterior deviations, within which the way back has found the start
_MOST_ITERATIONS = 25  # each is a forward solve; a search that needs more has lost its way


class Straightening:
    """y = z + Σ cᵢvᵢ, at which the linearised problem has the leading combinations' true values.

    The vᵢ are the first `count` eigenvectors of a target's Gaussian. All methods are collective.
    """

    def __init__(self, target: Target, gaussian: Conditional, count: int) -> None:
        self._target, self.gaussian, metric = target, gaussian, gaussian.metric.part(slice(count))
        assert metric.rotation is not None
        self._vectors, self._values = metric.rotation @ metric.vectors, metric.values
        self._weights = gaussian.leading_images(count) / self._values[:, None]
        # In the linearised problem, weights·f = vᵢ·z - this.
        self._zeros = metric.components(gaussian.mean) * (1 + 1 / self._values)

    def straightened(self, point: Point) -> np.ndarray:
        """Return y."""
        z = point.position.array_r
        return z + self._misses(point, z) @ self._vectors

    def log_determinant(self, point: Point) -> float:
        """Return that of the map from z to y, for a PDE solve per vector."""
        return float(np.linalg.slogdet(self._weights @ point.push(self._vectors).T)[1])

    def solved(self, y: np.ndarray, guess: np.ndarray) -> Point:
        """Find the point that has this y by Broyden's method, from the nearest to a guess."""
        layout, points = self._target.layout, list[Point]()

        def misses(amounts: np.ndarray) -> np.ndarray:
            points[:] = [self._target.at(layout.vector(y + amounts @ self._vectors))]
            return self._misses(points[0], y)

        try:
            optimize.broyden1(
                misses,
                layout.inner(guess - y, self._vectors),
                alpha=-1.0,
                line_search=None,
                maxiter=_MOST_ITERATIONS,
                f_tol=_MISS,
                tol_norm=lambda miss: np.sqrt(self._values @ miss**2),
            )
        except (optimize.NoConvergence, ValueError, OverflowError):
            raise StepError("Broyden's method did not converge.", Failure.NOT_CONVERGED) from None
        return points[0]

    def carried(self, start: Point, to: "Straightening") -> Point:
        """Take a point to another target, in such a way that it can be taken back."""
        there = Rescaling(self.gaussian, to.gaussian)
        y, back = self.straightened(start), there.inverse()
        end = to.solved(there.apply(y), there.apply(start.position.array_r))
        miss = self.solved(y, back.apply(end.position.array_r)).position - start.position
        if not self.gaussian.metric.square(miss) <= _SAME_PLACE**2:
            raise StepError("The move does not reverse.", Failure.NOT_REVERSIBLE)
        return end

    def _misses(self, point: Point, y: np.ndarray) -> np.ndarray:
        along = self._target.layout.inner(y, self._vectors)
        return self._weights @ point.residual - (along - self._zeros)

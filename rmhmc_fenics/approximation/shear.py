"""A change of variables that straightens the best-informed directions, and keeps volumes.

Good data pin a few combinations of readings to thin, curved sheets, and a straight step soon leaves
them. The shear moves each such direction by a quadratic function of the less informed ones, so that
a straight line follows the sheet. It is triangular, hence one to one with determinant 1: whatever
the quadratics are, the posterior stays exact. They are fitted to the readings' second derivatives.

Lengths are in deviations of the Laplace Gaussian. The *nonlinearity* is how far the directions'
unit normals move between the MAP point and a typical draw. The step size falls as it grows.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc
from scipy.linalg import lapack

from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.layout import Block, Layout, as_block
from rmhmc_fenics.core.options import Options
from rmhmc_fenics.core.parallel import free_dropped, on_root, total
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.snapshot import Memo
from rmhmc_fenics.core.target import Point, PriorMap

# The rows solved for at a draw of the fit, those at a draw of the test, and the test's draws, if
# the problem is large. That leaves about a fifth more nonlinearity, for a quarter of the solves.
_IF_LARGE = 6, 3, 8
_FIRST_LOOK = 3  # draws, after which a nearly linear problem is spared the others
_FAR = 2.5  # deviations, which about one draw in a hundred passes
_POWER_STEPS = 5  # the most curved direction is needed only roughly
# The vectors of a repeated eigenvalue have no order, so none of them may move another.
_LEAST_GAP = 1e-4
_IGNORED_NONLINEARITY = 0.2  # in the directions that are left out, which hardly shortens a step
_HOPELESS_NONLINEARITY = 1e4  # no parabola describes that, so further draws would be wasted


@dataclass(frozen=True, eq=False)
class Shear:
    """z = y + ½ Σᵢ (sᵀTᵢs) bᵢ, where s = B(y - centre) and bᵢ is row i of B.

    Attributes:
        centre: One row.
        basis: B. Each of its first rows, one for each Tᵢ, is orthogonal to all others.
        tensor: The symmetric Tᵢ, each with zeros in the rows and columns up to i.
        left: The nonlinearity that it leaves in the directions that it moves.
        moves: They take the place of the bᵢ at other hyperparameters, and B is orthogonal to them
            in the same way.
    """

    layout: Layout
    centre: Block
    basis: Block = field(metadata={"key": "shear_basis"})
    tensor: np.ndarray = field(metadata={"key": "shear_tensor"})
    left: float = field(default=0.0, metadata={"key": "shear_left"})
    moves: Block | None = None

    @classmethod
    def none(cls, layout: Layout) -> "Shear":
        """Return the identity."""
        no_rows = np.empty((0, layout.local_size))
        return cls(layout, no_rows, no_rows, np.empty((0, 0, 0)))

    def carried(self, basis: PriorMap) -> "Shear":
        """Return the shear that does the same to the unknowns under another prior.

        The readings curve as a function of the unknowns, whatever z stands for them. So s must stay
        the functionals that it was, which `basis` gives.
        """
        count, gram = len(self.tensor), basis.covariance
        assert gram is not None
        wanted = np.column_stack([np.eye(len(gram), count) * self._squares, -basis.offsets])
        _, solved, failed = lapack.dposv(gram, wanted)
        if failed:
            raise StepError("The shear cannot be carried to this prior.", Failure.OVERFLOW)
        found = solved.T @ basis.rows
        return replace(self, centre=found[count:], basis=basis.rows, moves=found[:count])

    @cached_property
    def _squares(self) -> np.ndarray:
        return total(self.layout.comm, np.square(self._moves).sum(axis=1))

    @property
    def _moves(self) -> Block:
        return self.basis[: len(self.tensor)] if self.moves is None else self.moves

    def apply(self, position: PETSc.Vec) -> tuple[PETSc.Vec, np.ndarray]:
        """Return z at y, and the slopes Tᵢs there."""
        if not len(self.tensor):
            return position, np.empty((0, 0))
        values = position.array_r
        along = self.layout.inner(values - self.centre[0], self.basis)
        slopes = self.tensor @ along
        return self.layout.vector(values + slopes @ along / 2 @ self._moves), slopes

    def undo(self, position: PETSc.Vec) -> PETSc.Vec:
        """Return y at z. Each pass makes one more direction exact, from the least informed up."""
        found = position
        for _ in self.tensor:
            found = self.layout.vector(
                position.array_r + found.array_r - self.apply(found)[0].array_r
            )
        return found

    def pull_back(self, slopes: np.ndarray, gradients: Block) -> Block:
        """Turn gradients with respect to z into those with respect to y."""
        if not len(self.tensor):
            return gradients
        along = self.layout.inner(gradients, self._moves)
        return gradients + along @ slopes @ self.basis


@dataclass(frozen=True)
class _Turn:
    turn: Block


@dataclass(frozen=True)
class _Test:
    square: float


def fitted_shear(point: Point, metric: Metric, options: Options, memo: Memo) -> Shear:
    """Fit a shear at the MAP point. It is the identity if it is not needed, or would not help."""
    none, values = Shear.none(metric.layout), metric.values
    floor = values[options.sheared_directions :].max(initial=1.0)
    if count := int(np.sum(values * (1 - _LEAST_GAP) > floor)):
        with suppress(StepError), np.errstate(all="ignore"):
            return _Fit(point, metric, count, options, memo).shear(none) or none
    return none


class _Fit:
    """The work of one fit, in which the `count` leading directions are moved."""

    def __init__(
        self, point: Point, metric: Metric, count: int, options: Options, memo: Memo
    ) -> None:
        self._point, self._layout, self._centre = point, metric.layout, point.position
        self._metric, self._stream = metric, RandomStream(0, Purpose.SHEAR)
        self._values, self._moved = metric.values[:count], metric.vectors[:count]
        self._readings, self._options, self._memo = metric.readings[:count], options, memo
        # Scaled so that a change of 1 in a combination shifts the sheet by one deviation.
        self._weights = self._readings * np.sqrt(1 - 1 / (1 + self._values))[:, None]
        self._adjoints = point.pull(self._weights)
        self._normals, self._draws = self._adjoints.gradients(), options.shear_draws
        *rows, self._tests = _IF_LARGE if point.target.is_large else (count, count, self._draws)
        self._to_fit, self._to_test = (min(one, count) for one in rows)

    def shear(self, none: Shear) -> Shear | None:
        """Build the shear from some draws, and return it if it passes the test at others."""
        basis, nonlinearity = self._basis(none)
        if basis is None:
            return None
        shear = self._memo("shear, quadratics", Shear, partial(self._quadratics, basis))
        squares: list[float] = []

        def test(draw: np.ndarray, count: int) -> None:
            def work() -> _Test:
                turn = self._turn(shear, draw, count, self._draws + len(squares))
                return _Test(self._square(turn))

            squares.append(self._memo(f"shear, test {len(squares) + 1}", _Test, work).square)

        for _ in range(self._tests):
            test(self._draw(), self._to_test)
        # A parabola that leaves the sheet within the posterior's bulk would hold the chain back.
        test(far := self._far_point(shear), self._to_fit)
        test(-far, self._to_fit)
        left, *far_out = np.sqrt([np.mean(squares[:-2]), *squares[-2:]])
        fits = all(np.less([left, *far_out], self._options.most_nonlinearity_left))
        helps = left < self._options.most_share_left * nonlinearity
        return replace(shear, left=float(left)) if fits and helps else None

    def _quadratics(self, basis: Block) -> Shear:
        """Compute the tensor. It overwrites the basis, as a set-up's memory peaks here."""
        levels = np.append(self._values, np.zeros(len(basis) - len(self._values)))
        less_informed = levels < self._values[:, None] * (1 - _LEAST_GAP)
        for rows in self._layout.batches(len(basis)):
            basis[rows] = self._metric.power(-0.5, basis[rows])
        tensor = self._point.second_derivatives(self._adjoints, basis)[1]
        # The first rows must be orthogonal to the others whatever the rounding in G.
        for rows in self._layout.batches(len(basis)):
            basis[rows] = self._unmoved(self._metric.power(1.0, basis[rows]))
        basis[: len(self._moved)] = np.sqrt(1 + self._values)[:, None] * self._moved
        tensor *= less_informed[:, :, None] & less_informed[:, None, :]
        shifts = tensor / -(1 + self._values)[:, None, None]
        return Shear(self._layout, as_block(self._centre), basis, shifts)

    def _far_point(self, shear: Shear) -> np.ndarray:
        """Return a point out along the most curved direction, where few draws go.

        Unlike an eigenvector, the power method's result is the same in any basis.
        """
        (along,) = self._layout.inner(self._metric.power(-0.5, self._draw()[None]), shear.basis)
        tensor = shear.tensor * (1 + self._values)[:, None, None]
        for _ in range(_POWER_STEPS):
            along = np.tensordot(tensor @ along, tensor)
            along /= np.linalg.norm(along) or 1.0
        return self._metric.power(-0.5, _FAR * along[None] @ shear.basis)[0]

    def _basis(self, none: Shear) -> tuple[Block | None, float]:
        """Return the moved directions with those that their normals turn to; the nonlinearity."""
        turns, squares = np.empty((self._draws * self._to_fit, self._layout.local_size)), []

        def turned(draw: np.ndarray, index: int) -> _Turn:
            return _Turn(self._turn(none, draw, self._to_fit, index))

        for index in range(self._draws):
            work = partial(turned, self._draw(), index)
            turn = self._memo(f"shear, draw {index + 1}", _Turn, work).turn
            squares.append(self._square(turn))
            nonlinearity = math.sqrt(np.mean(squares))
            if not nonlinearity < _HOPELESS_NONLINEARITY or (
                len(squares) == _FIRST_LOOK and nonlinearity < self._options.least_nonlinearity
            ):
                return None, nonlinearity
            turns[index * len(turn) : (index + 1) * len(turn)] = self._unmoved(turn)
        # The Gram matrix is accurate enough here, and needs no copy of the turns.
        gram = self._layout.inner(turns, turns)
        sizes, mixtures = on_root(self._layout.comm, lambda: np.linalg.eigh(gram))
        matter = np.flatnonzero(np.cumsum(sizes) > self._draws * _IGNORED_NONLINEARITY**2)
        kept = matter[::-1][: self._options.shear_causes]
        turns = (mixtures[:, kept] / np.sqrt(sizes[kept])).T @ turns
        return np.vstack([self._moved, self._unmoved(turns)]), nonlinearity

    def _draw(self) -> np.ndarray:
        return self._stream.block(self._layout)[0]

    def _turn(self, shear: Shear, draw: np.ndarray, count: int, number: int) -> Block:
        """Return how the normals, as seen through a shear, have moved at a standard normal draw.

        `count` orthogonal mixtures of them stand for all: their squares add up to as much on
        average. They are drawn per reading, so that the eigenvectors' signs do not matter.
        """
        free_dropped(self._layout.comm)
        normals = RandomStream(0, Purpose.SHEAR, number).normal(self._readings.shape[1], count)
        mixtures = on_root(self._layout.comm, lambda: np.linalg.qr(self._readings @ normals).Q.T)
        mixtures *= math.sqrt(len(self._readings) / count)
        (offset,) = self._metric.power(-0.5, draw[None])
        position, slopes = shear.apply(self._layout.vector(self._centre.array_r + offset))
        rows = self._point.target.at(position).pull(mixtures @ self._weights).gradients()
        turned = shear.pull_back(slopes, rows) - mixtures @ self._normals
        return self._metric.power(-0.5, turned)

    def _unmoved(self, block: Block) -> Block:
        return block - self._layout.inner(block, self._moved) @ self._moved

    def _square(self, turn: Block) -> float:
        return self._layout.dot(turn.ravel(), turn.ravel())

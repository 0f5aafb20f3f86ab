"""The terms of the residual that are formulas at points: sources, and Dirichlet values.

Each is -S g(x), where g is a formula of the unknowns' values x at K points, and S spreads its K
values over the state's degrees of freedom. UFL differentiates g.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms.analysis import extract_type

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.fem import pointwise
from rmhmc_fenics.fem.evaluation import evaluation_matrix
from rmhmc_fenics.fem.spaces import global_dofs, layout_of, owned
from rmhmc_fenics.model.unknowns import Symbols, Unknowns
from rmhmc_fenics.model.weak_form.symbols import require_real


@dataclass(frozen=True)
class Formula:
    """One scalar expression at some points, which are the same on every rank.

    Attributes:
        name: For messages.
        spread: This rank's rows of S.
    """

    name: str
    expression: Any
    points: np.ndarray
    spread: sparse.csr_array


def entries_of(name: str, given: Any, symbols: Symbols, count: int) -> list[Any]:
    """Return the `count` scalar expressions in a number, a list, UFL or a function's result."""
    if callable(given) and not isinstance(given, ufl.core.expr.Expr):
        given = symbols.traced(name, partial(given, symbols.argument))
    for part in given if isinstance(given, list | tuple) else [given]:
        require_real(name, part)
    try:
        is_listed = isinstance(given, list | tuple | np.ndarray)
        expression = ufl.as_tensor(list(given)) if is_listed else ufl.as_ufl(given)
    except (TypeError, ValueError):
        expression = None
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(
            f"{name} must be a number, a UFL expression, or a function of the unknowns that "
            f"returns one, got {given!r}"
        )
    entries = pointwise.scalar_entries(symbols.with_stand_ins(expression))
    if len(entries) != count:
        raise ValueError(f"{name} has {len(entries)} component(s), but must have {count}")
    for number in extract_type(expression, ufl.classes.ScalarValue):
        if not np.isfinite(float(number)):
            raise ValueError(f"{name} must be finite, but holds {number}")
    return entries


class PointTerms:
    """The point terms of one PDE. Its methods are collective, and read the symbols' values."""

    def __init__(self, formulas: Sequence[Formula], unknowns: Unknowns, symbols: Symbols) -> None:
        self.comm = unknowns.layout.comm
        self._formulas = [_Evaluated(formula, unknowns, symbols) for formula in formulas]
        self.has_unknowns = any(formula.reads for formula in self._formulas)
        self._size = unknowns.layout.local_size
        self._orders: dict[int, _Order] = {}

    def order(self, order: int) -> "_Order":
        """Return the formulas' derivatives of this order."""
        if order not in self._orders:
            self._orders[order] = _Order(self._formulas, order, self._size)
        return self._orders[order]

    def present_values(self) -> list[pointwise.Values]:
        """Return the values of each formula's Functions at its points."""
        return [formula.inputs() for formula in self._formulas]

    def residual(self, values: list[pointwise.Values]) -> np.ndarray:
        """Return -S g, given `present_values`."""
        zeroth = self.order(0)
        return zeroth.spread @ zeroth.coefficients(values)


class PointTermsAt:
    """The derivatives of the point terms at one u. All methods are collective.

    Args:
        load: Gives the symbols their values there, and returns `PointTerms.present_values`.
    """

    def __init__(self, terms: PointTerms, load: Callable[[], list[pointwise.Values]]) -> None:
        self._terms, self._load = terms, load

    def tangent_sources(self, directions: Block) -> Block:
        """Return the terms' derivative along each direction."""
        first = self._terms.order(1)
        return (first.spread @ (self._slopes * self._sum(first.reads[0], directions)).T).T

    def gradients(self, adjoints: Block) -> Block:
        """Apply the transpose of `tangent_sources` to each row."""
        first = self._terms.order(1)
        return (first.returns @ (self._slopes * self._sum(first.gathers, adjoints)).T).T

    def varied_gradient(self, adjoints: Block, directions: Block) -> np.ndarray:
        """Sum how the rows of `gradients` change, each along its direction."""
        second = self._terms.order(2)
        products = self._sum(second.gathers, adjoints) * self._sum(second.reads[1], directions)
        return second.returns @ (self._curvatures * products.sum(axis=0))

    def second_order_sources(self, first: np.ndarray, seconds: Block) -> Block:
        """Return the terms' second derivative along `first` and each of `seconds`."""
        second = self._terms.order(2)
        weights = self._curvatures * self._sum(second.reads[0], first)
        return (second.spread @ (weights * self._sum(second.reads[1], seconds)).T).T

    def second_derivatives(self, adjoints: Block, directions: Block) -> np.ndarray:
        """Return this rank's share of the second derivatives, tested with each adjoint."""
        second = self._terms.order(2)
        weights = self._curvatures * (second.gathers @ adjoints.T).T
        left, right = (self._sum(reads, directions) for reads in second.reads)
        return (weights[:, None] * left) @ right.T

    @cached_property
    def _slopes(self) -> np.ndarray:
        return self._terms.order(1).coefficients(self._load())

    @cached_property
    def _curvatures(self) -> np.ndarray:
        return self._terms.order(2).coefficients(self._load())

    def _sum(self, matrix: sparse.csr_array, rows: np.ndarray) -> np.ndarray:
        return total(self._terms.comm, (matrix @ rows.T).T)


class _Evaluated:
    """A formula, with the matrices that give its Functions and unknowns at its points."""

    def __init__(self, formula: Formula, unknowns: Unknowns, symbols: Symbols) -> None:
        self.formula, self._comm, count = formula, unknowns.layout.comm, len(formula.points)
        pointwise.evaluator(formula.name, formula.expression)  # refuses what it cannot evaluate
        functions = sorted(
            extract_type(formula.expression, ufl.Coefficient), key=lambda f: f.count()
        )
        self._matrices = {f: self._evaluation(f, unknowns) for f in functions}
        self._coordinates = {ufl.SpatialCoordinate(unknowns.mesh): formula.points.T}
        self.reads: dict[Any, sparse.csr_array] = {}
        identity = sparse.eye_array(unknowns.layout.local_size, format="csr")
        for name, function in symbols.fields.items():
            if function in self._matrices:
                self.reads[function] = self._matrices[function] @ identity[unknowns.parts[name]]
        constants = extract_type(formula.expression, ufl.Constant)
        for index, constant in enumerate(symbols.scalars.values()):
            if constant in constants:
                own = identity[unknowns.scalar_part][index : index + 1]
                self.reads[constant] = sparse.csr_array(np.ones((count, own.shape[0]))) @ own

    def inputs(self) -> pointwise.Values:
        values = dict(self._coordinates)
        for function, matrix in self._matrices.items():
            flat = total(self._comm, matrix @ owned(function))
            values[function] = flat.reshape(*function.ufl_shape, -1)
        return values

    def _evaluation(self, function: fem.Function, unknowns: Unknowns) -> sparse.csr_array:
        space, points = function.function_space, self.formula.points
        if space.mesh is not unknowns.mesh:
            raise ValueError(f"{self.formula.name} uses a Function on a different mesh")
        size = int(np.prod(function.ufl_shape))
        components = np.repeat(np.arange(size), len(points))
        numbers, layout = global_dofs(space), layout_of(space)
        return evaluation_matrix(space, np.tile(points, (size, 1)), numbers, layout, components)


class _Order:
    """The derivatives of one order of all formulas that are not zero, stacked: n numbers in all.

    Attributes:
        spread: Takes them to the residual; `gathers` is its transpose.
        reads: For each differentiation, takes a direction to the n values that multiply them.
        returns: The transpose of the first of those.
    """

    def __init__(self, formulas: list[_Evaluated], order: int, size: int) -> None:
        self._parts: list[tuple[int, Callable, int]] = []
        spreads = [formulas[0].formula.spread[:, :0]]
        reads = [[sparse.csr_array((0, size))] for _ in range(order)]
        for index, one in enumerate(formulas):
            for unknowns in product(one.reads, repeat=order):
                expression = one.formula.expression
                for unknown in unknowns:
                    expression = pointwise.partial(expression, unknown)
                if isinstance(expression, ufl.classes.Zero):
                    continue
                (entry,) = pointwise.scalar_entries(expression)
                evaluate = pointwise.evaluator(one.formula.name, entry)
                self._parts.append((index, evaluate, len(one.formula.points)))
                spreads.append(-one.formula.spread)
                for stack, unknown in zip(reads, unknowns, strict=True):
                    stack.append(one.reads[unknown])
        self.spread = sparse.hstack(spreads, format="csr")
        self.gathers = sparse.csr_array(self.spread.T)
        self.reads = [sparse.vstack(stack, format="csr") for stack in reads]
        self.returns = sparse.csr_array(self.reads[0].T) if order else None

    def coefficients(self, inputs: list[pointwise.Values]) -> np.ndarray:
        values, start = np.empty(self.spread.shape[1]), 0
        with np.errstate(all="ignore"):  # the solver refuses what is not finite
            for index, evaluate, count in self._parts:
                values[start : start + count] = evaluate(inputs[index])
                start += count
        return values

"""UFL expressions at fixed points, evaluated by NumPy.

DOLFINx would compile a module for each well, and give a discontinuous Function's value in whichever
cell the partition offers.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.algorithms.expand_indices import expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

type Values = dict[Any, np.ndarray]
"""Of the Functions and the coordinates, with the points along the last axis."""

_OPERATIONS: dict[type, Callable] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: np.float_power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.LE: operator.le,
    classes.GE: operator.ge,
    classes.LT: operator.lt,
    classes.GT: operator.gt,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


def partial(expression: Any, terminal: Any) -> Any:
    """Return the derivative with respect to a scalar Constant, or to a scalar Function's value."""
    variable = ufl.variable(terminal)
    varied = ufl.replace(expression, {terminal: variable})
    return strip_variables(expand_derivatives(ufl.diff(varied, variable)))


def scalar_entries(expression: Any) -> list[Any]:
    """Return the flattened entries of an expression, free of tensor algebra."""
    plain = remove_complex_nodes(strip_variables(expand_derivatives(expression)))
    return [expand_indices(plain[i] if i else plain) for i in np.ndindex(plain.ufl_shape)]


def evaluator(name: str, entry: Any) -> Callable[[Values], Any]:
    """One of `scalar_entries` as a function. Constants are read anew at each call."""
    if isinstance(entry, classes.ScalarValue | classes.Zero):
        number = float(entry)
        return lambda _: number
    if type(entry) in _OPERATIONS:
        operation = _OPERATIONS[type(entry)]
        operands = [evaluator(name, operand) for operand in entry.ufl_operands]
        return lambda values: operation(*[operand(values) for operand in operands])
    index: tuple = ()
    if isinstance(entry, classes.Indexed):
        entry, index = entry.ufl_operands[0], tuple(map(int, entry.ufl_operands[1]))
    if isinstance(entry, ufl.Constant):
        return lambda _: entry.value[index]
    if isinstance(entry, ufl.Coefficient | ufl.SpatialCoordinate):
        return lambda values: values[entry][index]
    raise ValueError(
        f"{name} holds {type(entry).__name__}, which has no value at a point. It may be a formula "
        "of the unknowns, Constants, Functions and the coordinates."
    )

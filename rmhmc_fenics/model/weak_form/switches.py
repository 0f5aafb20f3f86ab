"""Finding the unknowns at whose values the equations jump, so that they have no true derivative."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type

from rmhmc_fenics.fem import pointwise

_ROUNDING = 1e-9  # of the branches' values: a smaller gap is taken for rounding, not a jump
_PIECEWISE = classes.Conditional, classes.MaxValue, classes.MinValue, classes.Abs


def switching(stated: Iterable[Any], unknowns: Mapping[str, Any]) -> list[str]:
    """Name the unknowns that decide a `ufl.conditional` whose branches may not meet."""
    found = set()
    for part in stated:
        for switch in extract_type(part, classes.Conditional):
            for comparison in _comparisons(switch.ufl_operands[0]):
                held = set(map(id, extract_type(comparison, (ufl.Constant, ufl.Coefficient))))
                names = {name for name, symbol in unknowns.items() if id(symbol) in held}
                found |= set() if not names or _branches_meet(switch, comparison) else names
    return [name for name in unknowns if name in found]


def _comparisons(condition: Any) -> Iterator[Any]:
    if isinstance(condition, classes.AndCondition | classes.OrCondition | classes.NotCondition):
        for operand in condition.ufl_operands:
            yield from _comparisons(operand)
    else:
        yield condition


def _branches_meet(switch: Any, comparison: Any) -> bool:
    """Say whether the branches are equal at the switch, as far as one arbitrary point can show."""
    _, taken, other = switch.ufl_operands
    left, right = comparison.ufl_operands
    if isinstance(right, ufl.Constant | ufl.Coefficient):
        left, right = right, left
    # A branch that has its own switch may vanish at that one point, and not at others.
    if any(extract_type(one, _PIECEWISE) for one in (taken, other)):
        return False
    try:
        apart, met = (
            [_at_arbitrary_point(ufl.replace(one, change), switch) for one in (taken, other)]
            for change in ({}, {left: right})
        )
    except (ValueError, TypeError, KeyError, ZeroDivisionError):  # as for a gradient in a branch
        return False
    return bool(np.abs(met[0] - met[1]).max() <= _ROUNDING * np.abs([*apart, *met]).max())


def _at_arbitrary_point(expression: Any, whole: Any) -> np.ndarray:
    """Evaluate with a value for each terminal of `whole`, which is the same at every call."""
    terminals = extract_type(whole, (ufl.Constant, ufl.Coefficient, ufl.SpatialCoordinate))
    stream = np.random.default_rng(0)
    numbers = {
        one: stream.uniform(0.5, 1.5, one.ufl_shape).tolist() for one in sorted(terminals, key=repr)
    }
    given = {
        one: ufl.as_tensor(x) if one.ufl_shape else ufl.as_ufl(x) for one, x in numbers.items()
    }
    entries = pointwise.scalar_entries(ufl.replace(expression, given))
    with np.errstate(all="ignore"):
        return np.array([pointwise.evaluator("A branch", entry)({}) for entry in entries])

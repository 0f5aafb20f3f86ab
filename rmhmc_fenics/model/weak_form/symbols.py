"""The state, the unknowns and the time as a user's function gets them: symbols, with no values.

Such a function is called once, so a number that it took from a symbol would stay frozen.
"""

import re
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from rmhmc_fenics.core.parallel import anywhere

_ADVICE = (
    "The state, the unknowns and the time are symbols, not numbers. Use UFL's functions, such as "
    "ufl.exp, ufl.conditional and ufl.split, and not Python's or NumPy's; and rf.TimeTable for "
    "np.interp."
)
# What Python, NumPy and UFL say when they are asked for the number in an expression.
_WANTED_A_NUMBER = re.compile(
    r"__float__|__complex__|ufunc|array element|[Cc]annot cast|too deep|real number|an integer|"
    r"__round__|bool in a Python|float\(\) argument|int\(\) argument"
)


def _refuse(*_: Any, **__: Any) -> float:
    raise ValueError(_ADVICE)


class _Symbol:
    """A terminal that hides its values from users. FFCx needs it second among the bases."""

    is_traced = False

    def require_untraced(self) -> None:
        """Refuse to show its values to a user's function."""
        if self.is_traced:
            raise ValueError(_ADVICE)


class SymbolicConstant(fem.Constant, _Symbol):
    """A scalar unknown, the time, or a table's value."""

    __float__ = __complex__ = evaluate = _refuse

    @property
    def value(self) -> np.ndarray:
        """Its number, which only the package may read."""
        self.require_untraced()
        return fem.Constant.value.fget(self)

    @value.setter
    def value(self, number: float) -> None:
        fem.Constant.value.fset(self, number)


class SymbolicFunction(fem.Function, _Symbol):
    """The state, or an unknown field."""

    __float__ = __complex__ = evaluate = _refuse

    @property
    def x(self) -> Any:
        """Its degrees of freedom, which only the package may read."""
        self.require_untraced()
        return fem.Function.x.fget(self)


def is_symbol(terminal: Any) -> bool:
    """Say whether a Constant or a Function is one of these, whose values the package sets."""
    return isinstance(terminal, _Symbol)


def traced(name: str, call: Callable[[], Any], symbols: Iterable[Any]) -> Any:
    """Call a user's function, and refuse it if it takes a number from a symbol. Collective.

    Meanwhile the symbols hold NaN, which shows in whatever is computed from them behind UFL's back.
    """
    symbols = list(symbols)
    arrays = [held_by(one) for one in symbols]
    earlier = [array.copy() for array in arrays]
    try:
        for symbol in filter(is_symbol, symbols):
            symbol.is_traced = True
        for array in arrays:
            array[...] = np.nan
        result = call()
    except (TypeError, ValueError, AttributeError) as error:
        if error.args != (_ADVICE,) and not _WANTED_A_NUMBER.search(str(error)):
            raise
        said = "" if error.args == (_ADVICE,) else f" ({error})"
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} takes a symbol for a number{said}. {_ADVICE}") from error
    finally:
        for symbol in filter(is_symbol, symbols):
            symbol.is_traced = False
        for array, values in zip(arrays, earlier, strict=True):
            array[...] = values
    for part in result if isinstance(result, list | tuple) else [result]:
        _require_real_numbers(name, part)
    return result


def held_by(terminal: Any) -> np.ndarray:
    """Return the array of a Constant or a Function, or of a DirichletBC's C++ value."""
    return terminal.x.array if hasattr(terminal, "x") else terminal.value


def require_real(name: str, part: Any) -> None:
    """Refuse a number, an expression or a form that holds a complex number."""
    is_ufl = isinstance(part, ufl.Form | ufl.core.expr.Expr)
    terminals = extract_type(part, (fem.Constant, fem.Function)) if is_ufl else ()
    values = [held_by(one) for one in terminals if not isinstance(one, _Symbol)]
    if (
        (not is_ufl and np.iscomplexobj(part))
        or any(map(np.iscomplexobj, values))
        or (is_ufl and extract_type(part, ufl.classes.ComplexValue))
    ):
        raise ValueError(
            f"{name} is complex, but the PDE must be real. Split it into its real and imaginary "
            "parts, with a state of two components."
        )


def _require_real_numbers(name: str, part: Any) -> None:
    require_real(name, part)
    if not isinstance(part, ufl.Form | ufl.core.expr.Expr):
        return
    has_nan = any(np.isnan(float(one)) for one in extract_type(part, ufl.classes.FloatValue))
    for one in sorted(extract_type(part, fem.Function), key=lambda function: function.count()):
        if not isinstance(one, _Symbol):
            # A known field may be NaN where it is not used, but not everywhere.
            has_nan |= not anywhere(one.function_space.mesh.comm, ~np.isnan(one.x.array).all())
    constants = (one for one in extract_type(part, fem.Constant) if not isinstance(one, _Symbol))
    if has_nan or any(np.isnan(one.value).all() for one in constants):
        raise ValueError(
            f"{name} must be finite, but holds NaN, as do a symbol's values. {_ADVICE}"
        )


def givens_of(form: Any, but: Sequence[Any]) -> list[Any]:
    """List the Constants and Functions in a form or an expression, but for some."""
    others = set(map(id, but))
    found = extract_type(form, (ufl.Constant, ufl.Coefficient))
    return [one for one in found if id(one) not in others]


class KnownValues:
    """Some of them, with a checksum of what they held. Its methods are collective."""

    def __init__(self, comm: MPI.Intracomm, terminals: list[Any]) -> None:
        self._comm, self.terminals = comm, terminals
        self._held = self._checksums()

    def changed(self) -> bool:
        """Say whether any of them holds something else now."""
        return bool(self.terminals) and anywhere(self._comm, self._checksums() != self._held)

    def require_unchanged(self, maker: str) -> None:
        """Refuse to go on from a result that is out of date."""
        if self.changed():
            raise ValueError(
                f"A Constant or Function of the problem has changed since {maker} was called, so "
                "its result is out of date. Call it again."
            )

    def _checksums(self) -> list[int]:
        arrays = (x if isinstance(x, np.ndarray) else held_by(x) for x in self.terminals)
        return [zlib.crc32(np.ascontiguousarray(array).data) for array in arrays]

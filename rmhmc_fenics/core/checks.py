"""Checks of arguments, with messages that name them."""

import difflib
import inspect
import math
from collections.abc import Callable, Collection
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core import limits


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return `value` as a float if it is finite and positive."""
    wanted = f"{name} must be a finite {'non-negative' if or_zero else 'positive'} number"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{wanted}, got {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{wanted}, got {value}")
    return number


def share(name: str, value: object) -> float:
    """Return `value` as a float if it lies between 0 and 1."""
    if (number := positive(name, value)) >= 1:
        raise ValueError(f"{name} must be below 1, got {value}")
    return number


def count(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an int if it is a whole number within these bounds."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if int(value) > most:
        raise ValueError(f"{name} is {value:,}, which is over the limit of {most:,}")
    return int(value)


def takes(function: Callable, count: int) -> bool:
    """Say whether the function can be called with this many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    return True


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    """Return `value` if it is among the choices."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def same_names(name: str, given: Collection[str], expected: Collection[str]) -> None:
    """Refuse a dict whose keys are not the unknowns' names."""
    missing = [key for key in expected if key not in given]
    for key in given:
        if key not in expected:
            raise ValueError(f"{name} has an entry {key!r}, which {no_such(key, expected)}")
    if missing:
        raise ValueError(f"{name} lacks an entry for the unknown {', '.join(map(repr, missing))}")


def no_such(key: object, names: Collection[str]) -> str:
    """Return the end of a sentence about a name that is none of the unknowns'."""
    return f"is not one of the unknowns ({', '.join(names)}).{guess(key, names)}"


def none_of(key: object, names: Collection[str]) -> str:
    """Return the end of a sentence about a name that is not among these."""
    return f"which is none of: {', '.join(names)}.{guess(key, names)}"


def guess(key: object, names: Collection[str]) -> str:
    """Return a question to add to a message, if one of the names is like the key."""
    lowered = {name.lower(): name for name in names}
    close = difflib.get_close_matches(str(key).lower(), lowered, 1, cutoff=0.5)
    return f" Did you mean {lowered[close[0]]!r}?" if close else ""


def finite_array(name: str, values: ArrayLike) -> np.ndarray:
    """Return a read-only copy of `values` as floats if all are finite."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries: leave those out")
    try:
        if np.iscomplexobj(values):
            raise TypeError("these are complex")
        if np.asarray(values).dtype.kind in "mM":
            raise TypeError("these are dates or durations; divide by np.timedelta64(1, 's'), say")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if len(bad):
        value = np.atleast_1d(array)[tuple(bad[0])]
        raise ValueError(f"{name} must be finite (no NaN), but row {bad[0][0]} holds {value}")
    array.flags.writeable = False
    return array


def increasing(name: str, times: np.ndarray) -> None:
    """Refuse times that do not increase."""
    for index in np.flatnonzero(np.diff(times) <= 0):
        earlier, later = times[index : index + 2]
        raise ValueError(f"{name} must increase, but t = {later:.12g} follows t = {earlier:.12g}")


def covariance_root(name: str, matrix: ArrayLike, size: int) -> np.ndarray:
    """Return the lower Cholesky factor of a symmetric positive definite `size`×`size` matrix."""
    array = finite_array(name, matrix)
    if array.shape != (size, size):
        raise ValueError(f"{name} must have shape ({size}, {size}), got {array.shape}")
    spreads = np.sqrt(np.abs(array.diagonal()))
    if (np.abs(array - array.T) > 1e-10 * np.outer(spreads, spreads)).any():
        raise ValueError(f"{name} must be symmetric")
    try:
        return np.linalg.cholesky(array)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite") from None


def one_or_each(name: str, values: ArrayLike, size: int, *, above_zero: bool = False) -> np.ndarray:
    """Return `size` finite numbers, given one for all or one each."""
    array = finite_array(name, values)
    if array.shape not in ((), (size,)):
        raise ValueError(f"{name} must be one number or {size} numbers, got shape {array.shape}")
    if above_zero and (array <= 0).any():
        raise ValueError(f"{name} must be positive, got {array.min()}")
    return np.broadcast_to(array, (size,))


def optional_step(step_size: object, steps: object = None) -> None:
    """Check a sampler's step size and number of steps, either of which may be left out."""
    if step_size is not None:
        positive("step_size", step_size)
    if steps is not None:
        count("steps", steps, most=limits.LEAPFROG_STEPS)

"""Quantities of interest: functions of the state and the unknowns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rmhmc_fenics.core.parallel import anywhere, together
from rmhmc_fenics.fem import pointwise
from rmhmc_fenics.fem.jit import CompiledForm, compile_form
from rmhmc_fenics.fem.spaces import fill
from rmhmc_fenics.model.chain_rule import Predictions
from rmhmc_fenics.model.loads.equations import ManyLoads
from rmhmc_fenics.model.unknowns import Symbols
from rmhmc_fenics.model.weak_form.residual import check_regions
from rmhmc_fenics.model.weak_form.symbols import givens_of
from rmhmc_fenics.posterior.whitened import WhitenedTarget
from rmhmc_fenics.runs.draws.variables import taken_names

type Quantity = Callable[[Any, Any], Any]


class _State(fem.Function):
    """UFL never returns from a form in which a Function was called with a number."""

    def __call__(self, side: Any, *_: Any, **__: Any) -> Any:
        if not isinstance(side, str):
            raise TypeError("A quantity's w is the last state. For points and times, use predict.")
        return super().__call__(side)


class Quantities:
    """A user's quantities. A form is asked for at each draw, since it may hold a new Function."""

    def __init__(self, target: WhitenedTarget, quantities: Mapping[str, Quantity] | None) -> None:
        model = target.model
        if not isinstance(quantities or {}, Mapping):
            raise TypeError("quantities must be a dict from names to functions of (w, u)")
        self._quantities = dict(quantities or {})
        scalars = model.unknowns.scalars + target.hyperparameters.names
        taken = tuple(taken_names(list(model.unknowns.fields), scalars))
        for name, quantity in self._quantities.items():
            if not (isinstance(name, str) and name.isidentifier()) or name in taken:
                raise ValueError(f"A quantity's name must be an identifier other than {taken}")
            if not callable(quantity):
                raise TypeError(f"The quantity {name!r} must be a function of (w, u)")
        self._comm = model.comm
        self._loaded = [one for one in model.equations if isinstance(one, ManyLoads)]
        self._u = Symbols(model.unknowns, have_values=True)
        self._states: list[Any] = [
            [_State(one.space) for _ in range(one.load_count)]
            if one.load_count
            else _State(one.space)
            for one in (model.equations if self._quantities else ())
        ]
        self._forms: dict[str, tuple[ufl.Form, CompiledForm]] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}

    def at(self, solved: Predictions) -> dict[str, np.ndarray]:
        """Evaluate the quantities, to the same values on every rank. Collective."""
        if self._quantities:
            self._u.fill(solved.u)
            for state, solution in zip(self._states, solved.states, strict=True):
                functions = state if isinstance(state, list) else [state]
                for function, values in zip(functions, np.atleast_2d(solution), strict=True):
                    fill(function, values)
        return {name: self._value(name) for name in self._quantities}

    def _value(self, name: str) -> np.ndarray:
        w = self._states[0] if len(self._states) == 1 else self._states
        with together(self._comm):
            result = self._quantities[name](w, self._u.argument)
            for one in self._loaded if isinstance(result, ufl.Form | ufl.core.expr.Expr) else ():
                one.refuse_load_in(f"The quantity {name!r}", givens_of(result, []))
            is_form = isinstance(result, ufl.Form) and not result.arguments()
            value = np.zeros(()) if is_form else self._checked(name, result)
            if is_form:
                self._require_same_shape(name, result)
        if is_form:
            if name not in self._forms or anywhere(
                self._comm, not result.equals(self._forms[name][0])
            ):
                if name not in self._forms:
                    check_regions(f"The quantity {name!r}", result)
                self._forms[name] = result, compile_form(result)
            return np.array(self._comm.allreduce(self._forms[name][1].local_value()))
        first = self._comm.bcast(value)
        agrees = first.shape == value.shape and np.allclose(value, first, 1e-9, 0, equal_nan=True)
        with together(self._comm):
            if anywhere(self._comm, not agrees):
                raise ValueError(
                    f"The quantity {name!r} differs between ranks. Each rank sees its own part of "
                    "the mesh: reduce over them, for example with comm.allreduce."
                )
        return first

    def _require_same_shape(self, name: str, form: ufl.Form) -> None:
        known = self._forms[name][0] if name in self._forms else form
        if not form.equals(known) and form.signature() != known.signature():
            raise ValueError(
                f"The form of the quantity {name!r} holds a number that changes, so it would be "
                "compiled at every draw. Put that number in a fem.Constant."
            )

    def _checked(self, name: str, result: Any) -> np.ndarray:
        value = (
            _of_constants(result) if isinstance(result, ufl.core.expr.Expr) else np.asarray(result)
        )
        if value.dtype.kind not in "biuf" or value.ndim > 1 or not value.size:
            raise TypeError(
                f"The quantity {name!r} must return a number, a 1D array, or a UFL form with no "
                f"test function, got {result!r}"
            )
        if self._shapes.setdefault(name, value.shape) != value.shape:
            raise ValueError(f"The quantity {name!r} changed its shape to {value.shape}")
        return value.astype(float)


def _of_constants(expression: Any) -> np.ndarray:
    """Evaluate a formula such as p.h * p.area. It gives None if that varies in space."""
    try:
        entries = pointwise.scalar_entries(expression)
        values = [pointwise.evaluator("A quantity", entry)({}) for entry in entries]
    except (KeyError, ValueError):
        return np.array(None)
    return np.reshape(values, expression.ufl_shape)

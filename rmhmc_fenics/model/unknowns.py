"""Named fields and scalars, and the one vector u that holds them all."""

import keyword
from collections.abc import Callable, Collection, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms.analysis import extract_type

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.hyperparameters import PRIOR_KEYS
from rmhmc_fenics.core.layout import Layout, side_by_side
from rmhmc_fenics.core.parallel import same_everywhere
from rmhmc_fenics.fem import spaces
from rmhmc_fenics.fem.steepness import Steepness
from rmhmc_fenics.model.readings.noise import CORRELATION_TIME, NAMES, NOISE_STD
from rmhmc_fenics.model.weak_form.symbols import SymbolicConstant, SymbolicFunction, traced

SOLE = "u"
"""The name of a field that was given without one."""

RATE = "_rate"
"""The name under which a transient PDE's forms hold ẇ."""

type Declaration = fem.FunctionSpace | Mapping[str, fem.FunctionSpace | type[float]]
type Values = fem.Function | Mapping[str, Any]

_RESERVED = (NOISE_STD, CORRELATION_TIME, "chain", "draw", "lp", "dof", "probe", "region")
_SYMBOLIC = SymbolicFunction, SymbolicConstant


class Unknowns:
    """The layout of u: on each rank each field's owned entries, and then on rank 0 the scalars.

    Attributes:
        named: Whether the user gave a dict, and so is handed one back.
        parts: Where each field is in u.
        scalar_part: Where the scalars are, which is nowhere but on rank 0.
    """

    def __init__(
        self, domain: mesh.Mesh, declared: Declaration, rate_space: fem.FunctionSpace | None = None
    ) -> None:
        self.mesh, self.named = domain, isinstance(declared, Mapping)
        self.declared = dict(declared) if isinstance(declared, Mapping) else {SOLE: declared}
        if not self.declared:
            raise ValueError("parameter_space is an empty dict: at least one unknown is needed")
        for name, kind in self.declared.items():
            self._check(name, kind)
        self.fields = {} if rate_space is None else {RATE: rate_space}
        self.fields |= {name: kind for name, kind in self.declared.items() if kind is not float}
        self.scalars = [name for name, kind in self.declared.items() if kind is float]
        same_everywhere(domain.comm, "The unknowns' names", (list(self.fields), self.scalars))
        sizes = [*map(spaces.owned_size, self.fields.values())]
        bounds = np.cumsum([0, *sizes, len(self.scalars) * (domain.comm.rank == 0)]).tolist()
        *parts, self.scalar_part = map(slice, bounds[:-1], bounds[1:])
        self.parts = dict(zip(self.fields, parts, strict=True))
        self.layout = Layout(domain.comm, bounds[-1])

    def scalar_values(self, u: np.ndarray) -> np.ndarray:
        """Return the scalars of a vector or of a block's rows, on every rank. Collective."""
        values = np.empty((*u.shape[:-1], len(self.scalars)))
        if self.scalars:
            if self.layout.comm.rank == 0:
                values[...] = u[..., self.scalar_part]
            self.layout.comm.Bcast(values)
        return values

    def vector(self, label: str, given: Any) -> np.ndarray:
        """Make u from a user's Function or dict, passing over hyperparameters. Collective."""
        of_priors = (f"{name}_{key}" for name in self.fields for key in PRIOR_KEYS)
        others = {*NAMES.values(), CORRELATION_TIME, *of_priors} - self.declared.keys()
        values = self.by_name(label, given, "a dolfinx Function", also=others)
        parts = [
            spaces.parameter_values(self.label(label, name), values[name], space)
            for name, space in self.fields.items()
        ]
        numbers = [_number(self.label(label, name), values[name]) for name in self.scalars]
        return self.joined(label, parts, numbers)

    def joined(self, label: str, parts: list[np.ndarray], numbers: list[float]) -> np.ndarray:
        """Make u from the fields' owned entries and the scalars. Collective."""
        if self.scalars:
            same_everywhere(self.layout.comm, f"The scalars in {label}", numbers)
            parts = [*parts, np.array(numbers if self.layout.comm.rank == 0 else [])]
        return side_by_side(parts)

    def values(self, u: np.ndarray, label: str) -> dict[str, Any]:
        """Return the unknowns in u by name, as new Functions and floats. Collective."""
        found: dict[str, Any] = dict(zip(self.scalars, self.scalar_values(u).tolist(), strict=True))
        for name, space in self.fields.items():
            found[name] = spaces.to_function(space, u[self.parts[name]], titled(name, label))
        return {name: found[name] for name in self.declared}

    def by_name(
        self, label: str, given: Any, kind: str, also: Collection[str] = ()
    ) -> Mapping[str, Any]:
        """Return a user's argument as a dict by unknown. A sole unknown's may be given bare."""
        if isinstance(given, Mapping):
            checks.same_names(label, [key for key in given if key not in also], self.declared)
            return given
        if len(self.declared) > 1:
            raise TypeError(
                f"{label} must be a dict with {kind} for each field, and an entry for each scalar: "
                f"{', '.join(self.declared)}. Got {type(given).__name__}."
            )
        return dict.fromkeys(self.declared, given)

    def label(self, label: str, name: str) -> str:
        """Say how a message refers to one unknown's entry in an argument."""
        return f"{label}[{name!r}]" if self.named else label

    def indices_of(self, other: "Unknowns") -> np.ndarray | slice:
        """Return where in u the entries of some of the unknowns are."""
        if (list(other.fields), other.scalars) == (list(self.fields), self.scalars):
            return slice(None)
        scalars = [self.scalar_part.start + self.scalars.index(name) for name in other.scalars]
        parts = [np.r_[self.parts[name]] for name in other.fields]
        return np.concatenate([*parts, scalars * (self.layout.comm.rank == 0)]).astype(int)

    def _check(self, name: object, kind: Any) -> None:
        if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
            raise ValueError(f"An unknown's name must be usable as p.name, got {name!r}")
        if name in _RESERVED or name.startswith("_"):
            raise ValueError(
                f"An unknown cannot be called {name!r}: {', '.join(_RESERVED)} and names that "
                "start with an underscore are taken"
            )
        if kind is float and self.named:
            return
        label = self.label("parameter_space", name)
        if self.named and not isinstance(kind, fem.FunctionSpace):
            raise TypeError(f"{label} must be a dolfinx FunctionSpace or float, got {kind!r}")
        spaces.require_space(label, kind)
        if kind.mesh is not self.mesh:
            raise ValueError(f"state_space and {label} are on different meshes")
        if kind.value_shape != ():
            raise ValueError(f"{label} must be a scalar space")


class Symbols:
    """A Function for each field and a Constant for each scalar, for forms to read.

    Args:
        have_values: Whether a user's function may read them, as one may that is called anew.

    Attributes:
        argument: What a user's function is given: the sole Function, or all by name.
        others: Further symbols that such a function can get hold of, such as the time.
        stand_ins: The package's copy of each Constant of the user's whose value it must vary.
    """

    def __init__(self, unknowns: Unknowns, have_values: bool = False) -> None:
        function, constant = (fem.Function, fem.Constant) if have_values else _SYMBOLIC
        self._unknowns = unknowns
        self.fields = {name: function(Q, name=name) for name, Q in unknowns.fields.items()}
        self.scalars = {name: constant(unknowns.mesh, 0.0) for name in unknowns.scalars}
        self.all = self.fields | self.scalars
        self.others: list[Any] = []
        self.stand_ins: dict[fem.Constant, fem.Constant] = {}
        self.argument = (
            Parameters({n: self.all[n] for n in unknowns.declared})
            if unknowns.named
            else self.all[SOLE]
        )

    def traced(self, name: str, call: Callable[[], Any]) -> Any:
        """Call a user's function, and refuse it if it takes a number from a symbol. Collective."""
        return traced(name, call, [*self.all.values(), *self.others])

    def with_stand_ins(self, stated: Any) -> Any:
        """Return a form or an expression that reads the stand-ins, with new ones for its edges."""
        held = sorted(extract_type(stated, ufl.Constant), key=lambda one: one.count())
        for one in held:
            if isinstance(one, Steepness) and one not in self.stand_ins:
                self.stand_ins[one] = Steepness(self._unknowns.mesh, one.width)
        changes = {one: self.stand_ins[one] for one in held if one in self.stand_ins}
        return ufl.replace(stated, changes) if changes else stated

    def widen_edges(self, width: float) -> None:
        """Give the stand-ins for the edges of level sets this width, or their own if greater."""
        for one in self.stand_ins.values():
            if isinstance(one, Steepness):
                one.value = 1 / max(width, one.width)

    def fill(self, u: np.ndarray) -> None:
        """Give them the values in u. Collective."""
        for name, part in self._unknowns.parts.items():
            spaces.fill(self.fields[name], u[part])
        if self.scalars:
            values = self._unknowns.scalar_values(u)
            for constant, value in zip(self.scalars.values(), values, strict=True):
                constant.value = value


class NoSuchUnknownError(ValueError, AttributeError):
    """A misspelt name: a bad argument to its user, and a missing attribute to Python."""


class Parameters:
    """The unknowns, as `p.h` or `p["h"]`."""

    def __init__(self, symbols: dict[str, Any]) -> None:
        vars(self).update(symbols)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __getattr__(self, name: str) -> Any:
        raise NoSuchUnknownError(f"{name!r} {checks.no_such(name, vars(self))}")

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __repr__(self) -> str:
        return f"<the unknowns {', '.join(self)}, of which a formula takes one as p.name>"


def titled(name: str, label: str) -> str:
    """Name something that belongs to a field. A sole field's needs no prefix."""
    return label if name == SOLE else f"{name}_{label}"


def chosen(name: str | None, fields: list[str], scalars: list[str]) -> str:
    """Return the unknown that a user's `name` means. A sole field needs none."""
    if name is None:
        if len(fields) != 1:
            listed = ", ".join(fields + scalars)
            raise ValueError(f"There are {len(fields)} fields, so give name= as one of: {listed}")
        return fields[0]
    if name not in fields + scalars:
        raise ValueError(f"name={name!r} {checks.no_such(name, fields + scalars)}")
    return name


def _number(label: str, value: Any) -> float:
    if isinstance(value, fem.Constant | np.ndarray) and not np.shape(
        getattr(value, "value", value)
    ):
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{label} must be a number, got {type(value).__name__}")
    if not np.isfinite(float(value)):
        raise ValueError(f"{label} must be finite, got {value}")
    return float(value)

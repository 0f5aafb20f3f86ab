"""The unknowns and their priors, in physical units."""

import math
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from scipy import stats

import rmhmc_fenics as rf
from rmhmc_fenics_cli.problem.table import Table

_PARAMETERS = {
    "normal": ("mean", "std"),
    "lognormal": ("median", "factor"),
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
}
_OF_FIELDS = "correlation_length", "smoothness"


def distribution(table: Table, other_keys: tuple[str, ...] = ()) -> Any:
    """Return the SciPy distribution that the key `prior` and its two parameters state."""
    every = dict.fromkeys(key for keys in _PARAMETERS.values() for key in keys)
    table.allow_only(("prior", *every, *other_keys))
    kind = table.choice("prior", _PARAMETERS)
    table.allow_only(("prior", *_PARAMETERS[kind], *other_keys))
    if kind == "normal":
        return stats.norm(table.number("mean"), table.number("std", above=0))
    if kind == "lognormal":
        median, factor = table.number("median", above=0), table.number("factor", above=1)
        return stats.lognorm(math.log(factor), scale=median)
    low = table.number("low", above=0 if kind == "loguniform" else -math.inf)
    high = table.number("high", above=low)
    return stats.loguniform(low, high) if kind == "loguniform" else stats.uniform(low, high - low)


@dataclass(frozen=True)
class Unknown:
    """One table of [unknowns]. A lognormal field is sampled as its logarithm.

    Attributes:
        sampled: The name of what is sampled.
    """

    name: str
    sampled: str
    space: Any
    prior: Any
    unit: str
    is_positive: bool

    @classmethod
    def of(cls, name: str, table: Table, space: fem.FunctionSpace) -> "Unknown":
        """Read an unknown: a field in `space` if it has a correlation length, else one number."""
        scalar, unit = distribution(table, ("unit", *_OF_FIELDS)), table.get("unit", str, "")
        is_positive = bool(scalar.support()[0] >= 0)
        if not any(key in table for key in _OF_FIELDS):
            return cls(name, name, float, scalar, unit, is_positive)
        if is_log := table.choice("prior", ("normal", "lognormal")) == "lognormal":
            mean, std = math.log(table.number("median")), math.log(table.number("factor"))
        else:
            mean, std = table.number("mean"), table.number("std")
        length = table.numbers("correlation_length").tolist()
        smoothness = table.number("smoothness", None, above=0)
        with table.blamed("correlation_length"):
            prior = rf.GaussianPrior.matern(space, std, length, smoothness, mean)
        return cls(name, f"log_{name}" if is_log else name, space, prior, unit, is_positive)

    def value(self, p: Any) -> Any:
        """Return the unknown's physical value in UFL, from what the residual is given."""
        return p[self.name] if self.sampled == self.name else ufl.exp(p[self.sampled])

"""The unknowns and their priors, in physical units."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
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
    "pc": ("unlikely_above", "unlikely_below", "chance"),
}
_OF_FIELDS = "correlation_length", "smoothness"


def distribution(table: Table, other_keys: tuple[str, ...] = (), dimension: int = 0) -> Any:
    """Return the SciPy distribution that the key `prior` and its parameters state.

    `dimension` is the mesh's if this is the prior of a correlation length.
    """
    kind = _allow_keys_of_prior(table, other_keys)
    if kind == "pc":
        key = "unlikely_below" if dimension else "unlikely_above"
        table.allow_only(("prior", key, "chance", *other_keys))
        bound, chance = table.number(key, above=0), table.number("chance", 0.05, above=0)
        with table.blamed("chance"):
            return rf.pc_length(bound, dimension, chance) if dimension else rf.pc_std(bound, chance)
    if kind == "normal":
        return stats.norm(table.number("mean"), table.number("std", above=0))
    if kind == "lognormal":
        median, factor = table.number("median", above=0), table.number("factor", above=1)
        return stats.lognorm(math.log(factor), scale=median)
    low = table.number("low", above=0 if kind == "loguniform" else -math.inf)
    high = table.number("high", above=low)
    return stats.loguniform(low, high) if kind == "loguniform" else stats.uniform(low, high - low)


def _allow_keys_of_prior(table: Table, other_keys: tuple[str, ...]) -> str:
    """Refuse keys that no prior has, and then those that this one lacks. Return its kind."""
    every = dict.fromkeys(key for keys in _PARAMETERS.values() for key in keys)
    table.allow_only(("prior", *every, *other_keys))
    kind = table.choice("prior", _PARAMETERS)
    table.allow_only(("prior", *_PARAMETERS[kind], *other_keys))
    return kind


def number_or_prior(table: Table, key: str, **bounds: float) -> Any:
    """Return a key's number, or the distribution that it states as a table."""
    if isinstance(table.get(key, (float, dict)), dict):
        return distribution(table.table(key, None))
    return table.number(key, **bounds)


@dataclass(frozen=True)
class _Logarithm:
    """The distribution of a positive number's logarithm, as far as the library asks for it."""

    source: Any

    def ppf(self, shares: Any) -> Any:
        return np.log(self.source.ppf(shares))

    def isf(self, shares: Any) -> Any:
        return np.log(self.source.isf(shares))

    def support(self) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(self.source.support())


def _logarithm(table: Table, key: str, least: float) -> Any:
    """Return the logarithm of a key's number or distribution, which must lie above `least`."""
    if isinstance(stated := number_or_prior(table, key, above=least), float):
        return math.log(stated)
    own = table.table(key, None)
    if key == "factor" and own.get("prior", str) == "pc":  # the simplest field has the factor 1
        return rf.pc_std(
            math.log(own.number("unlikely_above", above=1)), own.number("chance", 0.05)
        )
    if stated.support()[0] < least:
        raise table.error(key, f"must have a prior that lies above {least:g}.")
    return _Logarithm(stated)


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
        if not any(key in table for key in _OF_FIELDS):
            scalar = distribution(table, ("unit", *_OF_FIELDS))
            unit, is_positive = table.get("unit", str, ""), bool(scalar.support()[0] >= 0)
            return cls(name, name, float, scalar, unit, is_positive)
        _allow_keys_of_prior(table, ("unit", *_OF_FIELDS))
        if is_log := table.choice("prior", ("normal", "lognormal")) == "lognormal":
            mean, std = _logarithm(table, "median", 0), _logarithm(table, "factor", 1)
        else:
            mean, std = number_or_prior(table, "mean"), number_or_prior(table, "std", above=0)
        if isinstance(table.get("correlation_length", (float, list, dict)), dict):
            own = table.table("correlation_length", None)
            length = distribution(own, dimension=space.mesh.topology.dim)
        else:
            length = table.numbers("correlation_length").tolist()
        smoothness, unit = table.number("smoothness", None, above=0), table.get("unit", str, "")
        with table.blamed("correlation_length" if isinstance(std, float) else ""):
            prior = rf.GaussianPrior.matern(space, std, length, smoothness, mean)
        return cls(name, f"log_{name}" if is_log else name, space, prior, unit, is_log)

    def value(self, p: Any) -> Any:
        """Return the unknown's physical value in UFL, from what the residual is given."""
        return p[self.name] if self.sampled == self.name else ufl.exp(p[self.sampled])

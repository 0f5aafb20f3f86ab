"""The names of what a run holds: "group/variable", after ArviZ's conventions."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.core.errors import Failure
from rmhmc_fenics.model.unknowns import SOLE, titled

LP = "sample_stats/lp"
EIGENVALUES = "constant_data/eigenvalues"
READINGS = "observed_data/readings"
READING_POINTS = "constant_data/reading_points"
READING_TIMES = "constant_data/reading_times"
READING_SENSORS = "constant_data/reading_sensors"
LEFT_OUT_BANDS = "constant_data/left_out_bands"
SENSOR_ERRORS = {"offset": "predictions/sensor_offsets", "gain": "predictions/sensor_gains"}
FAILURE_KINDS = [kind.name.lower() for kind in Failure if kind]
PRIOR_SCORES = np.linspace(-6.0, 6.0, 241)  # where priors are tabulated, as the format has it

_DIMENSIONS = {
    "sample_stats/failures": ["failure"],
    "predictions/readings": ["reading"],
    "log_likelihood/readings": ["reading"],
    "posterior_predictive/readings": ["reading"],
    **{name: ["sensor"] for name in SENSOR_ERRORS.values()},
    LEFT_OUT_BANDS: ["band", "reading"],
    READINGS: ["reading"],
    READING_POINTS: ["reading", "axis"],
    READING_TIMES: ["reading"],
    READING_SENSORS: ["reading"],
    "constant_data/noise_std": ["reading"],
    EIGENVALUES: ["eigenpair"],
    "mesh/nodes": ["node", "axis"],
    "mesh/cells": ["cell", "cell_node"],
}


@dataclass(frozen=True)
class FieldVariables:
    """The names of the variables that belong to one field."""

    draws: str
    probes: str
    coefficients: str
    probe_points: str
    region_tags: str
    coordinates: str

    @classmethod
    def of(cls, field: str) -> "FieldVariables":
        """Return the variables' names for this field."""
        drawn = field, f"{field}_probe", titled(field, "coefficients")
        constant = (titled(field, one) for one in ("probe_points", "region_tags", "coordinates"))
        return cls(*(f"posterior/{n}" for n in drawn), *(f"constant_data/{n}" for n in constant))


@dataclass(frozen=True)
class ScalarVariables:
    """The names of a scalar's or a hyperparameter's draws, their scores, and its prior's table."""

    draws: str
    scores: str
    prior: str

    @classmethod
    def of(cls, name: str) -> "ScalarVariables":
        """Return the variables' names for this scalar or hyperparameter."""
        return cls(
            f"posterior/{name}", f"unconstrained_posterior/{name}", f"constant_data/{name}_prior"
        )


def dimensions(name: str, count: int, fields: Iterable[str]) -> list[str]:
    """Name a variable's `count` dimensions, other than chain and draw."""
    known = dict(_DIMENSIONS)
    for field in fields:
        own = FieldVariables.of(field)
        dof, probe, region = titled(field, "dof"), _probe_dimension(field), titled(field, "region")
        known |= {own.draws: [dof], own.probes: [probe], own.coefficients: [region]}
        known |= {own.probe_points: [probe, "axis"], own.region_tags: [region]}
        known[own.coordinates] = ["axis", dof]
    group, short = name.split("/")
    if group == "constant_data" and short.endswith("_prior"):
        known[name] = [f"{short.removesuffix('_prior')}_index", "prior_score"]
    names = known.get(name, [f"{short}_index"] * count)
    return names[len(names) - count :]


def _probe_dimension(field: str) -> str:
    """Name the probes' dimension. xarray would take a variable of that name for a coordinate."""
    return "probe" if field == SOLE else f"{field}_probe_index"


def numbered(name: str, count: int) -> list[str]:
    """Return a label for each entry of a variable."""
    return [name] if count == 1 else [f"{name}[{index}]" for index in range(count)]


def result_names(variables: Iterable[str], group: str = "posterior") -> list[str]:
    """Return the short names of the variables that are in a group."""
    return [name.split("/")[1] for name in variables if name.startswith(f"{group}/")]


def taken_names(fields: list[str], scalars: list[str]) -> list[str]:
    """List the variables and dimensions of the group "posterior", whose names no quantity may take.

    Raises:
        ValueError: If an unknown is named as one that belongs to another.
    """
    names = ["chain", "draw", "lp", *scalars]
    for field in fields:
        parts = {titled(field, one) for one in ("coefficients", "dof", "probe", "region")}
        names += [field, *sorted(parts | {f"{field}_probe", _probe_dimension(field)})]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"An unknown cannot be called {name!r}: a run needs that name")
    return names

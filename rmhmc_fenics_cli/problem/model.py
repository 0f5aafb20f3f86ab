"""All of a problem's file but its sampling."""

import datetime
import keyword
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import rmhmc_fenics as rf
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.files.meshes.tagged import TaggedMesh
from rmhmc_fenics.files.readings.observations import TableObservations
from rmhmc_fenics.model.readings.noise import CORRELATION_TIME, NAMES, NOISE_STD
from rmhmc_fenics.model.unknowns import Unknowns
from rmhmc_fenics.runs.draws.fields import packed
from rmhmc_fenics.runs.draws.labels import LENGTH, READING_UNIT, TIME
from rmhmc_fenics_cli.problem.coefficients import Coefficients
from rmhmc_fenics_cli.problem.diffusion import Diffusion
from rmhmc_fenics_cli.problem.priors import Unknown, number_or_prior
from rmhmc_fenics_cli.problem.table import REQUIRED, Table
from rmhmc_fenics_cli.problem.time_grid import first_grid
from rmhmc_fenics_cli.status import InputError

_EQUATION = "equation", "regions", "boundaries", "sources", "time"
SECTIONS = "mesh", "readings", *_EQUATION, "unknowns", "guide"

_OF_FILE = "file", "facet_file", "tags"
_GUIDE = *_OF_FILE, "degree"
_MESH = *_GUIDE, "unit", "check"
_TIME = "initial", "start", "unit", "steps", "scheme", "check"
_PASSED_ON: dict[str, Any] = {
    "columns": (dict, list),
    "sensors": dict,
    "no_data": (float, str, list),
    "sheet": (str, int),
    "decimal": str,
    "start": (str, datetime.datetime, datetime.date),
    "date_format": str,
    "degrees_of_freedom": float,
    "relative": bool,
    "tolerance": float,
}
_INFERABLE = (*NAMES.values(), CORRELATION_TIME)
_HIGHEST_DEGREE = {1: 20, 2: 10, 3: 6}  # by dimension; the next takes minutes to compile


class Model:
    """The mesh, readings, unknowns and equation that a problem's file states. It is collective.

    Attributes:
        mesh, time: The file's tables of these names.
        grid: The times as the file gives them, if it has any.
    """

    def __init__(self, problem: Table, comm: MPI.Intracomm) -> None:
        self._problem, self.mesh = problem, problem.table("mesh", _MESH, REQUIRED)
        self._readings = problem.table(
            "readings", ("file", "unit", *_INFERABLE, *_PASSED_ON), REQUIRED
        )
        self.time = problem.table("time", _TIME)
        self._time_unit = self.time.get("unit", str, REQUIRED if "time" in problem else "s")
        part = _read_mesh(self.mesh, comm)
        self.degree = _degree(self.mesh, part, 1)
        self._space = fem.functionspace(part.mesh, ("Lagrange", 1))
        self._observations = self._read_observations()
        self._unknowns = self._read_unknowns()
        coefficients = Coefficients(part.mesh, self._unknowns, "time" in problem)
        self._diffusion, self._in_time = Diffusion(problem, part, coefficients), {}
        self._in_initial: str | None = None
        self.grid: np.ndarray | None = None
        if "time" in problem:
            initial = coefficients.read(self.time, "initial")
            self._in_time["initial"], self._in_initial = initial, coefficients.used.get(initial)
            self._in_time["scheme"] = self.time.choice(
                "scheme", ("bdf2", "euler", "midpoint"), "bdf2"
            )
            if (times := self._observations.times) is None:
                raise self._readings.error(
                    "file", f"gives no times. {self._observations.about_times}"
                )
            self.grid = first_grid(self.time, times, list(coefficients.histories))
            coefficients.require_span(self.grid[0], self.grid[-1])
        for name in (name for name in self._unknowns if name not in coefficients.used.values()):
            raise problem.error(f"unknowns.{name}", "is not used by any key of the equation.")
        self._guide = self._read_guide(part) if "guide" in problem else None

    def pde(self, degree: int, grid: np.ndarray | None) -> Any:
        """Build the PDE, with elements of this degree and these times."""
        return self._diffusion.pde(degree, self._spaces(self._space), times=grid, **self._in_time)

    def guide(self, pde: Any) -> Any:
        """Build the cheaper PDE that [guide] states, on the times of this one, or return None."""
        return self._guide and self._guide(times=getattr(pde, "times", None))

    def posterior(self, pde: Any) -> rf.Posterior:
        """Build the posterior of this PDE's unknowns, given the readings."""
        with self._readings.blamed("file"):
            priors = {one.sampled: one.prior for one in self._unknowns.values()}
            return rf.Posterior(pde, self._observations, priors)

    def labels(self) -> dict[str, Any]:
        """Return the arguments `units` and `log_of` of `sample`."""
        units = {LENGTH: self.mesh.get("unit", str, ""), TIME: self._time_unit}
        units[READING_UNIT] = self._readings.get("unit", str, "")
        units |= {name: one.unit for name, one in self._unknowns.items() if one.unit}
        log_of = {one.sampled: name for name, one in self._unknowns.items() if one.sampled != name}
        return {"units": units, "log_of": log_of}

    def used_cells(self) -> dict[str, str]:
        """Return the cells of each field that acts in some cells only, packed. Collective."""
        found, domain = {}, self._space.mesh
        for name, one in self._unknowns.items():
            is_used = self._diffusion.cells_using(name)
            is_partial = name != self._in_initial and anywhere(domain.comm, not is_used.all())
            if one.space is not float and is_partial:
                found[one.sampled] = packed(domain, is_used)
        return found

    def outline(self) -> str:
        """Say what was read, and what was passed over."""
        kinds = [
            f"{n} ({'a number' if u.space is float else 'a field'})"
            for n, u in self._unknowns.items()
        ]
        times, span = self._observations.times, ""
        if self.grid is not None and times is not None:
            span = f" from t = {times.min():.6g} to {times.max():.6g} {self._time_unit}"
        return (
            f"A {'steady' if self.grid is None else 'transient'} problem in "
            f"{self._space.mesh.topology.dim}D, with {self._space.dofmap.index_map.size_global:,} "
            f"nodes and {len(self._observations.values):,} readings{span}. "
            f"Unknown: {', '.join(kinds)}.\n{self._observations.account}"
        )

    def _spaces(self, of_fields: fem.FunctionSpace) -> dict[str, Any]:
        unknowns = self._unknowns.values()
        return {one.sampled: float if one.space is float else of_fields for one in unknowns}

    def _read_guide(self, part: TaggedMesh) -> Callable[..., Any]:
        """State the equation again, on the guide's mesh and with its degree."""
        table = self._problem.table("guide", _GUIDE)
        if any(key in table for key in _OF_FILE):
            part = _read_mesh(table, part.mesh.comm)
        elif _degree(table, part, self.degree) >= self.degree:
            raise table.error("", "needs the `file` of a coarser mesh, or a lower `degree`.")
        coefficients = Coefficients(part.mesh, self._unknowns, self.grid is not None)
        try:
            diffusion = Diffusion(self._problem, part, coefficients)
        except InputError as error:
            raise table.error("file", f"is no coarser twin of the mesh. With it, {error}") from None
        in_time = self._in_time and {"initial": coefficients.read(self.time, "initial")}
        space = fem.functionspace(part.mesh, ("Lagrange", 1)) if "file" in table else self._space
        spaces, degree = self._spaces(space), _degree(table, part, self.degree)
        return partial(diffusion.pde, degree, spaces, **self._in_time | in_time)

    def _read_observations(self) -> TableObservations:
        table = self._readings
        options = {key: table.get(key, kinds) for key, kinds in _PASSED_ON.items() if key in table}
        options |= {key: number_or_prior(table, key, above=0) for key in _INFERABLE if key in table}
        _require_whole_noise(table, options)
        with table.blamed():
            if (options.keys() - {NOISE_STD}) & set(NAMES.values()):
                options[NOISE_STD] = rf.Noise(*(options.pop(key, None) for key in NAMES.values()))
            unit = self._time_unit if "time" in self._problem else None
            return rf.read_observations(table.path("file"), time_unit=unit, **options)

    def _read_unknowns(self) -> dict[str, Unknown]:
        tables, unknowns = self._problem.tables("unknowns", None), {}
        if not tables:
            raise self._problem.error("unknowns", "is missing: add a table [unknowns.NAME].")
        for name, table in tables.items():
            if not name.isidentifier() or keyword.iskeyword(name):
                rule = "letters, digits and _, and not a word of Python's such as lambda"
                raise table.error(
                    "", f"needs another name: of {rule}. Adding _ to such a word will do."
                )
            unknowns[name] = one = Unknown.of(name, table, self._space)
            if name in (LENGTH, TIME, READING_UNIT) or (
                one.sampled != name and one.sampled in tables
            ):
                raise table.error("", "needs another name: this one is taken.")
            with table.blamed():
                Unknowns(self._space.mesh, {one.sampled: one.space})  # refuses a bad name
        return unknowns


def _read_mesh(table: Table, comm: MPI.Intracomm) -> TaggedMesh:
    with table.blamed("file"):
        facet_file, tags = table.path("facet_file", None), table.get("tags", str, None)
        return rf.read_mesh(table.path("file"), comm, facet_file=facet_file, tags=tags)


def _degree(table: Table, part: TaggedMesh, default: int) -> int:
    return table.count("degree", default, most=_HIGHEST_DEGREE[part.mesh.topology.dim])


def _require_whole_noise(table: Table, stated: dict[str, Any]) -> None:
    """Refuse in the file's own words what `Noise` would refuse in Python's."""
    terms, drift = (
        [key for key in NAMES.values() if key in stated and key != NOISE_STD],
        [NAMES["drift"], NAMES["drift_time"]],
    )
    if terms and CORRELATION_TIME in stated:
        advice = f"State the correlated errors by {' and '.join(drift)}."
        raise table.error(CORRELATION_TIME, f"does not go with {terms[0]}. {advice}")
    for key, other in (drift, drift[::-1]):
        if key in stated and other not in stated:
            raise table.error(key, f"is given without {other}.")
    for key, level in stated.items():
        if key in _INFERABLE and hasattr(level, "support") and level.support()[0] < 0:
            raise table.error(
                key, 'needs a prior of positive numbers, such as "pc" or "lognormal".'
            )

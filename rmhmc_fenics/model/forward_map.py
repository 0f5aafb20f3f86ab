"""The map from the unknowns to all readings, over one or several experiments."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rmhmc_fenics.core.fidelity import EXACT, Fidelity
from rmhmc_fenics.core.parallel import same_everywhere
from rmhmc_fenics.fem.locate import point_label
from rmhmc_fenics.fem.spaces import require_same_space
from rmhmc_fenics.model.chain_rule import Predictions, Readings
from rmhmc_fenics.model.loads.reciprocity import ReciprocalReadings
from rmhmc_fenics.model.pde import AnyPDE
from rmhmc_fenics.model.readings.data import Data
from rmhmc_fenics.model.readings.observations import Observations, PointObservations
from rmhmc_fenics.model.unknowns import Unknowns
from rmhmc_fenics.model.weak_form.symbols import KnownValues


class ForwardMap:
    """The map from u to the readings of PDEs. A PDE that is listed twice is solved once.

    Attributes:
        pairs: Each set of readings, after its PDE.
        entries: Where each PDE's own unknowns are in u.
        points, times: Of each reading, or NaN if it has none.
        sensors: A number for each reading, which those of one set and one place share.
    """

    def __init__(
        self, pde: AnyPDE | Sequence[AnyPDE], observations: Observations | Sequence[Observations]
    ) -> None:
        pdes = _listed("pde", pde, AnyPDE)
        sets = _listed("observations", observations, Observations)
        pdes = pdes * len(sets) if isinstance(pde, AnyPDE) else pdes
        if len(pdes) != len(sets):
            raise ValueError(f"{len(pdes)} PDEs need as many sets of observations, got {len(sets)}")
        for one, readings in zip(pdes, sets, strict=True):
            _require_same_loads(one.equations.load_count, readings)
        self.pdes, self.pairs = list(dict.fromkeys(pdes)), list(zip(pdes, sets, strict=True))
        self.equations = [one.equations for one in self.pdes]
        self.unknowns = _all_unknowns([one.unknowns for one in self.equations])
        self.entries = [self.unknowns.indices_of(one.unknowns) for one in self.equations]
        self.comm = self.unknowns.layout.comm
        self.data = data = Data([(one.values, one.noise) for one in sets], [s.label for s in sets])
        self.points = np.vstack([_points(one, self.unknowns.mesh.geometry.dim) for one in sets])
        self.times = np.concatenate(
            [np.nan * s.values if s.times is None else s.times for s in sets]
        )
        self.sensors = np.concatenate(
            [p.start + s.sensor_numbers for p, s in zip(data.parts, sets, strict=True)]
        )
        noted: list = [array.tobytes() for array in (data.values, self.times)]
        noted += [(noise.describe(), noise.std(1.0).tobytes()) for noise in data.noises]
        noted += [data.owners, [noise.terms.get("drift_time") for noise in data.noises]]
        same_everywhere(self.comm, "The observations' values, times and noise", noted)
        self.evaluations = 0  # the points that targets have made with it or its guides
        self._build()

    @property
    def solves(self) -> int:
        """The number of PDE solves so far."""
        return sum(one.solves for one in self.equations)

    @property
    def solve_cost(self) -> float:
        """The mean cost of one more solve, as a share of a forward one."""
        return float(np.mean([one.solve_cost for one in self.equations]))

    @cached_property
    def cost(self) -> float:
        """The cost of `at`, by `costs.py`."""
        return sum(one.cost for one in self.equations)

    def sensor_labels(self) -> dict[str, str]:
        """Return each sensor's name for legends, with its set if there are several, by number."""
        labels = {}
        for index, (part, (_, one)) in enumerate(zip(self.data.parts, self.pairs, strict=True)):
            for row in np.unique(one.sensor_numbers, return_index=True)[1]:
                name = "" if one.sensor_names is None else one.sensor_names[row]
                words = name, f"set {index}" * (len(self.pairs) > 1)
                labels[str(self.sensors[part][row])] = ", ".join(filter(None, words))
        return {number: label for number, label in labels.items() if label}

    def name_of(self, rows: np.ndarray) -> str:
        """Return the words by which a message refers to one sensor's or one set's readings."""
        index = self.data.set_of(rows[0])
        one, row = self.pairs[index][1], rows[0] - self.data.parts[index].start
        if len(self.pairs) > 1 and len(rows) == len(one.values):
            return f"set {index}"
        name = f"sensor {one.sensor_numbers[row]}"
        if one.sensor_names is not None and one.sensor_names[row]:
            name = f"sensor {one.sensor_names[row]!r}"
        elif np.isfinite(point := self.points[rows[0]]).all():
            name = f"the sensor at {point_label(point)}"
        return name + f" of set {index}" * (len(self.pairs) > 1)

    def refresh(self) -> None:
        """Follow the Constants and Functions in the readings, if the user has changed any."""
        if self._in_readings.changed():
            self._build()

    def givens(self) -> KnownValues:
        """Note what the Constants and known Functions of the PDEs and readings hold now."""
        of_pdes = [given for one in self.equations for given in one.givens]
        return KnownValues(self.comm, of_pdes + self._in_readings.terminals)

    def at(
        self, u: np.ndarray, fidelity: Fidelity = EXACT, start: Predictions | None = None
    ) -> Predictions:
        """Solve each PDE at u, from an earlier result's states if one is given. Collective."""
        parts: list[Readings] = []
        for index, (pde, sensors) in enumerate(zip(self.equations, self._sensors, strict=True)):
            own, warm = u[self.entries[index]], start.parts[index].solution if start else None
            solution = pde.solve(own, fidelity, warm, [part.solution for part in parts])
            kind = ReciprocalReadings if pde.load_count else Readings
            parts.append(kind(own, pde.unknowns.layout, solution, sensors))
        return Predictions(self, u, parts)

    def forget(self, repeatable: bool) -> None:
        """Make the solvers independent of what they have solved before."""
        for one in self.equations:
            one.forget(repeatable)

    def _build(self) -> None:
        self._sensors = []
        for pde in self.pdes:
            own = [index for index, (other, _) in enumerate(self.pairs) if other is pde]
            rows = np.concatenate([np.r_[self.data.parts[index]] for index in own])
            sets = [self.pairs[index][1] for index in own]
            self._sensors.append(pde.equations.sensors(sets, rows, len(self.data.values)))
        found = [given for pde, one in self.pairs for given in one.givens(pde.state_space)]
        self._in_readings = KnownValues(self.comm, found)


def _all_unknowns(each: list[Unknowns]) -> Unknowns:
    """Join the experiments' unknowns, of which those with the same name are shared."""
    first = each[0]
    declared = dict(first.declared)
    for one in each[1:]:
        if one.named != first.named:
            raise ValueError("Either all PDEs name their unknowns, or none does")
        if one.mesh is not first.mesh:
            raise ValueError("The PDEs are on different meshes")
        for name, kind in one.declared.items():
            known = declared.setdefault(name, kind)
            if (known is float) != (kind is float):
                raise ValueError(
                    f"The unknown {name!r} is a scalar of one PDE and a field of another"
                )
            if kind is not float:
                require_same_space(one.label("A PDE's parameter_space", name), kind, known)
    return first if len(declared) == len(first.declared) else Unknowns(first.mesh, declared)


def _require_same_loads(count: int | None, readings: Observations) -> None:
    if count != readings.table.load_count:
        wanted = "has no loads, so values must have shape (K,)"
        if count is not None:
            wanted = f"has {count} loads, so values must be a table with a row for each"
        raise ValueError(f"The PDE {wanted}, but their shape is {readings.table.shape}")


def _points(readings: Observations, gdim: int) -> np.ndarray:
    """Return where each reading is taken, or NaN if that is no point."""
    points = np.full((len(readings.values), gdim), np.nan)
    if isinstance(readings, PointObservations):
        points[:, : readings.points.shape[1]] = readings.points[:, :gdim]
    return points


def _listed[T](name: str, given: T | Sequence[T], kind: type) -> list[T]:
    items: list = list(given) if isinstance(given, list | tuple) else [given]
    if not items or not all(isinstance(item, kind) for item in items):
        wanted = kind.__name__.removeprefix("Any")
        raise TypeError(f"{name} must be of type {wanted}, or a list of such, got {given!r}")
    return items

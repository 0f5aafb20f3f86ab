"""The map from the unknowns to all readings, over one or several experiments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rmhmc_fenics.core.parallel import same_everywhere, total
from rmhmc_fenics.fem.spaces import require_same_space
from rmhmc_fenics.model import shared_operator
from rmhmc_fenics.model.data import Data
from rmhmc_fenics.model.givens import Givens
from rmhmc_fenics.model.observations import Observations, PointObservations
from rmhmc_fenics.model.pde import PDE
from rmhmc_fenics.model.solution import Solution
from rmhmc_fenics.model.unknowns import Unknowns
from rmhmc_fenics.model.workspace import Workspace

_DENSE_UP_TO = 2000


@dataclass(frozen=True)
class Experiment:
    """One PDE and what is read of its state.

    Attributes:
        workspace: The PDE's.
        reads: This rank's columns of the map from its state to all K readings.
        spreads: The transpose of `reads`.
        rows: Which readings are its own.
        entries: Where its own unknowns are in u.
        alike: The earlier experiments whose operators have the same structure.
    """

    workspace: Workspace
    reads: sparse.csr_array | np.ndarray
    spreads: sparse.csr_array | np.ndarray
    rows: np.ndarray
    entries: np.ndarray | slice
    alike: list[int]


class ForwardMap:
    """Pairs PDEs with sets of observations. A PDE that is listed twice is solved once."""

    def __init__(
        self, pde: PDE | Sequence[PDE], observations: Observations | Sequence[Observations]
    ) -> None:
        pdes = _listed("pde", pde, PDE)
        sets = _listed("observations", observations, Observations)
        pdes = pdes * len(sets) if isinstance(pde, PDE) else pdes
        if len(pdes) != len(sets):
            raise ValueError(f"{len(pdes)} PDEs need as many sets of observations, got {len(sets)}")
        self.pdes = list(dict.fromkeys(pdes))
        self.unknowns = _all_unknowns([one.workspace.unknowns for one in self.pdes])
        self.comm = self.unknowns.layout.comm
        self.data = data = Data([(one.values, one.noise) for one in sets])
        noted: list = [data.values.tobytes(), data.noise_std(data.median.values).tobytes()]
        noted += [noise.describe() for noise in data.noises]
        same_everywhere(self.comm, "The observations' values and noise", noted)
        self.points = np.vstack([_points(one, self.unknowns.mesh.geometry.dim) for one in sets])
        self._pairs = list(zip(pdes, sets, strict=True))
        self._build()

    @property
    def solves(self) -> int:
        """The PDE solves so far."""
        return sum(experiment.workspace.operator.solves for experiment in self.experiments)

    @property
    def solve_cost(self) -> float:
        """See `protocol.Target`."""
        return float(np.mean([one.workspace.solve_cost for one in self.experiments]))

    def refresh(self) -> None:
        """Follow the Constants and Functions in the readings, if the user has changed any."""
        if self._in_readings.changed():
            self._build()

    def givens(self) -> Givens:
        """Those of the residuals and the readings, as they are now."""
        of_pdes = [one for pde in self.pdes for one in pde.workspace.forms.givens]
        return Givens(self.comm, of_pdes + self._in_readings.terminals)

    def solve(self, u: np.ndarray, starts: Sequence[np.ndarray] | None = None) -> list[Solution]:
        """Each experiment's solution at u, from warm starts if there are any."""
        solutions: list[Solution] = []
        for index, experiment in enumerate(self.experiments):
            equals = (
                solutions[earlier]
                for earlier in experiment.alike
                if shared_operator.same_constants(
                    self.experiments[earlier].workspace, experiment.workspace
                )
            )
            start = None if starts is None else starts[index]
            own = u[experiment.entries]
            solutions.append(Solution(experiment.workspace, own, start, next(equals, None)))
        return solutions

    def read(self, states: Sequence[np.ndarray]) -> np.ndarray:
        """The K readings of a block of states of each experiment."""
        first, *others = (e.reads @ b.T for e, b in zip(self.experiments, states, strict=True))
        return total(self.comm, sum(others, first).T)

    def forget(self, repeatable: bool) -> None:
        """Make the solvers independent of what they have solved before."""
        for experiment in self.experiments:
            experiment.workspace.operator.solver.forget(repeatable)
            experiment.workspace.operator.holds = None

    def _build(self) -> None:
        pdes, sets = zip(*self._pairs, strict=True)
        self.experiments: list[Experiment] = []
        for one in self.pdes:
            self.experiments.append(self._experiment(one, [p is one for p in pdes], list(sets)))
        found = [given for pde, one in self._pairs for given in one.givens(pde.state_space)]
        self._in_readings = Givens(self.comm, found)

    def _experiment(self, pde: PDE, is_own: list[bool], sets: list[Observations]) -> Experiment:
        parts = zip(self.data.parts, is_own, strict=True)
        rows = np.concatenate([np.r_[part] for part, own in parts if own])
        matrices = [
            one.matrix(pde.state_space) for one, own in zip(sets, is_own, strict=True) if own
        ]
        placement = sparse.eye_array(len(self.data.values), format="csc")[:, rows]
        reads = sparse.csr_array(placement @ sparse.vstack(matrices))
        alike = [
            index
            for index, earlier in enumerate(self.experiments)
            if shared_operator.same_structure(earlier.workspace, pde.workspace)
        ]
        entries = self.unknowns.indices_of(pde.workspace.unknowns)
        return Experiment(pde.workspace, _quickest(reads), _quickest(reads.T), rows, entries, alike)


def _all_unknowns(each: list[Unknowns]) -> Unknowns:
    """Experiments share the unknowns that have the same name, and may have others of their own."""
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


def _points(readings: Observations, gdim: int) -> np.ndarray:
    """Where each reading is taken, or NaN if that is no point."""
    points = np.full((len(readings.values), gdim), np.nan)
    if isinstance(readings, PointObservations):
        points[:, : readings.points.shape[1]] = readings.points[:, :gdim]
    return points


def _quickest(matrix: sparse.sparray) -> sparse.csr_array | np.ndarray:
    """SciPy's overhead outweighs a small dense product."""
    return matrix.toarray() if math.prod(matrix.shape) <= _DENSE_UP_TO else sparse.csr_array(matrix)


def _listed[T](name: str, given: T | Sequence[T], kind: type) -> list[T]:
    items: list = list(given) if isinstance(given, list | tuple) else [given]
    if not items or not all(isinstance(item, kind) for item in items):
        raise TypeError(f"{name} must be of type {kind.__name__}, or a list of such, got {given!r}")
    return items

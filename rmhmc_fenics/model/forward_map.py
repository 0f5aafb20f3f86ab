"""The map from the parameter to all readings, over one or several experiments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rmhmc_fenics.core.parallel import same_everywhere, shared_comm
from rmhmc_fenics.fem.spaces import require_same_space
from rmhmc_fenics.model import shared_operator
from rmhmc_fenics.model.data import Data
from rmhmc_fenics.model.observations import Observations
from rmhmc_fenics.model.pde import PDE
from rmhmc_fenics.model.solution import Solution, Workspace

_DENSE_UP_TO = 2000


@dataclass(frozen=True)
class Experiment:
    """One PDE and what is read of its state.

    Attributes:
        workspace: The PDE's.
        reads: This rank's columns of the map from its state to all K readings.
        spreads: The transpose of `reads`.
        rows: Which readings are its own.
        twins: The earlier experiments whose operators have the same structure.
    """

    workspace: Workspace
    reads: sparse.csr_array | np.ndarray
    spreads: sparse.csr_array | np.ndarray
    rows: np.ndarray
    twins: list[int]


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
        self.space = pdes[0].parameter_space
        self.comm = shared_comm(self.space.mesh.comm)
        self.data = Data(sets)
        noted = (self.data.values.tobytes(), self.data.noise_std.tobytes())
        same_everywhere(self.comm, "The observations' values and noise", noted)
        self.experiments: list[Experiment] = []
        for one in dict.fromkeys(pdes):
            require_same_space("A PDE's parameter_space", one.parameter_space, self.space)
            self.experiments.append(self._experiment(one, [p is one for p in pdes], sets))

    @property
    def solves(self) -> int:
        """The PDE solves so far."""
        return sum(experiment.workspace.operator.solves for experiment in self.experiments)

    def solve(self, u: np.ndarray, starts: Sequence[np.ndarray] | None = None) -> list[Solution]:
        """Each experiment's solution at u, from warm starts if there are any."""
        solutions: list[Solution] = []
        for index, experiment in enumerate(self.experiments):
            equals = (
                solutions[earlier]
                for earlier in experiment.twins
                if shared_operator.same_constants(
                    self.experiments[earlier].workspace, experiment.workspace
                )
            )
            start = None if starts is None else starts[index]
            solutions.append(Solution(experiment.workspace, u, start, next(equals, None)))
        return solutions

    def forget(self, repeatable: bool) -> None:
        """Make the solvers independent of what they have solved before."""
        for experiment in self.experiments:
            experiment.workspace.operator.solver.forget(repeatable)
            experiment.workspace.operator.holds = None

    def _experiment(self, pde: PDE, is_own: list[bool], sets: list[Observations]) -> Experiment:
        parts = zip(self.data.parts, is_own, strict=True)
        rows = np.concatenate([np.r_[part] for part, own in parts if own])
        matrices = [
            one._matrix(pde.state_space) for one, own in zip(sets, is_own, strict=True) if own
        ]
        placement = sparse.eye_array(len(self.data.values), format="csc")[:, rows]
        reads = sparse.csr_array(placement @ sparse.vstack(matrices))
        alike = [
            index
            for index, earlier in enumerate(self.experiments)
            if shared_operator.same_structure(earlier.workspace, pde._workspace)
        ]
        return Experiment(pde._workspace, _quickest(reads), _quickest(reads.T), rows, alike)


def _quickest(matrix: sparse.sparray) -> sparse.csr_array | np.ndarray:
    """SciPy's overhead outweighs a small dense product."""
    return matrix.toarray() if math.prod(matrix.shape) <= _DENSE_UP_TO else sparse.csr_array(matrix)


def _listed[T](name: str, given: T | Sequence[T], kind: type) -> list[T]:
    items: list = list(given) if isinstance(given, list | tuple) else [given]
    if not items or not all(isinstance(item, kind) for item in items):
        raise TypeError(f"{name} must be of type {kind.__name__}, or a list of such, got {given!r}")
    return items

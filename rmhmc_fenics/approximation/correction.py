"""Cheaper PDEs whose readings have been given the exact model's offset and slope at each mode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.guide import Guide
from rmhmc_fenics.core.layout import Block, as_block
from rmhmc_fenics.core.maps import Affine, LocalMap, Shifted, composed
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.core.target import Point, PriorMap, Target

_UNINFORMED = 0.01  # an eigenvalue whose reading moves by a tenth of the noise over the whole prior
_IN_SPAN = 1e-6  # of the residual: a smaller part outside the metric's readings is rounding


@dataclass(frozen=True)
class Correction:
    """The readings gain offset + changesᵀ·rows·(z - centre), at the hyperparameters' `scores`.

    At other hyperparameters they gain the same function of the unknowns.
    """

    centre: Block
    scores: np.ndarray
    offset: np.ndarray
    changes: np.ndarray
    rows: Block


class Corrected(Guide):
    """A guide with the correction of the nearest mode. All methods are collective.

    Args:
        target: It gives the priors at each correction's own hyperparameters.
    """

    def __init__(self, guide: Guide, corrections: Sequence[Correction], target: Target) -> None:
        self.name, self.cost = guide.name, guide.cost
        self.guide, self.corrections, self._target = guide, list(corrections), target

    def maps(self, target: Any, position: PETSc.Vec, unknowns: Any) -> list[LocalMap]:
        layout, z = target.layout, position.array_r
        index = self._nearest(z)
        own, following = self.corrections[index], self._following[index]
        if following is None:
            rows, amounts = own.rows, layout.inner(z - own.centre[0], own.rows)
        else:
            moved: PriorMap = following(target)
            rows, amounts = moved.rows, moved.offsets + layout.inner(z, moved.rows)
        shift = Affine(
            own.offset + amounts @ own.changes,
            lambda directions, _: layout.inner(directions, rows) @ own.changes,
            lambda weights, _: weights @ own.changes.T @ rows,
        )
        return [Shifted(composed(*self.guide.maps(target, position, unknowns)), shift)]

    def moved_by(self, offset: np.ndarray, before: Guide | None = None) -> "Corrected":
        """Return the guide with this added to its readings, and with another's corrections too."""
        others = before.corrections if isinstance(before, Corrected) else []
        own = [replace(one, offset=one.offset + offset) for one in self.corrections]
        return Corrected(self.guide, others + own, self._target)

    def snapshot(self) -> Snapshot:
        state = Snapshot({"corrections": len(self.corrections)})
        for index, one in enumerate(self.corrections):
            state.add(f"mode-{index}", Snapshot.of(one))
        return state

    @classmethod
    def restored(cls, guide: Guide, state: Snapshot, target: Target) -> "Corrected":
        """Give a guide the corrections in a snapshot."""
        parts = (state.part(f"mode-{index}") for index in range(state.facts["corrections"]))
        return cls(guide, [part.record(Correction) for part in parts], target)

    @cached_property
    def _following(self) -> list[Any]:
        given = self._target.given
        return [given(one.scores).following(one.rows, one.centre[0]) for one in self.corrections]

    def _nearest(self, z: np.ndarray) -> int:
        if len(self.corrections) == 1:
            return 0
        gaps = (z - one.centre[0] for one in self.corrections)
        return int(np.argmin([self._target.layout.dot(gap, gap) for gap in gaps]))


def correction_at(point: Point, metric: Metric, headroom: float, guide: Guide) -> Correction:
    """Match a guide to an exact point, whose Fisher metric this is, for one exact solve.

    The slope is matched for the combinations of readings that inform z, and for the residual. So
    the guide's posterior has the same gradient there, and nearly the same metric.
    """
    target, layout = point.target, point.target.layout
    count = metric.whole_rank(int(np.sum(headroom * metric.values > _UNINFORMED)))
    readings = metric.readings[:count]
    rows = np.sqrt(metric.values[: len(readings), None]) * metric.vectors[: len(readings)]
    rest = point.residual - readings @ point.residual @ readings
    if (size := np.linalg.norm(rest)) > _IN_SPAN * np.linalg.norm(point.residual):
        readings = np.vstack([readings, rest / size])
        rows = np.vstack([rows, point.pull(readings[-1:]).gradients()])
    if (cheap := point.on(target.guided(guide))).is_exact:
        raise SolveError("The guide cannot be solved at the MAP point.")
    offset = point.prediction - cheap.prediction
    none = np.empty((0, len(offset))), np.empty((0, layout.local_size))
    level = Correction(as_block(point.position), target.scores, offset, *none)
    cheap = point.on(target.guided(Corrected(guide, [level], target)))
    for some in layout.batches(len(rows)):
        rows[some] -= cheap.pull(readings[some]).gradients()
    return replace(level, changes=point.changes(readings), rows=rows)

"""What is kept of each draw, named "group/variable" after ArviZ's conventions."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core.errors import Failure
from rmhmc_fenics.core.parallel import same_everywhere, total
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem.evaluation import evaluation_matrix
from rmhmc_fenics.fem.locate import as_points
from rmhmc_fenics.posterior.whitened import WhitenedPoint, WhitenedTarget
from rmhmc_fenics.prior.regions import RegionPrior
from rmhmc_fenics.runs.quantities import Quantities
from rmhmc_fenics.samplers.kernel import Transition

FIELD = "posterior/u"
PROBES = "posterior/u_probe"
COEFFICIENTS = "posterior/coefficients"
LP = "sample_stats/lp"
FAILURE_KINDS = [kind.name.lower() for kind in Failure if kind]

type Row = dict[str, np.ndarray]

_DIMENSIONS = {
    FIELD: ["dof"],
    PROBES: ["probe"],
    COEFFICIENTS: ["region"],
    "sample_stats/failures": ["failure"],
    "predictions/readings": ["reading"],
    "log_likelihood/readings": ["reading"],
    "posterior_predictive/readings": ["reading"],
    "observed_data/readings": ["reading"],
    "constant_data/noise_std": ["reading"],
    "constant_data/probe_points": ["probe", "axis"],
    "constant_data/region_tags": ["region"],
    "constant_data/eigenvalues": ["eigenpair"],
    "constant_data/map": ["dof"],
    "constant_data/coordinates": ["axis", "dof"],
    "mesh/nodes": ["node", "axis"],
    "mesh/cells": ["cell", "cell_node"],
}


def dimensions(name: str, count: int) -> list[str]:
    """The names of a variable's `count` dimensions, other than chain and draw."""
    return _DIMENSIONS.get(name, [f"{name.split('/')[1]}_index"] * count)


@dataclass
class Tally:
    """Counts over the transitions since the last kept draw."""

    accepted: int = 0
    pde_solves: int = 0
    failures: list[int] = field(default_factory=lambda: [0] * len(FAILURE_KINDS))

    def add(self, transition: Transition, solves: int) -> None:
        """Count one transition."""
        self.accepted += transition.accepted
        self.pde_solves += solves
        if transition.failure:
            self.failures[transition.failure - 1] += 1


class Recorder:
    """Turns a point of a chain into a row. Only the field is distributed."""

    def __init__(
        self, target: WhitenedTarget, probes: ArrayLike | None, quantities: Quantities, seed: int
    ) -> None:
        self._data, self._quantities, self._seed = target.model.data, quantities, seed
        self.order = order = target.prior._order
        self.constants = {
            "observed_data/readings": self._data.values,
            "constant_data/noise_std": self._data.noise_std,
        }
        self._watched_name, self._probes = None, None
        if probes is not None:
            points = as_points(probes)
            same_everywhere(order.layout.comm, "probes", points.tobytes())
            self._probes = evaluation_matrix(order.space, points, order.index, order.layout)
            self.constants["constant_data/probe_points"] = points[
                :, : order.space.mesh.geometry.dim
            ]
        if isinstance(target.prior, RegionPrior):
            self._watched_name = COEFFICIENTS
            self.constants["constant_data/region_tags"] = target.prior.tags
        elif probes is None:
            self._watched_name = PROBES
            axes = order.space.tabulate_dof_coordinates().T[: order.space.mesh.geometry.dim]
            points = np.column_stack([target.watched(axis) for axis in axes])
            self.constants["constant_data/probe_points"] = points

    def row(self, transition: Transition, tally: Tally) -> Row:
        """What must be noted of a kept draw at once. Collective."""
        point = transition.site.point
        assert isinstance(point, WhitenedPoint)
        row = {FIELD: self.order.to_dofs.apply_transpose(point.misfit.u[None])[0]}
        if self._probes is not None:
            row[PROBES] = total(self.order.layout.comm, self._probes @ row[FIELD])
        if self._watched_name is not None:
            row[self._watched_name] = point.watched()
        row |= {f"posterior/{name}": v for name, v in self._quantities.at(point.misfit).items()}
        row["predictions/readings"] = point.misfit.prediction
        statistics = {
            "misfit": point.misfit.value,
            "energy": transition.energy,
            "acceptance_rate": transition.chance,
            "step_size": transition.step_size,
            "n_steps": transition.steps,
            "diverging": any(tally.failures),
            "accepted": tally.accepted,
            "pde_solves": tally.pde_solves,
            "failures": tally.failures,
            "lp": -point.potential,
        }
        return row | {f"sample_stats/{name}": np.array(v) for name, v in statistics.items()}

    def stacked(self, rows: list[Row], chain: int, first: int) -> Row:
        """Each variable's values in consecutive draws, with those that follow from them."""
        stacks = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        predictions = stacks["predictions/readings"]
        stream = RandomStream(self._seed, Purpose.PREDICTIVE, chain)
        stream.skip(first * predictions.shape[1])
        # Row by row, since BLAS's last bits depend on how many rows it is given.
        stacks["log_likelihood/readings"] = np.array(
            list(map(self._data.log_likelihood, predictions))
        )
        errors = list(map(self._data.colour, stream.normal(*predictions.shape)))
        return stacks | {"posterior_predictive/readings": predictions + errors}

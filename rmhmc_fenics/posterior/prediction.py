"""The state at each draw of a run."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from rmhmc_fenics.core.parallel import anywhere, free_dropped, total
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.model.protocol import Equations
from rmhmc_fenics.model.readings.observations import PointObservations
from rmhmc_fenics.posterior.joint_prior import JointPrior


class Draws(Protocol):
    """What a run's record offers."""

    chains: list[int]
    draws: int

    def each_draw(
        self, fields: Mapping[str, NaturalOrder], scalars: list[str]
    ) -> Iterator[dict[str, Any]]:
        """These unknowns, chain after chain. Fields are in natural order. Collective."""


def predict(
    pde: Equations, prior: JointPrior, record: Draws, sensors: PointObservations
) -> np.ndarray:
    """What the sensors would read without noise, by chain and draw. Collective."""
    unknowns, count = pde.unknowns, len(sensors.values)
    experiment = pde.experiment([sensors], np.arange(count), count)
    orders = {name: prior.fields[name].whitening.order for name in unknowns.fields}
    comm, solution = unknowns.layout.comm, None
    values = np.empty((len(record.chains) * record.draws, count))
    for index, draw in enumerate(record.each_draw(orders, unknowns.scalars)):
        parts = [order.to_dofs.apply(draw[name][None])[0] for name, order in orders.items()]
        u = unknowns.joined("the run", parts, [draw[name] for name in unknowns.scalars])
        if solution is None or anywhere(comm, (u != solution.u).any()):
            free_dropped(comm)
            solution = experiment(u, solution, [])
        values[index] = solution.readings
    return total(comm, values).reshape(len(record.chains), record.draws, count)

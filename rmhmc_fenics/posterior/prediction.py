"""The state at each draw of a run."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.parallel import anywhere, free_dropped
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.posterior.joint_prior import JointPrior


class Draws(Protocol):
    """What a prediction needs of a run's record."""

    chains: list[int]
    draws: int

    def each_draw(
        self, fields: Mapping[str, NaturalOrder], scalars: list[str]
    ) -> Iterator[dict[str, Any]]:
        """Yield these unknowns, chain after chain. Fields are in natural order. Collective."""

    def map_point(self) -> list[dict[str, Any]]:
        """Return the unknowns at the MAP point in the same form, or no entry if it has none."""


def predict(model: ForwardMap, prior: JointPrior, record: Draws) -> np.ndarray:
    """Return what a model's sensors would read without noise, by chain and draw. Collective."""
    unknowns, count = model.unknowns, len(model.data.values)
    orders = {name: prior.fields[name].whitening.order for name in unknowns.fields}
    comm = unknowns.layout.comm

    def vector(draw: dict[str, Any]) -> np.ndarray:
        parts = [order.to_dofs.apply(draw[name][None])[0] for name, order in orders.items()]
        return unknowns.joined("the run", parts, [draw[name] for name in unknowns.scalars])

    draws, anchor, solution = record.each_draw(orders, unknowns.scalars), None, None
    values = np.empty((len(record.chains) * record.draws, count))
    for index, u in enumerate(map(vector, draws)):
        if not index and not all(one.is_linear for one in model.equations):
            # The way that the run's own solves came, which decides among several solutions.
            centre = prior.at(np.zeros(prior.layout.local_size)).u
            for start in (
                centre[prior.unknowns.indices_of(unknowns)],
                *map(vector, record.map_point()),
            ):
                with suppress(SolveError):
                    anchor = model.at(start, start=anchor)
        if solution is None or anywhere(comm, (u != solution.u).any()):
            free_dropped(comm)
            solution = model.at(u, start=anchor or solution)
        values[index] = solution.value
    return values.reshape(len(record.chains), record.draws, count)
